"""The local Gibbs density operator itself, truncated so that densities and currents are kept."""

import copy
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np

from ..arrays import Array, Arrays
from ..checks import flag
from ..errors import InputError
from ..model.chain import Chain
from ..tensor.layout import loop_layout
from ..tensor.traces import attach_traces, local_log_trace
from ..tensor.train import Train
from .base import COMPANION_FACTOR, Solver
from .ensemble_state import EnsembleState, Start
from .operator_trains import (
    OPERATOR_CUTOFF,
    identity_train,
    local_values,
    operator_tebd,
    protected_operators,
    ring_values,
)
from .tebd import Evolving, Tebd, TrainMethod, train_memory
from .time_step import time_step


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

    def _least_bond(self, chain: Chain) -> int:
        return 4 * protected_operators(chain._energy)

    def _solver(self, chain: Chain) -> "EnsembleSolver":
        return EnsembleSolver(self, chain)


class EnsembleSolver(Solver):
    sampled = False
    steps_per_stage = 20  # each stage ends with an inspection, so no gap or blow-up goes unseen
    advice = "Raise max_bond to go further."
    stands_for_ring = True  # a loop is held against the finite ring at time 0
    reads_whole_ring = False

    def __init__(self, method: Ensemble, chain: Chain) -> None:
        super().__init__(chain, method.tolerance)
        self.step = dt = time_step(self.energy, method.dt, method.order, method.tolerance)
        self.method = replace(method, dt=dt)
        main = operator_tebd(self.conserved, method, dt)
        self.layout, self.layout_name = main.layout, main.layout.kind
        self.is_exact = main.layout.is_exact(method.max_bond)
        reserved = 2 * protected_operators(self.energy)
        if not self.is_exact and method.max_bond < (least := method._least_bond(chain)):
            raise InputError(
                f"Ensemble needs max_bond of at least {least} for this chain, not "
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
        """A loop stands for the same infinite chain as any whole number of its periods does."""
        period, reach = self.chain._period, self.energy.reach
        whole = math.lcm(period, 2 * reach)
        sites = whole * math.ceil(4 * reach / whole)
        if self.layout.kind != "loop" or period == self.chain.sites or sites > self.chain.sites:
            return self
        solver = copy.copy(self)
        solver.chain = chain = self.chain._repeated(sites)
        solver.energy, solver.conserved = chain._energy, chain._conserved
        solver.layout = loop_layout(sites, self.layout.dimension, self.energy.reach)
        solver.runs = [
            replace(run, conserved=chain._conserved, layout=solver.layout) for run in self.runs
        ]
        solver.stands_for_ring = False
        return solver

    def start(self, rng: np.random.Generator) -> "EnsembleState":
        return self.prepared([identity_train(tebd.layout) for tebd in self.runs])

    def unpacked(self, arrays: Arrays) -> EnsembleState:
        return EnsembleState._unpacked(self, arrays)

    def seconds_to_evolve(self, time: float) -> float:
        return sum(run.seconds_to_evolve(time) for run in self.runs)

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
        start = Start(log_z, log_trace, readings[0][0].mean(axis=1))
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
