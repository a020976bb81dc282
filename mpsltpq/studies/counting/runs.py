"""The runs that give the generating function G(z) = Tr[T U T⁻¹ ρ T⁻¹ U† T], with T = exp(zQ/2).

A gate on one side of the cut commutes with T. So G is the trace that ρ gains when T acts only on
the gates across the cut, and on the jumps that change Q. For a real z that is also the norm of a
pure state. For an imaginary z, or with jumps, it is the overlap of two.
"""

from typing import Any, NamedTuple, cast

import numpy as np
import scipy.linalg

from ...arrays import Array, Arrays
from ...methods.ensemble.counted import CountedOperator
from ...methods.interface import PureState, Solver, SolverState
from ...model.conserved import Charge
from ...model.local import LocalOperator, traceless
from ...model.system import System
from ...running.tasks import States, Timed, on_ring
from ...uncertainty.convergence_runs import DENSITIES, losses
from ..shared.histories import cooling_effort, log_weights_of


class Counted(NamedTuple):
    """Q is the charge on the sites from `cut` on."""

    charge: Charge
    cut: int

    @property
    def size(self) -> float:
        return float(self.charge.site_sizes.max())

    def counting_field(self, z: complex) -> list[Array]:
        """T on each site."""
        halves = (
            z / 2 * (q.start >= self.cut) * traceless(q.matrix) for q in self.charge.densities
        )
        return [scipy.linalg.expm(half) for half in halves]

    def operators(self, z: complex) -> list[LocalOperator]:
        """T on each site that counts."""
        return [LocalOperator(n, 1, t) for n, t in enumerate(self.counting_field(z))][self.cut :]

    def value_in(self, system: System) -> float | None:
        """That of Q in a start of one's own, less its constant, if it is plainly definite."""
        start, matrices = system.dynamics.start, [q.matrix for q in self.charge.densities]
        is_diagonal = not any(np.any(m - np.diag(m.diagonal())) for m in matrices)
        if not (start and start.is_basis_state and is_diagonal):
            return None
        own = zip(matrices[self.cut :], start.settings["levels"][self.cut :], strict=True)
        return float(sum(traceless(matrix)[level, level].real for matrix, level in own))


class CountingRun(Timed):
    """A state under the counting field of its solver, with the log of its norm at each time."""

    def __init__(self, name: str, solver: Solver, fields: Array, times: Array, local: bool) -> None:
        self.name, self.solver, self.fields = name, solver, fields
        self.times, self.local = times, local
        self.grid, self.betas = {"time": len(times)}, solver.conserved.beta(fields)
        self.constants = {"log_z": ()} | ({"site_log_z": ("site",)} if local else {})
        self.readings = {"log_norm": (), "truncation_error": ()}

    @property
    def effort(self) -> float:
        each = self.solver.effort_to_follow(self.times)
        return self.most_states * each + cooling_effort(self.fields)

    def begin(self, start: SolverState) -> tuple[dict[str, Any], States]:
        state = start if self.solver.dynamics.start else start.cooled(self.fields)
        return log_weights_of(state, self.local), (state,)

    def read(self, stop: int, states: States) -> tuple[dict[str, Any], States]:
        return {"log_norm": states[0].log_z} | losses(states), states

    def function(self, values: Arrays) -> Array:
        """G of each sample, over (sample, time, z)."""
        return np.exp(values["log_norm"] - values["log_z"][:, None])[..., None]


class PhaseRun(CountingRun):
    """`Ensemble` at an imaginary z. Its operator is no state, and so has no densities to watch."""

    watched_states = 0

    def __init__(self, *job: Any) -> None:
        super().__init__(*job)
        self.dtypes = {"log_norm": complex}

    def read(self, stop: int, states: States) -> tuple[dict[str, Any], States]:
        log_trace = cast(CountedOperator, states[0]).log_trace
        return {"log_norm": log_trace, "truncation_error": 0.0, DENSITIES: np.zeros(0)}, states

    def compared(self, values: Arrays) -> Arrays:
        """G itself, since a gap between the logs says nothing where it passes through zero."""
        names = [("log_norm", "log_z"), (on_ring("log_norm"), on_ring("log_z"))]
        own = {a: np.exp(values[a] - values[b][:, None]) for a, b in names if a in values}
        return values | own

    def function(self, values: Arrays) -> Array:
        return values["log_norm"][..., None]


class Overlaps(CountingRun):
    """G = ⟨bra|T²|ket⟩, where T⁻¹ and its adjoint have made those two from a state.

    That state comes first, and decides the jumps of all, so that G is smooth in z. Where it has a
    definite Q the other two differ from it by factors, and it serves any number of `points`.
    """

    def __init__(self, *job: Any, counted: Counted, points: Array) -> None:
        super().__init__(*job)
        self._counted, self._points, self._first = (
            counted,
            points,
            counted.value_in(self.solver.system),
        )
        self._dim = "imaginary_point" if points[0].imag else "real_point"
        self.readings = {"function": (self._dim,), "truncation_error": ()}
        self.dtypes = {"function": complex}
        self.most_states = 1 if self._first is not None else 3 if points[0].imag else 2

    @property
    def sizes(self) -> dict[str, int]:
        return super().sizes | {self._dim: len(self._points)}

    @property
    def rereads(self) -> bool:
        return True

    def begin(self, start: SolverState) -> tuple[dict[str, Any], States]:
        constants, [state] = super().begin(start)
        sides = [-self._points[0], -self._points[0].conjugate()][: self.most_states - 1]
        others = (cast(PureState, state).after(self._counted.operators(z)) for z in sides)
        return constants, (state, *others)

    def evolved(self, states: States, duration: float) -> States:
        first, *others = cast(tuple[PureState, ...], states)
        return first.evolved_beside(others, duration) if others else (first.evolved(duration),)

    def read(self, stop: int, states: States) -> tuple[dict[str, Any], States]:
        first, *others = cast(tuple[PureState, ...], states)
        ket, bra, logs = (others or [first])[0], (others or [first])[-1], []
        for z in self._points:
            moved = ket.after(self._counted.operators(2 * z))
            logs.append(bra.log_overlap(moved) + (bra.log_z + moved.log_z) / 2 - first.log_z)
        function = np.exp(logs - self._points * (self._first or 0))
        return {"function": function + ket.is_ring * ket.wrapped} | losses([ket, bra]), states

    def function(self, values: Arrays) -> Array:
        return values["function"]
