"""Time-evolving block decimation: layers of gates on neighbouring cells.

    │     │     │     │
    ├gate─┤     ├gate─┤          one layer: its bonds share no tensor and read only
─W──B─────B──W──B─────B──        the weight on their left, so they can run on threads
"""

import math
from collections.abc import Callable, Iterable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import scipy.linalg

from ..arrays import Array, in_double, in_single
from ..errors import NumericalError
from ..model.conserved import Conserved
from ..model.local import LocalOperator, traceless
from ..tensor.gates import FlowGates, Gate, Gates, GateSource
from ..tensor.insertion import apply_wide_gate, apply_wide_mpo
from ..tensor.matrix_product import MatrixProduct
from ..tensor.sectors.matrix_product import SectorMPS
from ..tensor.sectors.update import sector_update
from ..tensor.threads import FLOP_RATE, Share, blas_threads, keep_freed_memory, sharing_work
from ..tensor.traces import attach_traces
from ..tensor.trotter import Layer, Schedule, clocked
from ..tensor.update import Kernel, Truncation, update_bond
from .tensor_solver import SHORTEST_COUNTED_STEP, Evolving, Stepper, Steps, TensorSolver
from .time_step import bond_generators

# The step of `quickly_cooled`, times the size of h(n). Stored control variates were cooled by this
# very step.
_QUICK_STEP = 0.25
# Non-unitary gates skew the weights, which only steer the truncation, so they are restored only
# after so many layers. A counting field changes the gates on one bond alone, and skews them slowly.
_LAYERS_WHILE_COOLING, _LAYERS_WHILE_COUNTING = 4, 10
# Below so many numbers in a tensor, threads spend their time waiting for the interpreter.
_LEAST_FOR_THREADS: dict[Kernel, int] = {update_bond: 150**2 // 2, sector_update: 1200}
_LEAST_IF_COMPILED = 3000
# An update costs about this many products of its block with a bond, and a little Python.
_PRODUCTS_PER_UPDATE, _SECONDS_PER_UPDATE, _SHARE_FOR_A_CHARGE = 9, 2e-4, 0.2


class Tebd(Stepper):
    """It applies the layers of a Trotter `Schedule`."""

    def __init__(self, solver: TensorSolver) -> None:
        super().__init__(solver)
        self._gates: dict[bool, GateSource] = {}  # of real time, for dense tensors and for blocks

    def evolved(self, state: Evolving, time: float) -> Evolving:
        schedule = self.schedule(state.time, time)
        clocks = [state.time - state.pending, state.time]
        mps = self.swept(state.mps, clocked(schedule.layers(state.pending), clocks))
        if self.field:
            self._precess(mps, time)
        return Evolving(mps, schedule.pending, state.time + time)

    def _precess(self, mps: MatrixProduct, time: float) -> None:
        """These gates lose nothing, but turn each isometry too far for it to serve as a guess."""
        represent = partial(self.real_time_gate, isinstance(mps, SectorMPS))
        gates = Gates(self.on_bonds(self.field), -1j, represent)
        afresh = replace(self.solver.truncation, iterates=False)
        self._sweep(mps, gates, [Layer(parity, time, 1) for parity in (0, 1)], afresh, True)

    def settled(self, state: Evolving) -> MatrixProduct:
        last = Layer(0, state.pending, 1, state.time - state.pending)
        mps = self.swept(state.mps, [last]) if state.pending else state.mps.copy()
        mps.convert(in_double)
        return mps

    def swept(self, mps: MatrixProduct, layers: Iterable[Layer]) -> MatrixProduct:
        """A copy, after these layers of real time."""
        mps = self._to_evolve(mps)
        sparse = isinstance(mps, SectorMPS)
        if sparse not in self._gates:
            self._gates[sparse] = self.real_time_gates(sparse)
        mend = self._mend_after_counting if self.system.dynamics.counting_field else None
        self._sweep(mps, self._gates[sparse], layers, self.solver.truncation, True, mend)
        return mps

    def _sweep(
        self,
        mps: MatrixProduct,
        gates: GateSource,
        layers: Iterable[Layer],
        truncation: Truncation,
        is_unitary: bool,
        mend: Callable[[MatrixProduct, int], None] | None = None,
    ) -> None:
        keep_freed_memory()
        shortest = SHORTEST_COUNTED_STEP / self.system.energy.site_sizes.max()
        with self.solver.working(), sharing_work() as share:
            for count, layer in enumerate(layers, start=1):
                own = gates.layer(layer.parity, layer.duration, layer.start)
                try:
                    log_norms, losses = self._apply_layer(mps, own, truncation, share)
                    mps.log_scale += log_norms.sum()
                    mps.discarded += losses
                    mps.discard_rate += losses / max(abs(layer.duration), shortest)
                    if not is_unitary:  # each gate credits its two cells
                        mps.local_log_norms += (log_norms + np.roll(log_norms, 1)) / 2
                    if mend:
                        mend(mps, count)
                except NumericalError as error:
                    kind = "real" if is_unitary else "imaginary"
                    raise NumericalError(
                        f"Step {layer.step} in {kind} time broke down: {error}."
                    ) from None

    def _apply_layer(
        self, mps: MatrixProduct, gates: dict[int, Gate], truncation: Truncation, share: Share
    ) -> tuple[Array, Array]:
        """The log of the norm that each gate has added, and the weight that each bond has lost."""
        kernel, count = self.kernel_for(mps, truncation), len(mps)
        log_norms, losses = np.zeros((2, count))

        def update(i: int) -> None:
            j = (i + 1) % count
            try:
                split = kernel(mps, i, gates[i], truncation)
            except NumericalError as error:
                raise NumericalError(f"{error} after the gate on bond {i}") from None
            mps.tensors[i], mps.tensors[j], mps.bonds[j], log_norms[i], losses[j] = split

        bonds = [i for i in gates if i < count]  # the state may hold one period alone
        sizes = [0 if mps.is_on_device else tensor.size for tensor in mps.tensors]
        costs = {i: sizes[i] * sizes[(i + 1) % count] for i in bonds}
        least = _LEAST_FOR_THREADS.get(kernel, _LEAST_IF_COMPILED)
        if max(costs.values(), default=0) >= least**2:
            # With the small bonds last, the threads finish together.
            share(update, sorted(bonds, key=lambda i: -costs[i]))
        else:
            for i in bonds:
                update(i)
        return log_norms, losses

    def kernel_for(self, mps: MatrixProduct, truncation: Truncation) -> Kernel:
        if isinstance(mps, SectorMPS):
            return sector_update
        if self.resolution.kernel == "reference" or mps.is_on_device:
            return update_bond
        if truncation.protected:
            from ..tensor.compiled.dmt import dmt_update

            return dmt_update
        from ..tensor.compiled.schmidt import schmidt_update

        return schmidt_update

    def cooled(self, mps: MatrixProduct, fields: Array) -> MatrixProduct:
        # Cooling is cheap, and a cold state responds strongly to an error in its Hamiltonian.
        conserved, dt = self.cooling
        return self._cooled(mps, conserved, fields, self.steps(dt / 2))

    def quickly_cooled(self, mps: MatrixProduct, fields: Array) -> MatrixProduct:
        step = _QUICK_STEP / self.stepped.site_sizes.max()
        steps = partial(Schedule.covering, longest_step=step, order=2)
        return self._cooled(mps, self.system.conserved, fields, steps)

    def _cooled(
        self, mps: MatrixProduct, conserved: Conserved, fields: Array, steps: Steps
    ) -> MatrixProduct:
        mps = self._transformed(mps, conserved, fields / 2, -1.0, steps)
        constant = float(np.sum(conserved.fields(fields) * conserved.offsets))
        held = len(mps) / len(self.solver.layout.cells)  # it may be one period alone
        mps.log_scale -= self.solver.sides * held * constant / 2
        return mps

    def rotated(self, mps: MatrixProduct, weights: Array) -> MatrixProduct:
        steps = self.steps(self.resolution.dt)
        return self._transformed(mps, self.system.conserved, weights, -1j, steps)

    def _transformed(
        self, mps: MatrixProduct, conserved: Conserved, weights: Array, rate: complex, steps: Steps
    ) -> MatrixProduct:
        duration, faintness = self.strength(conserved, weights)
        mps, represent = mps.copy(), self._represent(isinstance(mps, SectorMPS))
        if self.solver.backend:
            mps, represent = self._to_evolve(mps), partial(self.real_time_gate, False)
        if duration:
            generators = self.on_bonds(conserved.weighted(weights / duration))
            if rate.real:
                # A large constant would overflow a gate, so `cooled` counts it in the log.
                generators = [traceless(generator) for generator in generators]
            gates, layers = Gates(generators, rate, represent), steps(duration)
            truncation = self.schmidt_truncation(faintness)
            mend = self._mend_after_cooling if rate.real else None
            self._sweep(mps, gates, layers.all_layers(), truncation, not rate.real, mend)
        self.solver.canonicalise(mps)
        return mps.on_host()

    def _mend_after_cooling(self, mps: MatrixProduct, count: int) -> None:
        if count % _LAYERS_WHILE_COOLING == 0:
            self.solver.canonicalise(mps, accuracy=1e-2)

    def perturbed(self, mps: MatrixProduct, index: int, strength: float) -> MatrixProduct:
        sparse, mps = isinstance(mps, SectorMPS), mps.dense().copy()
        with blas_threads(1):
            for current in self.system.conserved.total_current(index):
                self._apply_weak(mps, current.scaled(strength / 2))
        self.solver.canonicalise(mps)
        # A current conserves the charges, so all that lies outside the blocks is truncation error.
        return self.solver.in_blocks(mps, math.inf) if sparse else mps

    def _apply_weak(self, mps: MatrixProduct, operator: LocalOperator) -> None:
        """Its exponential. Even orders cancel between opposite signs, and may be left out."""
        layout = self.solver.layout
        own = [n % layout.sites for n in range(operator.start, operator.stop)]
        cells = list(dict.fromkeys(layout.cell_of[n] for n in own))
        cells = sorted(cells) if layout.kind == "folded" else cells
        held = [n for i in cells for n in layout.cells[i]]
        places, geometry = [held.index(n) for n in own], (layout.sites, self.system.site)
        plain = self.schmidt_truncation()
        mpo = self.solver.weak_gate(partial(operator.on_sites, held, *geometry), cells)
        if mpo:
            apply_wide_mpo(mps, cells, mpo, plain)
            return
        matrix = operator.on_sites(held[min(places) : max(places) + 1], *geometry)
        gate = self.solver.represent(scipy.linalg.expm(matrix))
        apply_wide_gate(mps, cells, layout.dimension ** min(places), gate, plain)

    def _to_evolve(self, mps: MatrixProduct) -> MatrixProduct:
        """A copy in the precision of real time, and on its device."""
        if mps.is_on_device or isinstance(mps, SectorMPS):
            return mps.copy()
        return mps.moved(self._placed) if self.solver.backend else mps.converted(self._placed)

    def _placed(self, array: Any) -> Any:
        solver = self.solver
        if solver.backend:
            return solver.backend.put(array, complex if solver.is_complex else float)
        if getattr(solver.method, "precision", "") == "single":
            return in_single(array)
        return in_double(array)

    def seconds_to_evolve(self, time: float) -> float:
        solver, layout = self.solver, self.solver.layout
        bonds, cells = layout.bond_dimensions(self.resolution.max_bond), layout.cell_dimensions
        count, seconds = len(cells), 0.0
        for i in range(layout.bond_count):
            pair = cells[i] * cells[(i + 1) % count]
            block = bonds[i] * pair * bonds[(i + 2) % count]
            products = block * (_PRODUCTS_PER_UPDATE * bonds[(i + 1) % count] + min(pair, 256))
            flops = products * (8.0 if solver.is_pure else 2.0)
            flops *= _SHARE_FOR_A_CHARGE ** len(self.resolution.blocks)
            seconds += solver.sides * _SECONDS_PER_UPDATE + flops / FLOP_RATE
        return seconds * self.layers_in_a_step() / 2 * time / solver.step

    def layers_in_a_step(self) -> float:
        return len(list(Schedule(self.resolution.order, 1, 1.0).layers()))

    def _mend_after_counting(self, mps: MatrixProduct, count: int) -> None:
        """A counting field keeps neither the norm nor the trace, on which the next cuts rely."""
        is_due = count % _LAYERS_WHILE_COUNTING == 0
        if not (is_due or self.resolution.protected):
            return
        own = mps.on_host()
        if is_due:
            reserved = [bond.reserved for bond in own.bonds]
            self.solver.canonicalise(own, accuracy=1e-2)
            own.bonds = [replace(b, reserved=r) for b, r in zip(own.bonds, reserved, strict=True)]
        if self.resolution.protected:
            attach_traces(own, keeps_reserved=True)
        vars(mps).update(vars(self._to_evolve(own)))

    def real_time_gates(self, sparse: bool) -> GateSource:
        dynamics, hamiltonians = self.system.dynamics, self.hamiltonians()
        moments = dynamics.drive.moments if dynamics.drive else None
        if self.solver.steps_by_maps:
            generators = self.solver.lindblad_generators(hamiltonians)
            return FlowGates(generators, moments, partial(self.real_time_map, sparse))
        if dynamics.drive or dynamics.counting_field or self.solver.decays:
            generators = [[-1j * traceless(g) for g in each] for each in hamiltonians]
            return FlowGates(generators, moments, partial(self.real_time_gate, sparse))
        return Gates(hamiltonians[0], -1j, partial(self.real_time_gate, sparse))

    def real_time_gate(self, sparse: bool, matrix: Array) -> Gate:
        gate = self._represent(sparse)(matrix)
        if self.solver.backend and not sparse and not isinstance(gate, np.ndarray):
            gate = (gate @ np.eye(len(gate))[None])[0]
        return self._placed(gate) if isinstance(gate, np.ndarray) else gate

    def real_time_map(self, sparse: bool, matrix: Array) -> Gate:
        sectors = self.solver.sectors
        return sectors.represent_map(matrix) if sparse and sectors else self._placed(matrix)

    def hamiltonians(self) -> list[list[Array]]:
        """On each bond: that of the chain, and that of each channel of the drive."""
        parts = self.stepped.weighted(np.ones(self.system.sites))
        if not self.solver.steps_by_maps:
            parts = list(map(self.system.dynamics.with_counting_field, parts))
        own = parts + [each.scaled(-0.5j) for each in self.solver.decays]
        drive = self.system.dynamics.drive
        driven = [each.parts for each in drive.channels] if drive else []
        return [self.on_bonds(parts) for parts in (own, *driven)]

    def on_bonds(self, parts: list[LocalOperator]) -> list[Array]:
        return bond_generators(parts, self.solver.layout, self.system.site)

    def _represent(self, sparse: bool) -> Callable[[Array], Gate]:
        sectors = self.solver.sectors
        return sectors.represent if sparse and sectors else self.solver.represent
