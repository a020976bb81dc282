"""One lTPQ state as a tensor train."""

import math
from collections.abc import Sequence
from functools import cached_property
from typing import TYPE_CHECKING, NamedTuple, Self

import numpy as np

from ...arrays import Array, Arrays
from ...model.energy import sizes_of
from ...model.local import LocalOperator
from ...model.protocols.starts import OwnState
from ...tensor.canonical import restore
from ...tensor.entanglement import entropies_within
from ...tensor.overlap import closed_squared_norm, log_overlap
from ...tensor.threads import blas_threads
from ...tensor.train import Train, split_exactly
from ..memory import require_memory
from ..protocol import PureState, Solver, View
from ..tebd import Evolving, Tebd
from ..vectors import as_quimb_mps, vector_as_mps
from ..views import Reading, Viewable
from . import sources
from .dephasing import Dephasing
from .reader import Reader

if TYPE_CHECKING:
    from quimb.tensor import MatrixProductState


class _Reading(NamedTuple):
    """What one pass over the finished train gives."""

    profiles: Array
    log_z: float
    truncation_error: float
    wrapped: float


class MPSState(Viewable, PureState):
    def __init__(
        self,
        solver: Solver,
        tebd: Tebd,
        reader: Reader,
        evolving: Evolving,
        time: float = 0.0,
        log_z: float | None = None,
        noise: tuple[Dephasing, int] | None = None,
    ) -> None:
        super().__init__(solver, time)
        self._noise = noise  # with the seed of this sample's strikes
        self.tebd, self.reader, self.evolving, self._prepared_log_z = tebd, reader, evolving, log_z

    @property
    def log_z(self) -> float:
        # Real time keeps the norm. What truncation loses of it must not change a sample's weight.
        return self._reading.log_z if self._prepared_log_z is None else self._prepared_log_z

    @property
    def site_log_z(self) -> Array:
        counts = [len(cell) for cell in self.reader.layout.cells]
        logs = np.repeat(2 * self.evolving.train.gains / counts, counts)
        return logs + (self.log_z - logs.sum()) / len(logs)  # the rest is the same for any draw

    @property
    def truncation_error(self) -> float:
        return self._reading.truncation_error

    def to_dense(self) -> Array:
        self.reader.require_whole_state()
        needed = self.reader.vector_memory(self.evolving.train.largest_bond)
        require_memory(needed, f"A vector for {self.solver.system.sites} sites", "Use to_mps().")
        vector = self.reader.vector(self.finished())
        return vector / np.linalg.norm(vector)

    def to_mps(self) -> "MatrixProductState":
        self.reader.require_whole_state()
        layout = self.reader.layout
        if layout.kind == "folded":
            return vector_as_mps(self.to_dense(), layout.sites, layout.dimension)
        train = self.finished().dense()
        tensors = [
            tensor
            for cell, block in zip(layout.cells, train.tensors, strict=True)
            for tensor in split_exactly(block, [layout.dimension] * len(cell))
        ]
        if self.reader.reads_whole_ring:
            tensors[0] = tensors[0] / np.linalg.norm(self.reader.vector(train))
        elif layout.kind == "loop":
            tensors[0] = tensors[0] / math.sqrt(closed_squared_norm(train))
        return as_quimb_mps(tensors, cyclic=layout.kind == "loop")

    def entanglement(self) -> Array:
        dimension = self.reader.layout.dimension
        if self.reader.layout.kind != "open":  # a stretch of a ring has two cuts
            return np.array(entropies_within(self.to_dense().reshape(1, -1, 1), dimension)[:-1])
        train, found = self.finished().dense(), []
        for bond, tensor in zip(train.bonds, train.tensors, strict=True):
            weighted = bond.weighted(tensor.reshape(-1, tensor.shape[2]))
            found += entropies_within(weighted.reshape(-1, *tensor.shape[1:]), dimension)
        return np.array(found[:-1])

    def as_start(self) -> OwnState:
        if self.reader.layout.kind == "folded":
            return OwnState.of([self.to_dense().reshape(1, -1, 1)])
        self.reader.require_whole_state()
        return OwnState.of(self.finished().dense().tensors)

    def packed(self) -> Arrays:
        known = {} if self._prepared_log_z is None else {"log_z": np.array(self._prepared_log_z)}
        known |= {"noise": np.array(self._noise[1])} if self._noise else {}
        return self.evolving.packed() | {"time": np.array(self.time)} | known

    def cooled(self, fields: Array) -> Self:
        return self.remembered(
            fields.tobytes(), lambda: self._holding(self.tebd.cooled(self._with_its_norm(), fields))
        )

    def quickly_cooled(self, fields: Array) -> Self:
        return self.remembered(
            ("quickly", fields.tobytes()),
            lambda: self._holding(self.tebd.quickly_cooled(self._with_its_norm(), fields)),
        )

    def kicked(self, index: int, strength: float) -> Self:
        return self.remembered(
            (index, strength),
            lambda: self._holding(self.tebd.kicked(self._with_its_norm(), index, strength)),
        )

    def rotated(self, weights: Array) -> Self:
        return self._holding(self.tebd.rotated(self.finished(), weights), self.log_z)

    def _holding(self, train: Train, log_z: float | None = None) -> Self:
        return self._moved(Evolving(train, 0.0, self.evolving.time), self.time, log_z)

    def _moved(self, evolving: Evolving, time: float, log_z: float | None) -> Self:
        return type(self)(self.solver, self.tebd, self.reader, evolving, time, log_z, self._noise)

    def _with_its_norm(self) -> Train:
        train = self.finished()
        if self._prepared_log_z is not None:
            whole = self.reader.reads_whole_ring
            log_z = self._reading.log_z if whole else 2 * train.log_scale
            train.log_scale += (self._prepared_log_z - log_z) / 2
            train.gains = self.evolving.train.gains.copy()
        return train

    def applied(self, operator: LocalOperator) -> Self:
        own = self._with_its_norm()
        changed = sources.applied(self.reader, dense := own.dense(), operator)
        return self._holding(changed if dense is own else self.tebd.in_blocks(changed))

    def transitions(self, ket: Self, operators: Sequence[LocalOperator], odd: bool) -> Array:
        trains = self.finished().dense(), ket.finished().dense()
        return sources.transitions(self.reader, *trains, operators, odd)

    def log_overlap(self, ket: Self) -> complex:
        if self.reader.reads_whole_ring:
            return complex(np.log(np.vdot(self.to_dense(), ket.to_dense())))
        with blas_threads(1):
            return log_overlap(self.finished().dense(), ket.finished().dense())

    def advanced(self, time: float) -> Self:
        if self._noise:
            evolving = self._noise[0].evolved(self.tebd, self.evolving, time, self._noise[1])
        else:
            evolving = self.tebd.evolved(self.evolving, time)
        return self._moved(evolving, self.time + time, self.log_z)

    def expectations(self, operators: Sequence[LocalOperator]) -> Array:
        return self.reader.measure(self.finished(), operators)[0]

    @property
    def profiles(self) -> Array:
        return self._reading.profiles

    @cached_property
    def _reading(self) -> _Reading:
        solver, train = self.solver, self.finished()
        values, norm = self.reader.measure(train, solver.conserved.measured)
        log_z = 2 * (train.log_scale + math.log(norm))
        wrapped = self.reader.wrapped(train)
        error = self.reader.error_estimate(train, wrapped)
        return _Reading(solver.conserved.shaped(values), log_z, error, wrapped)

    @property
    def fills_bond(self) -> bool:
        most = self.tebd.method.max_bond
        return self.evolving.train.largest_bond >= most and not self.tebd.layout.is_exact(most)

    def reading(self, view: View) -> Reading:
        """Closing the loop would cost the fifth power of the bond, so the wrap is only sized."""
        conserved = self.solver.conserved

        def most(operators: Sequence[LocalOperator]) -> Array:
            return self._reading.wrapped * sizes_of([[operator] for operator in operators])

        return Reading(
            lambda: self.profiles + conserved.shaped(most(conserved.measured)),
            lambda operators: self.expectations(operators) + most(operators),
            lambda: self.log_z + self._reading.wrapped,
        )

    def finished(self) -> Train:
        """The train at this very time, in exact canonical form."""
        return self.remembered("finished", self._finish).copy()

    def _finish(self) -> Train:
        train = self.tebd.settled(self.evolving)
        if self.evolving.owed:
            with blas_threads(1):
                restore(train)
        return train
