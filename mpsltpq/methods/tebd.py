"""A chain turned into sweeps, which cool and evolve the trains of both tensor methods."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
import scipy.linalg

from ..arrays import Array, Arrays, in_double, in_single
from ..model.conserved import Conserved
from ..model.energy import EnergyOperators
from ..model.local import LocalOperator, traceless
from ..model.protocols.dynamics import PLAIN, Dynamics
from ..tensor.canonical import restore
from ..tensor.gates import FlowGates, Gate, Gates, GateSource
from ..tensor.layout import Layout
from ..tensor.sectors.conversion import in_sectors, restored
from ..tensor.sectors.train import SectorTrain, unpacked_train
from ..tensor.sectors.update import SectorUpdate
from ..tensor.sweep import DenseUpdate, Sweep
from ..tensor.threads import blas_threads, flop_rate
from ..tensor.trace_truncation import TraceTruncation
from ..tensor.train import Train
from ..tensor.trotter import Layer, Schedule, clocked
from ..tensor.truncation import Split, Truncation
from ..tensor.wide_gates import apply_wide_gate
from .generators import bond_generators
from .symmetry import Sectors
from .train_settings import TrainMethod

# Losses at the level of rounding must not be divided by a vanishing step.
_SHORTEST_COUNTED_STEP = 1e-3
# The compiled update pays up to this bond. It takes half a second to load, so short chains skip it.
_COMPILED_BOND, _COMPILED_SITES = 32, 48
# Below this β times the size of h(n), all that cooling adds to a state would fall under the cutoff.
_FAINT = 0.004
# The step of `quickly_cooled`, times the size of h(n). Stored twins were cooled by this very step.
_QUICK_STEP = 0.25
# An update costs about this many products of its block with a bond, and a little Python.
_PRODUCTS_PER_UPDATE, _SECONDS_PER_UPDATE, _SHARE_FOR_A_CHARGE = 9, 2e-4, 0.2
# A state with no more weight than this outside the blocks has definite charges.
_ROUNDING_WEIGHT = 1e-20


class Evolving(NamedTuple):
    """A train whose last Trotter layer is still `owed`. `Tebd.settled` applies it to a copy.

    `time` is where a drive stands.
    """

    train: Train
    owed: float = 0.0
    time: float = 0.0

    def packed(self) -> Arrays:
        return self.train.packed() | {"owed": np.array(self.owed), "clock": np.array(self.time)}

    @classmethod
    def unpacked(cls, arrays: Arrays, sectors: Sectors | None) -> "Evolving":
        train = unpacked_train(arrays, sectors.cells if sectors else None)
        return cls(train, float(arrays["owed"]), float(arrays.get("clock", 0)))


@dataclass(frozen=True)
class Tebd:
    """Cooling and evolution of the trains of one chain.

    `represent` turns a gate on state vectors into a gate on the train, on which it acts from
    1 or 2 `sides`. `splitter` truncates in real time, where tensors may be `single`.
    With `coarse` its steps are those of a coarse `Schedule`. Under a drive or baths they are halved
    instead, since a coarse schedule may step back in time. `lindblad` gives the gates with baths,
    for dense tensors or for blocks. With `sectors`, a train that conserves the charges can be put
    `in_blocks`, and then stays so. Every other train stays dense.
    """

    conserved: Conserved
    layout: Layout
    method: TrainMethod
    dt: float
    represent: Callable[[Array], Gate]
    sides: int
    splitter: Truncation | TraceTruncation
    single: bool = False
    coarse: bool = False
    graded: bool = False  # an operator train of fermions, in the basis of `graded_phases`
    dynamics: Dynamics = PLAIN
    cooling_dt: float | None = None  # for the chain before a quench
    lindblad: Callable[["Tebd", bool], GateSource] | None = None
    sectors: Sectors | None = None

    @property
    def energy(self) -> EnergyOperators:
        return self.conserved.energy

    def in_blocks(self, train: Train, most_lost: float = _ROUNDING_WEIGHT) -> Train:
        """A canonical train, unless that would lose more than this weight."""
        if not self.sectors:
            return train
        sparse, lost = in_sectors(train, self.sectors.cells)
        return restored(sparse) if lost <= most_lost else train

    def cooled(self, train: Train, fields: Array) -> Train:
        """Apply exp(−K/2), and return the canonical form."""
        if self.dynamics.before:
            return self._before_quench.cooled(train, fields)
        # Cooling is cheap, and a cold state responds strongly to an error in its Hamiltonian.
        return self._cooled(train, fields, self._steps(self.dt / 2))

    @cached_property
    def _before_quench(self) -> "Tebd":
        assert self.dynamics.before and self.cooling_dt
        dynamics = replace(self.dynamics, before=None)
        return replace(self, conserved=self.dynamics.before, dt=self.cooling_dt, dynamics=dynamics)

    def quickly_cooled(self, train: Train, fields: Array) -> Train:
        """A few layers that are close to exp(−K/2). They depend on no setting of the method.

        So a density operator can take the very same gates as a random state, and give its mean.
        """
        step = _QUICK_STEP / self.energy.site_sizes.max()
        return self._cooled(train, fields, partial(Schedule.covering, longest_step=step, order=2))

    def _steps(self, dt: float) -> Callable[[float], Schedule]:
        order = self.method.order
        if self.coarse and not self.dynamics.is_closed:
            return lambda duration: Schedule.covering(duration, dt, order).halved
        return partial(Schedule.covering, longest_step=dt, order=order, coarse=self.coarse)

    def _cooled(self, train: Train, fields: Array, steps: Callable[[float], Schedule]) -> Train:
        train = self._transformed(train, fields / 2, -1.0, steps)
        train.log_scale -= (
            self.sides * float(np.sum(self.conserved.fields(fields) * self.conserved.offsets)) / 2
        )
        return train

    def rotated(self, train: Train, weights: Array) -> Train:
        """Apply exp(−iK), with these weights as the fields of K. Return the canonical form."""
        return self._transformed(train, weights, -1j, self._steps(self.dt))

    def _transformed(
        self, train: Train, weights: Array, rate: complex, steps: Callable[[float], Schedule]
    ) -> Train:
        train, sizes = train.copy(), self.conserved.site_sizes
        # Taken as a duration times a sum that is nowhere stronger than H, so that dt suits it.
        strengths = np.abs(self.conserved.fields(weights)) * np.maximum(
            sizes, 1e-6 * sizes.max(axis=1, keepdims=True)
        )
        strongest = strengths.sum(axis=0).max() / sizes[0].max()
        if duration := float(strongest):
            schedule = steps(duration)
            faintness = min(1, duration * sizes[0].max() / _FAINT) ** 2
            splitter = Truncation(self.method.max_bond, self.method.cutoff * faintness)
            sparse = isinstance(train, SectorTrain)
            gates = self._gates(weights / duration, rate, self._represent(sparse))
            self._sweep(gates, splitter, sparse, not rate.real).apply(train, schedule.all_layers())
        with blas_threads(1):
            restore(train)
        return train

    def kicked(self, train: Train, index: int, strength: float) -> Train:
        """Apply exp(strength × J / 2) for each part J of a current. Return the canonical form."""
        sparse, train = isinstance(train, SectorTrain), train.dense().copy()
        with blas_threads(1):
            for current in self.conserved.total_current(index):
                matrix = scipy.linalg.expm(strength / 2 * current.matrix)
                self._apply_wide(train, replace(current, matrix=matrix))
            restore(train)
        # A current conserves the charges, so all that lies outside the blocks is truncation error.
        return self.in_blocks(train, math.inf) if sparse else train

    def _apply_wide(self, train: Train, operator: LocalOperator) -> None:
        layout = self.layout
        own = [n % layout.sites for n in range(operator.start, operator.stop)]
        cells = list(dict.fromkeys(layout.cell_of[n] for n in own))
        cells = sorted(cells) if layout.kind == "folded" else cells
        held = [n for i in cells for n in layout.cells[i]]
        places = [held.index(n) for n in own]
        matrix = operator.on_sites(
            held[min(places) : max(places) + 1], layout.sites, self.energy.site
        )
        apply_wide_gate(
            train, cells, layout.dimension ** min(places), self.represent(matrix), self._plain
        )

    @property
    def _plain(self) -> Truncation:
        return Truncation(self.method.max_bond, self.method.cutoff)

    def evolved(self, state: Evolving, time: float) -> Evolving:
        schedule = self._steps(self.dt)(time)
        train = state.train.converted(in_single if self.single else in_double)
        clocks = [state.time - state.owed, state.time]
        self.real_time(train).apply(train, clocked(schedule.layers(state.owed), clocks))
        return Evolving(train, schedule.owed, state.time + time)

    def settled(self, state: Evolving) -> Train:
        train = state.train.copy()
        if state.owed:
            self.real_time(train).apply(train, [Layer(0, state.owed, 1, state.time - state.owed)])
        return train.converted(in_double)

    def seconds_to_evolve(self, time: float) -> float:
        """A forecast for full bonds on one core, from this machine's matrix products."""
        bonds, cells = (
            self.layout.bond_dimensions(self.method.max_bond),
            self.layout.cell_dimensions,
        )
        count, seconds = len(cells), 0.0
        for i in range(self.layout.bond_count):
            pair = cells[i] * cells[(i + 1) % count]
            block = bonds[i] * pair * bonds[(i + 2) % count]
            products = block * (_PRODUCTS_PER_UPDATE * bonds[(i + 1) % count] + min(pair, 256))
            flops = products * (8 if self.sides == 1 else 2) * (0.7 if self.single else 1)
            flops *= (
                _SHARE_FOR_A_CHARGE ** len(self.sectors.cells[0].charges) if self.sectors else 1
            )
            seconds += self.sides * _SECONDS_PER_UPDATE + flops / flop_rate()
        layers = len(list(Schedule(self.method.order, 1, 1.0).layers()))
        return seconds * layers / 2 * time / self.dt

    def real_time(self, train: Train) -> Sweep:
        """The sweep for a train of this form."""
        sparse = isinstance(train, SectorTrain)
        if sparse not in self._real_time:
            gates = self._real_time_gates(sparse)
            self._real_time[sparse] = self._sweep(gates, self.splitter, sparse, True, self.single)
        return self._real_time[sparse]

    @cached_property
    def _real_time(self) -> dict[bool, Sweep]:
        return {}

    def _real_time_gates(self, sparse: bool) -> GateSource:
        if self.lindblad:
            return self.lindblad(self, sparse)
        represent = in_single if self.single else self._represent(sparse)
        if drive := self.dynamics.drive:
            fixed, driven = ([-1j * traceless(g) for g in each] for each in self.hamiltonians())
            return FlowGates(fixed, driven, drive.amplitude.moments, represent)
        return self._gates(np.ones(self.energy.sites), -1j, represent)

    def hamiltonians(self) -> list[list[Array]]:
        """On each bond: that of the chain, and that of the drive."""
        own, drive = self.energy.weighted(np.ones(self.energy.sites)), self.dynamics.drive
        parts = own, drive.parts if drive else []
        return [bond_generators(each, self.layout, self.energy.site) for each in parts]

    def _represent(self, sparse: bool) -> Callable[[Array], Gate]:
        return self.sectors.represent if sparse and self.sectors else self.represent

    def _gates(self, weights: Array, rate: complex, represent: Callable[[Array], Gate]) -> Gates:
        parts = self.conserved.weighted(weights)
        generators = bond_generators(parts, self.layout, self.energy.site)
        if rate.real:
            # A large constant would overflow a gate, so `cooled` counts it in the log.
            generators = [traceless(generator) for generator in generators]
        return Gates(generators, rate, represent)

    def _sweep(
        self,
        gates: GateSource,
        splitter: Truncation | TraceTruncation,
        sparse: bool,
        unitary: bool,
        single: bool = False,
    ) -> Sweep:
        shortest = _SHORTEST_COUNTED_STEP / self.energy.site_sizes.max()
        if sparse:
            protects = isinstance(splitter, TraceTruncation)
            diagonal = isinstance(splitter, Truncation) and splitter.diagonal_weights
            update = SectorUpdate(splitter.max_bond, splitter.cutoff, protects, diagonal)
            return Sweep(gates, update, shortest, unitary, compiled=True)
        shortcut = None if single else self._shortcut(splitter)
        return Sweep(gates, DenseUpdate(splitter, shortcut), shortest, unitary, bool(shortcut))

    def _shortcut(
        self, splitter: Truncation | TraceTruncation
    ) -> Callable[..., Split | None] | None:
        bond, is_long = self.method.max_bond, self.layout.sites >= _COMPILED_SITES
        if isinstance(splitter, TraceTruncation) and (is_long or bond >= _COMPILED_BOND):
            from ..tensor.compiled.operator import operator_update

            return partial(operator_update, splitter)
        if (
            isinstance(splitter, Truncation)
            and self.sides == 1
            and is_long
            and bond <= _COMPILED_BOND
        ):
            from ..tensor.compiled.pure import pure_update

            return partial(pure_update, splitter)
        return None
