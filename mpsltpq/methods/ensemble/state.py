"""A density operator with its companion, inspected as they evolve."""

import math
from collections.abc import Callable, Hashable, Sequence
from functools import partial
from typing import TYPE_CHECKING, NamedTuple, Self

import numpy as np

from ...arrays import Array, Arrays, nested, within
from ...errors import InputError, NumericalError
from ...model.local import LocalOperator
from ...model.protocols.starts import OwnState
from ...tensor.canonical import restore
from ...tensor.moved_overlaps import joined_cells, moved_overlaps
from ...tensor.sectors.train import SectorTrain
from ...tensor.threads import blas_threads
from ...tensor.traces import attach_traces, local_log_trace
from ...tensor.train import Train
from ..memory import require_memory
from ..protocol import Role, Solver, View, disturbance
from ..tebd import Evolving, Tebd
from ..views import Reading, Viewable
from .operator_basis import as_coefficients
from .operator_trains import density_matrix, local_values, ring_values
from .runs import Runs
from .sources import with_source

if TYPE_CHECKING:
    from quimb.tensor import MatrixProductState

# Per site, with each density in units of its size. A sound run stays a hundred times below these.
_RUNAWAY_DENSITY, _RUNAWAY_LOG_TRACE = 0.05, 1e-4


class Start(NamedTuple):
    """What real time must conserve."""

    log_z: float
    log_trace: float  # differs from log_z only where a loop is read as the finite ring
    mean_densities: Array
    rough_log_z: float


