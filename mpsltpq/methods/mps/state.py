"""One lTPQ state as an MPS."""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import Self

import numpy as np

from ...arrays import Array, Arrays, QuimbMPS
from ...model.energy import sizes_of
from ...model.local import LocalOperator
from ...model.long_range import LongRangeOperator
from ...model.protocols.dynamics import OwnState
from ...tensor.matrix_product import MatrixProduct, entropies_within, split_exactly
from ...tensor.overlap import closed_squared_norm, log_overlap
from ...tensor.sitewise import Amplitudes
from ...tensor.threads import blas_threads
from ..interface import PureState
from ..memory import require_memory
from ..pair_means import from_ordered
from ..tensor_solver import Evolving, TensorSolver, TensorState
from ..vectors import as_quimb_mps, by_site, vector_as_mps, vector_pair_means
from . import representation
from .jumps import Jumps


class MPSState(TensorState, PureState):
    def __init__(
        self,
        solver: TensorSolver,
        evolving: Evolving,
        time: float = 0.0,
        log_z: float | None = None,
        noise: tuple[Jumps, int] | None = None,
    ) -> None:
        super().__init__(solver, evolving, time)
        self._prepared_log_z = log_z
        self._noise = noise  # with the seed of this sample's jumps

    @property
    def log_z(self) -> float:
        # Real time keeps the norm. What truncation loses of it must not change a sample's weight.
        own = self._reading[1] if self._prepared_log_z is None else self._prepared_log_z
        return own + self.wrapped if self.is_ring else own

    @property
    def site_log_z(self) -> Array:
        counts = [len(cell) for cell in self.solver.layout.cells]
        logs = np.repeat(2 * self.evolving.mps.local_log_norms / counts, counts)
        return logs + (self.log_z - logs.sum()) / len(logs)  # the rest is the same for any draw

    def to_dense(self) -> Array:
        representation.require_whole_state(self.solver)
        needed = representation.vector_memory(self.solver.energy, self.evolving.mps.largest_bond)
        require_memory(needed, f"A vector for {self.solver.system.sites} sites", "Use to_mps().")
        vector = representation.state_vector(self.solver, self.finished())
        return vector / np.linalg.norm(vector)

    def to_mps(self) -> QuimbMPS:
        representation.require_whole_state(self.solver)
        layout = self.solver.layout
        if layout.kind == "folded":
            return vector_as_mps(self.to_dense(), layout.sites, layout.dimension)
        mps = self.finished().dense()
        tensors = [
            tensor
            for cell, block in zip(layout.cells, mps.tensors, strict=True)
            for tensor in split_exactly(block, [layout.dimension] * len(cell))
        ]
        if representation.reads_whole_ring(self.solver):
            tensors[0] = tensors[0] / np.linalg.norm(representation.state_vector(self.solver, mps))
        elif layout.kind == "loop":
            tensors[0] = tensors[0] / math.sqrt(closed_squared_norm(mps))
        return as_quimb_mps(tensors, cyclic=layout.kind == "loop")

    def entanglement(self) -> Array:
        dimension = self.solver.layout.dimension
        if self.solver.layout.kind != "open":  # a stretch of a ring has two cuts
            return np.array(entropies_within(self.to_dense().reshape(1, -1, 1), dimension)[:-1])
        mps, found = self.finished().dense(), []
        for bond, tensor in zip(mps.bonds, mps.tensors, strict=True):
            weighted = bond.weighted(tensor.reshape(-1, tensor.shape[2]))
            found += entropies_within(weighted.reshape(-1, *tensor.shape[1:]), dimension)
        return np.array(found[:-1])

    def as_start(self) -> OwnState:
        if self.solver.layout.kind == "folded":
            return OwnState.of([self.to_dense().reshape(1, -1, 1)])
        representation.require_whole_state(self.solver)
        return OwnState.of(self.finished().dense().tensors)

    def packed(self) -> Arrays:
        known = {} if self._prepared_log_z is None else {"log_z": np.array(self._prepared_log_z)}
        known |= {"noise": np.array(self._noise[1])} if self._noise else {}
        return self.evolving.packed() | {"time": np.array(self.time)} | known

    def rotated(self, weights: Array) -> Self:
        return self.holding(self.solver.stepper.rotated(self.finished(), weights), self.log_z)

    def holding(self, mps: MatrixProduct, log_z: float | None = None) -> Self:
        return self._moved(Evolving(mps, 0.0, self.evolving.time), self.time, log_z)

    def _moved(self, evolving: Evolving, time: float, log_z: float | None) -> Self:
        return type(self)(self.solver, evolving, time, log_z, self._noise)

    def to_change(self) -> MatrixProduct:
        mps = self.finished()
        if self._prepared_log_z is not None:
            whole = representation.reads_whole_ring(self.solver)
            log_z = self._reading[1] if whole else 2 * mps.log_scale
            mps.log_scale += (self._prepared_log_z - log_z) / 2
            mps.local_log_norms = self.evolving.mps.local_log_norms.copy()
        return mps

    def applied(self, operator: LocalOperator) -> Self:
        if isinstance(operator, LongRangeOperator):
            return self.holding(representation.applied(self.solver, self.to_change(), operator))
        own, square = self.to_change(), operator.matrix.conj().T @ operator.matrix
        weight = self.expectations([replace(operator, matrix=square)])[0].real
        if weight < 1e-14 * np.abs(square).max():  # it has a definite charge, and is annihilated
            return self.holding(own, -math.inf)
        changed = representation.applied(self.solver, dense := own.dense(), operator)
        return self.holding(changed if dense is own else self.solver.in_blocks(changed))

    def transitions(self, ket: Self, operators: Sequence[LocalOperator], odd: bool) -> Array:
        states = self.finished().dense(), ket.finished().dense()
        return representation.transitions(self.solver, *states, operators, odd)

    def log_overlap(self, ket: Self) -> complex:
        if representation.reads_whole_ring(self.solver):
            return complex(np.log(np.vdot(self.to_dense(), ket.to_dense())))
        with blas_threads(1):
            return log_overlap(self.finished().dense(), ket.finished().dense())

    def evolved(self, time: float) -> Self:
        if not time:
            return self
        if self._noise:
            jumps, seed = self._noise
            [evolving] = jumps.evolved(self.solver, [self.evolving], time, seed)
        else:
            evolving = self.solver.stepper.evolved(self.evolving, time)
        return self._moved(
            evolving, self.time + time, None if self.solver.dynamics.counting_field else self.log_z
        )

    def evolved_beside(self, others: Sequence[Self], time: float) -> tuple[Self, ...]:
        if not self._noise:
            return super().evolved_beside(others, time)
        (jumps, seed), before = self._noise, (self, *others)
        later = jumps.evolved(self.solver, [each.evolving for each in before], time, seed)
        found = [self._moved(each, self.time + time, None) for each in later]
        gains = [
            new._uncut_log_z - old._uncut_log_z for new, old in zip(found, before, strict=True)
        ]
        for new, old, gain in zip(found, before, gains, strict=True):
            new._prepared_log_z = old.log_z + gain - gains[0]
        return tuple(found)

    @property
    def _uncut_log_z(self) -> float:
        """That of its tensors, with what truncation has taken from it put back."""
        return self._reading[1] + self.evolving.mps.discarded.sum()

    def after(self, operators: Sequence[LocalOperator]) -> Self:
        mps = representation.on_single_sites(self.solver, self.to_change(), operators)
        self.solver.canonicalise(mps)
        return self.holding(mps)

    def expectations(self, operators: Sequence[LocalOperator]) -> Array:
        values, _ = representation.measure(self.solver, self._finished_on_device(), operators)
        return self._closed(values, operators)

    def pair_means(
        self, firsts: Sequence[LocalOperator], seconds: Sequence[LocalOperator]
    ) -> Array:
        solver, site = self.solver, self.solver.energy.site
        if representation.reads_whole_ring(solver):
            return vector_pair_means(self.to_dense(), firsts, seconds, site)
        amplitudes = self._sitewise()

        def ordered(a: Array, b: Array, odd: bool) -> Array:
            string = np.diag(site.parity(1)) if odd else amplitudes.identity
            return amplitudes.ordered_means(a @ string, b, string, solver.layout.kind == "loop")

        with blas_threads(1):
            return from_ordered(ordered, self, firsts, seconds)

    def shots(self, count: int, rng: np.random.Generator) -> Array:
        if self.solver.layout.kind != "open":
            return super().shots(count, rng)
        return self._sitewise().shots(count, rng)

    def _sitewise(self) -> Amplitudes:
        mps = self.finished().dense()
        tensors = by_site(mps.tensors, self.solver.layout.dimension, is_open=False)
        return Amplitudes(tensors, mps.bonds[0].weighted(np.eye(len(tensors[0]))))

    @property
    def profiles(self) -> Array:
        return self.solver.shaped(self._closed(self._reading[0], self.solver.measured))

    def _closed(self, values: Array, operators: Sequence[LocalOperator]) -> Array:
        """Closing a loop costs the fifth power of the bond. So add the most that it could add."""
        if not self.is_ring:
            return values
        return values + self.wrapped * sizes_of([[operator] for operator in operators])

    @cached_property
    def _reading(self) -> tuple[Array, float, float, float]:
        """From one pass over the finished MPS: the profiles, log Z, discard rate and wrap."""
        mps = self._finished_on_device()
        values, norm = representation.measure(self.solver, mps, self.solver.measured)
        log_z = 2 * (mps.log_scale + math.log(norm))
        if self.solver.dynamics.counting_field:
            # Real time then changes the norm, but its cuts must not.
            log_z += mps.discarded.sum()
        wrapped = representation.wrapped(self.solver, mps, is_random=not self.solver.dynamics.start)
        return values, log_z, float(mps.discard_rate.max()), wrapped

    @property
    def discard_rate(self) -> float:
        return self._reading[2]

    @property
    def wrapped(self) -> float:
        return self._reading[3]

    @property
    def fills_bond(self) -> bool:
        is_full = self.evolving.mps.largest_bond >= self.solver.resolution.max_bond
        return is_full and not self.solver.holds_any_state

    def finished(self) -> MatrixProduct:
        """The MPS at this very time, in exact canonical form."""
        return self._finished_on_device().on_host().copy()

    def _finished_on_device(self) -> MatrixProduct:
        return self.remembered("finished", self._finish)

    def _finish(self) -> MatrixProduct:
        mps = self.solver.stepper.settled(self.evolving)
        if self.evolving.pending or (
            self.time and (self.solver.system.cycle or self.solver.decays)
        ):
            self.solver.canonicalise(mps)
        return mps
