"""Time-evolving block decimation: a chain turned into sweeps."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property, partial
from typing import ClassVar

import numpy as np
import scipy.linalg

from ..arrays import Array, in_double, in_single
from ..model.conserved import Conserved
from ..model.energy import EnergyOperators
from ..model.local import LocalOperator, traceless
from ..tensor import compiled
from ..tensor.canonical import restore
from ..tensor.device_update import DeviceUpdate
from ..tensor.gates import FlowGates, Gate, Gates, GateSource
from ..tensor.insertion import apply_wide_gate, apply_wide_mpo
from ..tensor.sectors.train import SectorTrain
from ..tensor.sectors.update import SectorUpdate
from ..tensor.sweep import DenseUpdate, Sweep
from ..tensor.threads import blas_threads, flop_rate
from ..tensor.trace_truncation import TraceTruncation
from ..tensor.traces import attach_traces
from ..tensor.train import Train
from ..tensor.trotter import Layer, Schedule, clocked
from ..tensor.truncation import Split, Truncation
from .stepper import SHORTEST_COUNTED_STEP, Evolving, Stepper, Steps
from .time_step import bond_generators

# From this bond on, the compiled update of an operator pays on a chain of any length.
_COMPILED_BOND = 32
# The step of `quickly_cooled`, times the size of h(n). Stored twins were cooled by this very step.
_QUICK_STEP = 0.25
# Only the gates on one bond are tilted, so a train strays slowly from its canonical form.
_LAYERS_BETWEEN_RESTORATIONS = 10
# An update costs about this many products of its block with a bond, and a little Python.
_PRODUCTS_PER_UPDATE, _SECONDS_PER_UPDATE, _SHARE_FOR_A_CHARGE = 9, 2e-4, 0.2


class Tebd(Stepper):
    """Layers of gates on neighbouring cells, in the order of a Trotter `Schedule`."""

    has_small_gates: ClassVar[bool] = True  # in real time, so that a cut is a guess at the next

    def cooled(self, train: Train, fields: Array) -> Train:
        # Cooling is cheap, and a cold state responds strongly to an error in its Hamiltonian.
        if before := self.system.dynamics.before:
            return self._cooled(train, before, fields, self.steps(self.resolution.cooling_dt / 2))
        return self._cooled(
            train, self.system.conserved, fields, self.steps(self.resolution.dt / 2)
        )

    def quickly_cooled(self, train: Train, fields: Array) -> Train:
        step = _QUICK_STEP / self.system.energy.site_sizes.max()
        steps = partial(Schedule.covering, longest_step=step, order=2)
        return self._cooled(train, self.system.conserved, fields, steps)

    def _cooled(self, train: Train, conserved: Conserved, fields: Array, steps: Steps) -> Train:
        train = self._transformed(train, conserved, fields / 2, -1.0, steps)
        constant = float(np.sum(conserved.fields(fields) * conserved.offsets))
        train.log_scale -= self.form.sides * constant / 2
        return train

    def rotated(self, train: Train, weights: Array) -> Train:
        steps = self.steps(self.resolution.dt)
        return self._transformed(train, self.system.conserved, weights, -1j, steps)

    def _transformed(
        self, train: Train, conserved: Conserved, weights: Array, rate: complex, steps: Steps
    ) -> Train:
        train, (duration, faintness) = train.copy(), self.strength(conserved, weights)
        if duration:
            splitter = Truncation(self.resolution.max_bond, self.resolution.cutoff * faintness)
            sparse = isinstance(train, SectorTrain)
            generators = self._on_bonds(conserved.weighted(weights / duration))
            if rate.real:
                # A large constant would overflow a gate, so `cooled` counts it in the log.
                generators = [traceless(generator) for generator in generators]
            gates = Gates(generators, rate, self._represent(sparse))
            sweep = self._sweep(conserved.energy, gates, splitter, sparse, not rate.real)
            sweep.apply(train, steps(duration).all_layers())
        with blas_threads(1):
            restore(train)
        return train

    def kicked(self, train: Train, index: int, strength: float) -> Train:
        sparse, train = isinstance(train, SectorTrain), train.dense().copy()
        with blas_threads(1):
            for current in self.system.conserved.total_current(index):
                self._apply_weak(train, current.scaled(strength / 2))
            restore(train)
        # A current conserves the charges, so all that lies outside the blocks is truncation error.
        return self.form.in_blocks(train, math.inf) if sparse else train

    def _apply_weak(self, train: Train, operator: LocalOperator) -> None:
        """Its exponential. Even orders cancel between two opposite kicks, and may be left out."""
        layout = self.form.layout
        own = [n % layout.sites for n in range(operator.start, operator.stop)]
        cells = list(dict.fromkeys(layout.cell_of[n] for n in own))
        cells = sorted(cells) if layout.kind == "folded" else cells
        held = [n for i in cells for n in layout.cells[i]]
        places, geometry = [held.index(n) for n in own], (layout.sites, self.system.site)
        plain = Truncation(self.resolution.max_bond, self.resolution.cutoff)
        if mpo := self.form.weak_gate(partial(operator.on_sites, held, *geometry), cells):
            apply_wide_mpo(train, cells, mpo, plain)
            return
        matrix = operator.on_sites(held[min(places) : max(places) + 1], *geometry)
        gate = self.form.represent(scipy.linalg.expm(matrix))
        apply_wide_gate(train, cells, layout.dimension ** min(places), gate, plain)

    def evolved(self, state: Evolving, time: float) -> Evolving:
        schedule = self.steps(self.resolution.dt)(time)
        train = self.to_evolve(state.train)
        clocks = [state.time - state.owed, state.time]
        self.real_time(train).apply(train, clocked(schedule.layers(state.owed), clocks))
        return Evolving(train, schedule.owed, state.time + time)

    def to_evolve(self, train: Train) -> Train:
        """A copy in the precision of real time, and on its device."""
        if train.is_on_device:
            return train.copy()
        train, backend = (
            train.converted(in_single if self.form.single else in_double),
            self.form.backend,
        )
        if backend and not isinstance(train, SectorTrain):
            # A device cannot multiply a real tensor by a complex gate.
            return train.converted(lambda t: t + 0j if self.form.sides == 1 else t).moved(
                backend.put
            )
        return train

    def settled(self, state: Evolving) -> Train:
        train = self.to_evolve(state.train) if state.owed else state.train
        if state.owed:
            last = Layer(0, state.owed, 1, state.time - state.owed, minor=True)
            self.real_time(train).apply(train, [last])
        return train.on_host().converted(in_double)

    def seconds_to_evolve(self, time: float) -> float:
        form, layout = self.form, self.form.layout
        bonds, cells = layout.bond_dimensions(self.resolution.max_bond), layout.cell_dimensions
        count, seconds = len(cells), 0.0
        for i in range(layout.bond_count):
            pair = cells[i] * cells[(i + 1) % count]
            block = bonds[i] * pair * bonds[(i + 2) % count]
            products = block * (_PRODUCTS_PER_UPDATE * bonds[(i + 1) % count] + min(pair, 256))
            flops = products * (8 if form.sides == 1 else 2) * (0.7 if form.single else 1)
            flops *= (
                _SHARE_FOR_A_CHARGE ** len(form.sectors.cells[0].charges) if form.sectors else 1
            )
            seconds += form.sides * _SECONDS_PER_UPDATE + flops / flop_rate()
        return (
            seconds
            * self.layers_in_a_step()
            / 2
            * time
            / (self.resolution.dt if self.has_small_gates else 1)
        )

    def layers_in_a_step(self) -> float:
        return len(list(Schedule(self.resolution.order, 1, 1.0).layers()))

    def real_time(self, train: Train) -> Sweep:
        """The sweep for a train of this form."""
        sparse = isinstance(train, SectorTrain)
        if sparse not in self._real_time:
            gates = self.real_time_gates(sparse)
            how = self.form.splitter, sparse, True
            sweep = self._sweep(self.system.energy, gates, *how)
            if self.form.backend and not sparse:
                sweep = replace(
                    sweep, update=DeviceUpdate(how[0], self.form.backend, self.has_small_gates)
                )
            elif not self.has_small_gates and not sparse:
                sweep = replace(sweep, update=DenseUpdate(how[0], guesses=False), compiled=False)
            if self.system.dynamics.tilt:
                sweep = replace(sweep, mend=self._mend)
            self._real_time[sparse] = sweep
        return self._real_time[sparse]

    @cached_property
    def _real_time(self) -> dict[bool, Sweep]:
        return {}

    def _mend(self, train: Train, count: int) -> None:
        """A tilted gate keeps neither the norm nor the trace, on which the next cuts rely."""
        is_due = count % _LAYERS_BETWEEN_RESTORATIONS == 0
        if not is_due and self.form.sides == 1:
            return
        own = train.on_host()
        if is_due:
            reserved = [bond.reserved for bond in own.bonds]
            restore(own, accuracy=1e-2)
            own.bonds = [replace(b, reserved=r) for b, r in zip(own.bonds, reserved, strict=True)]
        if self.form.sides == 2:
            attach_traces(own, keeps_reserved=True)
        vars(train).update(vars(self.to_evolve(own)))

    def real_time_gates(self, sparse: bool) -> GateSource:
        dynamics, hamiltonians = self.system.dynamics, self.hamiltonians()
        if gates := self.form.lindblad_gates(hamiltonians, dynamics, sparse):
            return gates
        represent = self.representation(sparse)
        if dynamics.drive or dynamics.tilt:
            generators = [[-1j * traceless(g) for g in each] for each in hamiltonians]
            return FlowGates(generators, getattr(dynamics.drive, "moments", None), represent)
        return Gates(hamiltonians[0], -1j, represent)

    def representation(self, sparse: bool) -> Callable[[Array], Gate]:
        """Of a gate of real time."""
        return in_single if self.form.single else self._represent(sparse)

    def hamiltonians(self) -> list[list[Array]]:
        """On each bond: that of the chain, and that of each channel of the drive."""
        parts = self.system.energy.weighted(np.ones(self.system.sites))
        own = list(map(self.system.dynamics.tilted, parts))
        drive = self.system.dynamics.drive
        driven = [each.parts for each in drive.channels] if drive else []
        return [self._on_bonds(parts) for parts in (own, *driven)]

    def _on_bonds(self, parts: list[LocalOperator]) -> list[Array]:
        return bond_generators(parts, self.form.layout, self.system.site)

    def _represent(self, sparse: bool) -> Callable[[Array], Gate]:
        return self.form.sectors.represent if sparse and self.form.sectors else self.form.represent

    def _sweep(
        self,
        energy: EnergyOperators,
        gates: GateSource,
        splitter: Truncation | TraceTruncation,
        sparse: bool,
        unitary: bool,
    ) -> Sweep:
        shortest = SHORTEST_COUNTED_STEP / energy.site_sizes.max()
        if sparse:
            protects = isinstance(splitter, TraceTruncation)
            diagonal = isinstance(splitter, Truncation) and splitter.diagonal_weights
            update = SectorUpdate(splitter.max_bond, splitter.cutoff, protects, diagonal)
            return Sweep(gates, update, shortest, unitary, compiled=True)
        shortcut = None if unitary and self.form.backend else self._shortcut(splitter)
        sweep = Sweep(gates, DenseUpdate(splitter, shortcut), shortest, unitary, bool(shortcut))
        if shortcut and unitary and self.form.sides == 1:
            minor = DenseUpdate(splitter, partial(shortcut, is_minor=True))
            return replace(sweep, minor_update=minor)
        return sweep

    def _shortcut(
        self, splitter: Truncation | TraceTruncation
    ) -> Callable[..., Split | None] | None:
        bond, is_long = self.resolution.max_bond, self.form.layout.sites >= compiled.LONG_CHAIN
        if isinstance(splitter, TraceTruncation) and (is_long or bond >= _COMPILED_BOND):
            from ..tensor.compiled.operator import operator_update

            return partial(operator_update, splitter)
        if isinstance(splitter, Truncation) and self.form.sides == 1 and is_long:
            from ..tensor.compiled.pure import pure_update

            # Cumulants are high differences of the norm, which would amplify its rounding.
            return partial(pure_update, splitter, not self.system.dynamics.tilt)
        return None