class EnsembleState(Viewable):
    def __init__(
        self,
        solver: Solver,
        runs: Runs,
        trains: Sequence[Evolving],
        time: float,
        start: Start,
        readings: Sequence[Array],
        error: float,
    ) -> None:
        super().__init__(solver, time)
        self.runs, self.trains = runs, trains
        self._start, self._readings, self._error = start, readings, error
        self.profiles, self._settled = readings[0], dict[int, Train]()
        if solver.role is Role.MAIN:  # long steps may spoil a companion, and its gap then shows it
            self._require_sound()

    @property
    def log_z(self) -> float:
        return self._start.log_z

    @property
    def truncation_error(self) -> float:
        return self._error

    def to_dense(self) -> Array:
        """The density matrix, with trace 1, site 0 most significant and spin up first."""
        layout = self.runs.main.layout
        if layout.kind == "loop":
            raise InputError(f"{self.solver.caveat} It has no density matrix: raise max_bond.")
        needed = 48 * layout.dimension**layout.sites
        require_memory(needed, f"A density matrix for {layout.sites} sites", "Use expect().")
        rho = density_matrix(self.finished(), self.runs.main)
        return rho / np.trace(rho)

    def to_mps(self) -> "MatrixProductState":
        raise InputError("An Ensemble state is mixed, so it has no MPS. Prepare it with MPS.")

    def entanglement(self) -> Array:
        raise InputError("An Ensemble state is mixed, so it has no entanglement entropy. Use MPS.")

    def as_start(self) -> OwnState:
        if self.runs.main.layout.kind != "folded":
            return OwnState.of(self.finished().tensors, mixed=True)
        coefficients = as_coefficients(self.to_dense(), self.solver.energy.dimension)
        return OwnState.of([coefficients.reshape(1, -1, 1)], mixed=True)

    def packed(self) -> Arrays:
        own = {"time": self.time, "readings": self._readings, "error": self._error}
        arrays = {name: np.array(value) for name, value in (own | self._start._asdict()).items()}
        for index, run in enumerate(self.trains):
            arrays |= nested(f"run{index}", run.packed())
        return arrays

    @classmethod
    def unpacked(cls, solver: Solver, runs: Runs, arrays: Arrays) -> Self:
        trains = [
            Evolving.unpacked(within(f"run{i}", arrays), tebd.sectors)
            for i, tebd in enumerate(runs.tebds)
        ]
        logs = float(arrays["log_z"]), float(arrays["log_trace"])
        start = Start(*logs, arrays["mean_densities"], float(arrays.get("rough_log_z", math.nan)))
        time, error = float(arrays["time"]), float(arrays["error"])
        return cls(solver, runs, trains, time, start, list(arrays["readings"]), error)

    @classmethod
    def prepared(cls, solver: Solver, runs: Runs, trains: Sequence[Train]) -> Self:
        """The state at time 0 that these canonical trains hold, one for each run."""
        for train in trains:
            attach_traces(train)
        readings, log_z, error = runs.read_first([train.dense() for train in trains])
        start = Start(log_z[0], local_log_trace(trains[0]), readings[0][0].mean(axis=1), log_z[-1])
        return cls(solver, runs, list(map(Evolving, trains)), 0.0, start, readings, error)

    def cooled(self, fields: Array) -> Self:
        return self._after(fields.tobytes(), lambda tebd, train: tebd.cooled(train, fields))

    def kicked(self, index: int, strength: float) -> Self:
        return self._after((index, strength), lambda t, train: t.kicked(train, index, strength))

    def disturbed(self, source: LocalOperator) -> tuple[Self, ...]:
        def change(phase: complex, tebd: Tebd, train: Train) -> Train:
            centred = source.less(local_values(dense := train.dense(), tebd, [source])[0])
            changed = with_source(dense, tebd, centred.scaled(phase * disturbance(source)))
            return changed if dense is train else tebd.in_blocks(changed)

        return tuple(self._after((source, phase), partial(change, phase)) for phase in (1, 1j))

    def _after(self, key: Hashable, change: Callable[[Tebd, Train], Train]) -> Self:
        def changed() -> "EnsembleState":
            pairs = zip(self.runs.tebds, self.trains, strict=True)
            trains = [change(tebd, tebd.settled(each)) for tebd, each in pairs]
            return self.prepared(self.solver, self.runs, trains)

        return self.remembered(key, changed)

    def advanced(self, time: float) -> Self:
        state = self
        for duration in self.solver.stages(time):
            state = state._after_stage(duration)
        state.time = self.time + time  # the sum of the stages has their rounding
        return state

    def _after_stage(self, duration: float) -> Self:
        pairs = zip(self.runs.tebds, self.trains, strict=True)
        trains = [_evolved(tebd, each, duration) for tebd, each in pairs]
        pairs = zip(self.runs.tebds, trains, strict=True)
        settled = [tebd.settled(each).dense() for tebd, each in pairs]
        readings, time = self.runs.read(settled), self.time + duration
        # Two curves can cross by chance, so an error once seen stays.
        error = float(np.maximum(self._error, self.runs.error(readings)))
        state = type(self)(self.solver, self.runs, trains, time, self._start, readings, error)
        if self.runs.keeps_settled:
            state._settled = dict(enumerate(settled))
        return state

    @property
    def rough_profiles(self) -> Array:
        return self._readings[-1]

    @property
    def fills_bond(self) -> bool:
        train, most = self.trains[-1].train, self.runs.tebds[-1].method.max_bond
        # In real time a bond grows freely until it has to be cut, which marks it as reserved.
        cut = [len(t) for t, bond in zip(train.tensors, train.bonds, strict=True) if bond.reserved]
        # Charged states of an operator come in pairs, so its blocks may leave one place empty.
        largest = max(cut, default=0 if self.time else train.largest_bond)
        return most - isinstance(train, SectorTrain) <= largest <= most

    def reading(self, view: View) -> Reading:
        conserved = self.solver.conserved
        if view is View.ROUGH:
            return Reading(
                lambda: self.rough_profiles,
                lambda operators: local_values(self.finished(-1), self.runs.tebds[-1], operators),
                lambda: self._start.rough_log_z,
                partial(self._overlaps, -1),
            )

        def closed(operators: Sequence[LocalOperator]) -> tuple[Array, float]:
            return ring_values(self.finished(), self.runs.main, operators, self.runs.repeats)

        return Reading(
            lambda: conserved.shaped(closed(conserved.measured)[0]),
            lambda operators: closed(operators)[0],
            lambda: closed([])[1],
        )

    def expectations(self, operators: Sequence[LocalOperator]) -> Array:
        return local_values(self.finished(), self.runs.main, operators)

    def overlaps(self, others: Sequence[Self], sites: range, offsets: Array) -> Array:
        return self._overlaps(0, others, sites, offsets)

    def _overlaps(self, run: int, others: Sequence[Self], sites: range, offsets: Array) -> Array:
        own, trains = self.finished(run), [other.finished(run) for other in others]
        with blas_threads(1):
            cells = joined_cells(own, sites)
            return np.array([moved_overlaps(own, cells, train, offsets) for train in trains])

    def finished(self, run: int = 0) -> Train:
        run %= len(self.trains)
        return self._settled.get(run) or self.runs.tebds[run].settled(self.trains[run]).dense()

    def _require_sound(self) -> None:
        conserved, densities = self.solver.conserved, self.profiles[0]
        energy, margins = conserved.energy, _RUNAWAY_DENSITY * conserved.sizes
        # No eigenvalue of a density is further from its mean than the norm of its traceless part.
        widest = conserved.site_sizes * math.sqrt(energy.dimension**energy.span) + margins[:, None]
        drifts = densities.mean(axis=1) - self._start.mean_densities
        trace_drift = (local_log_trace(self.trains[0].train) - self._start.log_trace) / energy.sites
        if not (inside := np.all(np.abs(densities - conserved.offsets) <= widest, axis=1)).all():
            fault = f"the {conserved.names[np.argmin(inside)]} on a site left its possible range"
        elif self.solver.dynamics.is_closed and not (kept := np.abs(drifts) <= margins).all():
            worst = np.argmin(kept)
            fault = f"the {conserved.names[worst]} per site moved by {drifts[worst]:.2g}"
        elif not abs(trace_drift) <= _RUNAWAY_LOG_TRACE:
            fault = f"the log of the trace per site moved by {trace_drift:.2g}"
        else:
            return
        raise NumericalError(
            f"Ensemble became unstable by time {self.time:g}: {fault}. Raise max_bond or lower dt."
        )


def _evolved(tebd: Tebd, state: Evolving, duration: float) -> Evolving:
    """Baths spoil the canonical form, which steers the truncation. So it is restored first."""
    if tebd.lindblad and state.time:
        train = state.train.copy()
        with blas_threads(1):
            restore(train, accuracy=1e-2)
            attach_traces(train)
        state = state._replace(train=train)
    return tebd.evolved(state, duration)
