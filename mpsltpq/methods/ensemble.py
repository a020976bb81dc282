"""The local Gibbs density operator itself, truncated so that densities and currents are kept."""

import copy
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, ClassVar, NamedTuple, Self

import numpy as np

from ..arrays import Array
from ..checks import flag
from ..errors import InputError, NumericalError
from ..model.chain import Chain
from ..model.local import LocalOperator
from ..tensor.layout import loop_layout
from ..tensor.traces import attach_traces, local_log_trace
from ..tensor.train import Train
from ..tensor.trotter import step_count
from .base import COMPANION_FACTOR, Solver, State
from .memory import require_memory
from .operator_trains import (
    OPERATOR_CUTOFF,
    density_matrix,
    identity_train,
    local_values,
    operator_tebd,
    protected_operators,
    ring_values,
)
from .tebd import Evolving, Tebd, TrainMethod, train_memory
from .time_step import time_step

if TYPE_CHECKING:
    from quimb.tensor import MatrixProductState

# A long `evolve` is inspected after this many steps, so that no gap or blow-up goes unseen.
_STEPS_BETWEEN_INSPECTIONS = 20
# Per site, with each density in units of its size. A sound run stays a hundred times below these.
_RUNAWAY_DENSITY, _RUNAWAY_LOG_TRACE = 0.05, 1e-4


@dataclass(frozen=True, kw_only=True, repr=False)
class Ensemble(TrainMethod):
    """The density operator that lTPQ states sample: any length, long times and no sampling noise.

    A ring too large for `max_bond` to hold exactly stands for the infinite chain with its period.

    Args:
        max_bond: The largest bond dimension. The cost grows with its cube.
        cutoff: The relative weight that a bond may drop even when it has room.
        order: The order of the Trotter splitting, 2 or 4.
        dt: The longest Trotter step. By default it follows the couplings.
        tolerance: The `truncation_error` at which trust ends, relative to the size of h(n).
        companion: Run again at about half the bond, and estimate `truncation_error` from the
            gap. Without it the error is NaN, and no time is `trusted`.
    """

    _name: ClassVar[str] = "ensemble"

    cutoff: float = OPERATOR_CUTOFF
    companion: bool = True

    def __post_init__(self) -> None:
        super().__post_init__()
        self._set(companion=flag("companion", self.companion))

    def _solver(self, chain: Chain) -> "EnsembleSolver":
        return EnsembleSolver(self, chain)


