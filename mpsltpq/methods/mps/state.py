"""One lTPQ state as a tensor train, and the baths that dephase it."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Self, cast

import numpy as np

from ...arrays import Array, Arrays, QuimbMPS
from ...errors import InputError
from ...model.energy import sizes_of
from ...model.local import LocalOperator
from ...model.protocols.dissipation import as_random_unitary
from ...model.protocols.dynamics import OwnState
from ...model.sites import Site
from ...model.wide import WideOperator
from ...tensor.canonical import restore
from ...tensor.overlap import closed_squared_norm, log_overlap
from ...tensor.threads import blas_threads
from ...tensor.train import Train, entropies_within, split_exactly
from ..interface import PureState
from ..memory import require_memory
from ..stepper import Evolving, Stepper
from ..trains import TrainSolver, TrainState
from ..vectors import as_quimb_mps, vector_as_mps
from .form import PureForm, vector_memory

# Time is cut into blocks with this many strikes on average, each with a random stream of its own.
_PER_BLOCK = 16


class Dephasing:
    """On-site unitaries that strike at random times, which are the same at any resolution."""

    def __init__(self, jumps: Sequence[LocalOperator], site: Site) -> None:
        found = [each for jump in jumps if (each := as_random_unitary(jump, site))]
        if len(found) < len(jumps):
            raise InputError(
                'MPS takes only baths that dephase one site, such as "Sz" on a spin-1/2 or "n" on '
                "a fermion. Use Ensemble, or Dense on a short chain."
            )
        self._rates = np.array([rate for rate, _ in found])
        self._unitaries = [unitary for _, unitary in found]

    def evolved(self, stepper: Stepper, state: Evolving, duration: float, seed: int) -> Evolving:
        end = state.time + duration
        for time, unitary in self._strikes(state.time, end, seed):
            train = stepper.settled(stepper.evolved(state, time - state.time))
            layout = stepper.form.layout
            cell = layout.cell_of[unitary.start]
            train.tensors[cell] = (
                unitary.on_sites(layout.cells[cell], layout.sites, stepper.system.site)
                @ train.tensors[cell]
            )
            state = Evolving(train, 0.0, time)
        return stepper.evolved(state, end - state.time)._replace(time=end)

    def _strikes(
        self, start: float, end: float, seed: int
    ) -> Iterator[tuple[float, LocalOperator]]:
        if not (total := self._rates.sum()):
            return
        length = _PER_BLOCK / total
        for block in range(math.floor(start / length), math.floor(end / length) + 1):
            rng = np.random.default_rng([seed, block])
            times = length * (block + np.sort(rng.random(rng.poisson(_PER_BLOCK))))
            chosen = rng.choice(len(self._rates), len(times), p=self._rates / total)
            for time, index in zip(times.tolist(), chosen, strict=True):
                if start < time < end:
                    yield time, self._unitaries[index]


class MPSState(TrainState, PureState):
    def __init__(
        self,
        solver: TrainSolver,
        evolving: Evolving,
        time: float = 0.0,
        log_z: float | None = None,
        noise: tuple[Dephasing, int] | None = None,
    ) -> None:
        super().__init__(solver, evolving, time)
        self.form, self._prepared_log_z = cast(PureForm, solver.form), log_z
        self._noise = noise  # with the seed of this sample's strikes

    @property
    def log_z(self) -> float:
        # Real time keeps the norm. What truncation loses of it must not change a sample's weight.
        own = self._reading[1] if self._prepared_log_z is None else self._prepared_log_z
        return own + self.wrapped if self.is_ring else own

    @property
    def site_log_z(self) -> Array:
        counts = [len(cell) for cell in self.form.layout.cells]
        logs = np.repeat(2 * self.evolving.train.gains / counts, counts)
        return logs + (self.log_z - logs.sum()) / len(logs)  # the rest is the same for any draw

    def to_dense(self) -> Array:
        self.form.require_whole_state()
        needed = vector_memory(self.solver.energy, self.evolving.train.largest_bond)
        require_memory(needed, f"A vector for {self.solver.system.sites} sites", "Use to_mps().")
        vector = self.form.vector(self.finished())
        return vector / np.linalg.norm(vector)

    def to_mps(self) -> QuimbMPS:
        self.form.require_whole_state()
        layout = self.form.layout
        if layout.kind == "folded":
            return vector_as_mps(self.to_dense(), layout.sites, layout.dimension)
        train = self.finished().dense()
        tensors = [
            tensor
            for cell, block in zip(layout.cells, train.tensors, strict=True)
            for tensor in split_exactly(block, [layout.dimension] * len(cell))
        ]
        if self.form.reads_whole_ring:
            tensors[0] = tensors[0] / np.linalg.norm(self.form.vector(train))
        elif layout.kind == "loop":
            tensors[0] = tensors[0] / math.sqrt(closed_squared_norm(train))
        return as_quimb_mps(tensors, cyclic=layout.kind == "loop")

    def entanglement(self) -> Array:
        dimension = self.form.layout.dimension
        if self.form.layout.kind != "open":  # a stretch of a ring has two cuts
            return np.array(entropies_within(self.to_dense().reshape(1, -1, 1), dimension)[:-1])
        train, found = self.finished().dense(), []
        for bond, tensor in zip(train.bonds, train.tensors, strict=True):
            weighted = bond.weighted(tensor.reshape(-1, tensor.shape[2]))
            found += entropies_within(weighted.reshape(-1, *tensor.shape[1:]), dimension)
        return np.array(found[:-1])

    def as_start(self) -> OwnState:
        if self.form.layout.kind == "folded":
            return OwnState.of([self.to_dense().reshape(1, -1, 1)])
        self.form.require_whole_state()
        return OwnState.of(self.finished().dense().tensors)

    def packed(self) -> Arrays:
        known = {} if self._prepared_log_z is None else {"log_z": np.array(self._prepared_log_z)}
        known |= {"noise": np.array(self._noise[1])} if self._noise else {}
        return self.evolving.packed() | {"time": np.array(self.time)} | known

    def rotated(self, weights: Array) -> Self:
        return self.holding(self.solver.stepper.rotated(self.finished(), weights), self.log_z)

    def holding(self, train: Train, log_z: float | None = None) -> Self:
        return self._moved(Evolving(train, 0.0, self.evolving.time), self.time, log_z)

    def _moved(self, evolving: Evolving, time: float, log_z: float | None) -> Self:
        return type(self)(self.solver, evolving, time, log_z, self._noise)

    def to_change(self) -> Train:
        train = self.finished()
        if self._prepared_log_z is not None:
            whole = self.form.reads_whole_ring
            log_z = self._reading[1] if whole else 2 * train.log_scale
            train.log_scale += (self._prepared_log_z - log_z) / 2
            train.gains = self.evolving.train.gains.copy()
        return train

    def applied(self, operator: LocalOperator) -> Self:
        if isinstance(operator, WideOperator):
            return self.holding(self.form.applied(self.to_change(), operator))
        own, square = self.to_change(), operator.matrix.conj().T @ operator.matrix
        weight = self.expectations([replace(operator, matrix=square)])[0].real
        if weight < 1e-14 * np.abs(square).max():  # it has a definite charge, and is annihilated
            return self.holding(own, -math.inf)
        changed = self.form.applied(dense := own.dense(), operator)
        return self.holding(changed if dense is own else self.form.in_blocks(changed))

    def transitions(self, ket: Self, operators: Sequence[LocalOperator], odd: bool) -> Array:
        trains = self.finished().dense(), ket.finished().dense()
        return self.form.transitions(*trains, operators, odd)

    def log_overlap(self, ket: Self) -> complex:
        if self.form.reads_whole_ring:
            return complex(np.log(np.vdot(self.to_dense(), ket.to_dense())))
        with blas_threads(1):
            return log_overlap(self.finished().dense(), ket.finished().dense())

    def advanced(self, time: float) -> Self:
        if self._noise:
            evolving = self._noise[0].evolved(
                self.solver.stepper, self.evolving, time, self._noise[1]
            )
        else:
            evolving = self.solver.stepper.evolved(self.evolving, time)
        return self._moved(
            evolving, self.time + time, None if self.solver.dynamics.tilt else self.log_z
        )

    def expectations(self, operators: Sequence[LocalOperator]) -> Array:
        return self._closed(self.form.measure(self.finished(), operators)[0], operators)

    @property
    def profiles(self) -> Array:
        conserved = self.solver.conserved
        return conserved.shaped(self._closed(self._reading[0], conserved.measured))

    def _closed(self, values: Array, operators: Sequence[LocalOperator]) -> Array:
        """Closing a loop costs the fifth power of the bond. So add the most that it could add."""
        if not self.is_ring:
            return values
        return values + self.wrapped * sizes_of([[operator] for operator in operators])

    @cached_property
    def _reading(self) -> tuple[Array, float, float, float]:
        """From one pass over the finished train: densities and currents, log Z, leak and wrap."""
        train, is_evolved = self.finished(), bool(self.evolving.owed)
        values, norm = self.form.measure(train, self.solver.conserved.measured, is_evolved)
        log_z = 2 * (train.log_scale + math.log(norm))
        if self.solver.dynamics.tilt:  # real time then changes the norm, but its cuts must not
            log_z += train.discarded.sum()
        wrapped = self.form.wrapped(train, is_random=not self.solver.dynamics.start)
        return values, log_z, float(train.leak.max()), wrapped

    @property
    def leak(self) -> float:
        return self._reading[2]

    @property
    def wrapped(self) -> float:
        return self._reading[3]

    @property
    def fills_bond(self) -> bool:
        is_full = self.evolving.train.largest_bond >= self.solver.resolution.max_bond
        return is_full and not self.solver.holds_any_state

    def finished(self) -> Train:
        """The train at this very time, in exact canonical form."""
        return self.remembered("finished", self._finish).copy()

    def _finish(self) -> Train:
        train = self.solver.stepper.settled(self.evolving)
        if self.evolving.owed or (self.time and self.solver.system.cycle):
            with blas_threads(1):
                restore(train)
        return train
