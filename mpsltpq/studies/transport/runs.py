"""One run: the correlations of some total currents, at one bond and with one way of cutting."""

import math
from collections.abc import Sequence
from itertools import product
from typing import Any, cast

import numpy as np

from ...arrays import Array
from ...methods.ensemble.infinite import InfiniteSolver, InfiniteState
from ...methods.interface import SolverState
from ...methods.tensor_solver import TensorSolver
from ...running.samples import Samples
from ...running.tasks import Dims, States, Task
from ..equation_of_state import MATRIX, static_covariances

# Times the size of J(n). What is not linear in the perturbation is of the order of its square.
_PERTURBATION = 0.01
OWN_ERROR = _PERTURBATION**2 + TensorSolver.difference_error
# Overlaps are found to this share of a correlation at infinite temperature, times how far its
# temperature has lowered it.
_RESOLUTION = 1e-6


class BothEnds(Task):
    """S_ab(t) = Tr[ρ^½ J_a(t) ρ^½ J_b] per site, at every step up to twice the time evolved.

    Its states are the kets, which go forward in time, and the bras of the last reading. Under a
    complex H the bras cannot be had from the kets, and those that go backward come between.
    """

    has_convergence_runs, goes_on = False, True
    solver: InfiniteSolver

    def __init__(
        self, name: str, solver: InfiniteSolver, fields: Array, charges: Sequence[int], steps: int
    ) -> None:
        self.name, self.solver, self.fields, self.charges = name, solver, fields, list(charges)
        self.grid, self.betas = {"step": steps + 1}, solver.conserved.beta(fields[:, None])
        self.constants = {"susceptibility": MATRIX}
        self.readings = {"correlation": ("half", "kicked", "kicked")}
        self._kets = 2 * len(charges)
        self._moving = self._kets * (1 if solver.is_real else 2)
        self.most_states = self._moving + self._kets
        self._strengths = np.array(
            [_PERTURBATION / (solver.currents[a].size or 1) for a in charges]
        )

    @property
    def sizes(self) -> dict[str, int]:
        return super().sizes | {"half": 2, "kicked": len(self.charges)}

    @property
    def kept_readings(self) -> dict[str, Dims]:
        return dict(self.readings)

    @property
    def effort(self) -> float:
        """A reading of one pair of currents costs about as much as a step of both their kets."""
        return self.duration * (self._moving + 2 * len(self.charges) ** 2)

    def interval(self, stop: int) -> float:
        return self.solver.step * bool(stop)

    def begin(self, start: SolverState) -> tuple[dict[str, Any], States]:
        fields = np.outer(self.fields, np.ones(self.solver.system.sites))
        susceptibility = static_covariances(start.cooled(fields))[0].mean(axis=-1)
        kets = tuple(
            self.solver.perturbed(charge, sign * perturbation).cooled(fields / 2)
            for charge, perturbation in zip(self.charges, self._strengths, strict=True)
            for sign in (1, -1)
        )
        return {"susceptibility": susceptibility}, kets * (self._moving // self._kets)

    def evolved(self, states: States, duration: float) -> States:
        signs = np.repeat([1, -1], self._kets)[: self._moving].tolist()
        moved = (state.evolved(sign * duration) for sign, state in zip(signs, states, strict=False))
        return (*moved, *states[self._moving :])

    def read(self, stop: int, states: States) -> tuple[dict[str, Any], States]:
        held = cast(Sequence[InfiniteState], states)
        settled = [state.settled() for state in held[: self._moving]]
        kets, bras = settled[: self._kets], settled[self._kets :]
        # J is odd under the reversal of time, so the two signs of a perturbation change places.
        bras = bras or [kets[i ^ 1].conjugate() for i in range(self._kets)]
        whole = self._correlation(bras, kets)
        half = self._correlation(held[self._moving :], kets, False) if stop else whole
        return {"correlation": [half, whole]}, (*states[: self._moving], *bras)

    def _correlation(
        self, bras: Sequence[InfiniteState], kets: Sequence[InfiniteState], is_even: bool = True
    ) -> Array:
        is_real, count = self.solver.is_real, len(self.charges)
        accuracy = _RESOLUTION * _PERTURBATION**2 * self._faintness
        logs = np.zeros((2 * count, 2 * count))
        for i, j in product(range(2 * count), repeat=2):
            if is_real and is_even and (j ^ 1, i ^ 1) < (i, j):
                logs[i, j] = logs[j ^ 1, i ^ 1]
            elif not is_real or i // 2 <= j // 2:
                logs[i, j] = bras[i].log_overlap(kets[j], accuracy)
        mixed = logs[::2, ::2] - logs[::2, 1::2] - logs[1::2, ::2] + logs[1::2, 1::2]
        mixed = np.triu(mixed) + np.triu(mixed, 1).T if is_real else mixed
        return mixed / (4 * np.outer(self._strengths, self._strengths))

    @property
    def _faintness(self) -> float:
        """No Gibbs state's currents are much fainter than the Boltzmann factor of a site."""
        return math.exp(-min(np.abs(self.fields) @ self.solver.conserved.sizes * 2, 12))


def correlation_in(samples: Samples) -> Array:
    """Over (time, charge, force), at the times 0, dt, 2 dt and so on."""
    values = samples["correlation"][0]
    return values.reshape(-1, *values.shape[2:])[1:]
