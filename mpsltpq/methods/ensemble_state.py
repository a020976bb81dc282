"""A density operator with its companion, inspected as they evolve."""

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple, Self

import numpy as np

from ..arrays import Array, Arrays, nested, within
from ..errors import InputError, NumericalError
from ..model.local import LocalOperator
from ..tensor.traces import local_log_trace
from ..tensor.train import Train
from .base import State
from .memory import require_memory
from .operator_trains import density_matrix, local_values
from .tebd import Evolving, Tebd

if TYPE_CHECKING:
    from quimb.tensor import MatrixProductState

    from .ensemble import EnsembleSolver

# Per site, with each density in units of its size. A sound run stays a hundred times below these.
_RUNAWAY_DENSITY, _RUNAWAY_LOG_TRACE = 0.05, 1e-4


class Start(NamedTuple):
    """What real time must conserve."""

    log_z: float
    log_trace: float  # differs from log_z only where a loop is read as the finite ring
    mean_densities: Array


class EnsembleState(State):
    _solver: "EnsembleSolver"

    def __init__(
        self,
        solver: "EnsembleSolver",
        runs: Sequence[Evolving],
        time: float,
        start: Start,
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

    def _packed(self) -> Arrays:
        own = {"time": self._time, "readings": self._readings, "error": self._error}
        arrays = {name: np.array(value) for name, value in (own | self._start._asdict()).items()}
        for index, run in enumerate(self._runs):
            arrays |= nested(f"run{index}", run.packed())
        return arrays

    @classmethod
    def _unpacked(cls, solver: "EnsembleSolver", arrays: Arrays) -> Self:
        runs = [Evolving.unpacked(within(f"run{i}", arrays)) for i in range(len(solver.runs))]
        start = Start(float(arrays["log_z"]), float(arrays["log_trace"]), arrays["mean_densities"])
        time, error = float(arrays["time"]), float(arrays["error"])
        return cls(solver, runs, time, start, list(arrays["readings"]), error)

    def _cooled(self, fields: Array) -> "EnsembleState":
        pairs = zip(self._solver.runs, self._runs, strict=True)
        return self._solver.prepared([tebd.cooled(run.train, fields) for tebd, run in pairs])

    def _kicked(self, index: int, strength: float) -> "EnsembleState":
        pairs = zip(self._solver.runs, self._runs, strict=True)
        return self._solver.prepared(
            [tebd.kicked(run.train, index, strength) for tebd, run in pairs]
        )

    def _evolved(self, time: float) -> Self:
        state = self
        for duration in self._solver.stages(time):
            state = state._advanced(duration)
        state._time = self._time + time  # the sum of the stages has their rounding
        return state

    def _advanced(self, duration: float) -> Self:
        solver = self._solver
        runs = [t.evolved(run, duration) for t, run in zip(solver.runs, self._runs, strict=True)]
        readings = solver.read(runs)
        # Two curves can cross by chance, so an error once seen stays.
        error = float(np.maximum(self._error, solver.error(readings)))
        return type(self)(solver, runs, self._time + duration, self._start, readings, error)

    @property
    def _rough_profiles(self) -> Array:
        return self._readings[-1]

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