class EnsembleSolver(Solver):
    sampled = False
    advice = "Raise max_bond to go further."
    stands_for_ring = True  # a loop is held against the finite ring at time 0
    reads_whole_ring = False

    def __init__(self, method: Ensemble, chain: Chain) -> None:
        super().__init__(chain, method.tolerance)
        dt = time_step(self.energy, method.dt, method.order, method.tolerance)
        self.method = replace(method, dt=dt)
        main = operator_tebd(self.conserved, method, dt)
        self.layout, self.layout_name = main.layout, main.layout.kind
        self.is_exact = main.layout.is_exact(method.max_bond)
        reserved = 2 * protected_operators(self.energy)
        if not self.is_exact and method.max_bond < 2 * reserved:
            raise InputError(
                f"Ensemble needs max_bond of at least {2 * reserved} for this chain, not "
                f"{method.max_bond}: it reserves {reserved} states for densities and currents."
            )
        self.runs = [main]
        if method.companion and not self.is_exact:
            # With the same cutoff, two runs that it limits would agree however wrong they were.
            cutoff = min(100 * method.cutoff, (1 + method.cutoff) / 2)
            smaller = replace(method, max_bond=(method.max_bond + reserved) // 2, cutoff=cutoff)
            self.runs.append(operator_tebd(self.conserved, smaller, dt))
        self.memory = sum(train_memory(r.layout, r.method.max_bond, sides=2) for r in self.runs)
        if main.layout.kind == "loop":
            self.caveat = f"The ring stands for an infinite chain with period {chain.sites}."
            if chain.sites <= 20:
                self.advice += " A ring this short may differ from an infinite chain: try Dense."

    def for_equilibrium(self) -> "EnsembleSolver":
        if self.energy.site.is_fermionic:  # a closed loop would be a ring of spins
            return self
        solver = copy.copy(self)
        solver.reads_whole_ring, solver.caveat = True, ""
        return solver

    def for_uniform_states(self) -> "EnsembleSolver":
        """A uniform loop stands for the same infinite chain whatever its period."""
        if self.layout.kind != "loop" or not self.chain._is_uniform:
            return self
        solver = copy.copy(self)
        sites = 4 * self.energy.reach
        settings = self.chain._settings()
        settings["sites"] = sites
        solver.chain = chain = Chain(**settings)
        solver.energy, solver.conserved = chain._energy, chain._conserved
        solver.layout = loop_layout(sites, self.layout.dimension, self.energy.reach)
        solver.runs = [
            replace(run, conserved=chain._conserved, layout=solver.layout) for run in self.runs
        ]
        solver.stands_for_ring = False
        return solver

    def start(self, rng: np.random.Generator) -> "EnsembleState":
        return self.prepared([identity_train(tebd.layout) for tebd in self.runs])

    def prepared(self, trains: Sequence[Train]) -> "EnsembleState":
        """The state at time 0 that these canonical trains hold, one for each run."""
        for train in trains:
            attach_traces(train)
        runs = [Evolving(train) for train in trains]
        readings, ring_gap = self.read(runs), 0.0
        log_z = log_trace = local_log_trace(trains[0])
        if self.reads_whole_ring:
            rings = [self._as_ring(*each) for each in zip(self.runs, trains, readings, strict=True)]
            readings, log_z = [values for values, _ in rings], rings[0][1]
        elif self.stands_for_ring:
            ring, _ = self._as_ring(self.runs[0], trains[0], readings[0])
            ring_gap = self.conserved.as_energy(ring[0] - readings[0][0])
        start = _Start(log_z, log_trace, readings[0][0].mean(axis=1))
        return EnsembleState(self, runs, 0.0, start, readings, self.error(readings) + ring_gap)

    def _as_ring(self, tebd: Tebd, train: Train, reading: Array) -> tuple[Array, float]:
        if tebd.layout.kind != "loop":
            return reading, local_log_trace(train)
        values, log_z = ring_values(train, tebd.layout, self.conserved.measured)
        return self.conserved.shaped(values), log_z

    def read(self, runs: Sequence[Evolving]) -> list[Array]:
        """The densities and currents of each run."""
        return [
            self.conserved.shaped(local_values(tebd.settled(run), tebd, self.conserved.measured))
            for tebd, run in zip(self.runs, runs, strict=True)
        ]

    def error(self, readings: Sequence[Array]) -> float:
        """The error in a site's densities that the companion suggests, as an energy."""
        if len(readings) == 1:
            return 0.0 if self.is_exact else math.nan
        return COMPANION_FACTOR * self.conserved.as_energy(readings[0][0] - readings[1][0])


class _Start(NamedTuple):
    """What real time must conserve."""

    log_z: float
    log_trace: float  # differs from log_z only where a loop is read as the finite ring
    mean_densities: Array


class EnsembleState(State):
    _solver: EnsembleSolver

    def __init__(
        self,
        solver: EnsembleSolver,
        runs: Sequence[Evolving],
        time: float,
        start: _Start,
        readings: Sequence[Array],
        error: float,
    ) -> None:
        super().__init__(solver, time)
        self._runs, self._start, self._readings, self._error = runs, start, readings, error
        self._profiles = readings[0]
        self._require_sound()

    @property
    def log_z(self) -> float:
        return self._start.log_z

    @property
    def truncation_error(self) -> float:
        return self._error

    def to_dense(self) -> Array:
        """The density matrix, with trace 1, site 0 most significant and spin up first."""
        layout = self._solver.layout
        if layout.kind == "loop":
            raise InputError(f"{self._solver.caveat} It has no density matrix: raise max_bond.")
        needed = 48 * layout.dimension**layout.sites
        require_memory(needed, f"A density matrix for {layout.sites} sites", "Use expect().")
        rho = density_matrix(self._finished(), self._main)
        return rho / np.trace(rho)

    def to_mps(self) -> "MatrixProductState":
        raise InputError("An Ensemble state is mixed, so it has no MPS. Prepare it with MPS.")

    def _cooled(self, fields: Array) -> "EnsembleState":
        pairs = zip(self._solver.runs, self._runs, strict=True)
        return self._solver.prepared([tebd.cooled(run.train, fields) for tebd, run in pairs])

    def _kicked(self, index: int, strength: float) -> "EnsembleState":
        pairs = zip(self._solver.runs, self._runs, strict=True)
        return self._solver.prepared(
            [tebd.kicked(run.train, index, strength) for tebd, run in pairs]
        )

    def _evolved(self, time: float) -> Self:
        steps = step_count(time, self._main.dt)
        state, done = self, 0
        while done < steps:
            stage = min(_STEPS_BETWEEN_INSPECTIONS, steps - done)
            done += stage
            state = state._advanced(time * stage / steps, self._time + time * done / steps)
        return state

    def _advanced(self, duration: float, time: float) -> Self:
        solver = self._solver
        runs = [t.evolved(run, duration) for t, run in zip(solver.runs, self._runs, strict=True)]
        readings = solver.read(runs)
        # Two curves can cross by chance, so an error once seen stays.
        error = float(np.maximum(self._error, solver.error(readings)))
        return type(self)(solver, runs, time, self._start, readings, error)

    @property
    def _rough_current(self) -> Array:
        return self._readings[-1][1, 0]

    def _expectations(self, operators: Sequence[LocalOperator]) -> Array:
        return local_values(self._finished(), self._main, operators)

    @property
    def _main(self) -> Tebd:
        return self._solver.runs[0]

    def _finished(self) -> Train:
        return self._main.settled(self._runs[0])

    def _require_sound(self) -> None:
        conserved, densities = self._solver.conserved, self._profiles[0]
        energy, margins = conserved.energy, _RUNAWAY_DENSITY * conserved.sizes
        # No eigenvalue of a density is further from its mean than the norm of its traceless part.
        widest = conserved.site_sizes * math.sqrt(energy.dimension**energy.span) + margins[:, None]
        drifts = densities.mean(axis=1) - self._start.mean_densities
        trace_drift = (local_log_trace(self._runs[0].train) - self._start.log_trace) / energy.sites
        if not (inside := np.all(np.abs(densities - conserved.offsets) <= widest, axis=1)).all():
            fault = f"the {conserved.names[np.argmin(inside)]} on a site left its possible range"
        elif not (kept := np.abs(drifts) <= margins).all():
            worst = np.argmin(kept)
            fault = f"the {conserved.names[worst]} per site moved by {drifts[worst]:.2g}"
        elif not abs(trace_drift) <= _RUNAWAY_LOG_TRACE:
            fault = f"the log of the trace per site moved by {trace_drift:.2g}"
        else:
            return
        raise NumericalError(
            f"Ensemble became unstable by time {self._time:g}: {fault}. Raise max_bond or lower dt."
        )
