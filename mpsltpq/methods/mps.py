"""lTPQ states as matrix product states."""

import copy
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, ClassVar, NamedTuple, Self

import autoray as ar
import numpy as np

from ..arrays import Array, Arrays
from ..checks import one_of, whole_number
from ..errors import InputError
from ..model.chain import Chain
from ..model.exchange import reordered_vector
from ..model.local import LocalOperator, expectations
from ..tensor.canonical import restore, wrap_around
from ..tensor.linalg import dagger
from ..tensor.overlap import log_overlap
from ..tensor.random_trains import random_train
from ..tensor.threads import blas_threads
from ..tensor.train import Train, as_vector, joined, split_exactly
from ..tensor.truncation import Truncation
from .base import PureState, Solver
from .memory import require_memory
from .tebd import Evolving, Tebd, TrainMethod, layout_for, train_memory
from .time_step import time_step
from .vectors import as_quimb_mps, vector_as_mps, vector_expectations

if TYPE_CHECKING:
    from quimb.tensor import MatrixProductState

# A loop with no more states than this is contracted whole, so that nothing that wraps is lost.
_LARGEST_WHOLE_RING = 2**22
_SHORT_RING = 48
# Weights below this are rounding in single precision, and would only fill the bond.
_SINGLE_CUTOFF = 1e-12
# Fitted from above to same-state comparisons: `validation/trust.py` checks them on seven chains.
_INTERFERENCE, _LOOP_INTERFERENCE = 0.05, 48


@dataclass(frozen=True, kw_only=True, repr=False)
class MPS(TrainMethod):
    """lTPQ matrix product states: any length, until entanglement outgrows `max_bond`.

    Args:
        max_bond: The largest bond dimension. The trusted time grows with it, and the cost grows
            with its cube.
        cutoff: The relative weight that a bond may drop even when it has room.
        order: The order of the Trotter splitting, 2 or 4.
        dt: The longest Trotter step. By default it follows the size of h(n).
        initial_bond: The bond dimension of the random state. A larger one is less noisy, but
            fills `max_bond` sooner. The default is `max_bond` / 16, and at least 2.
        tolerance: The `truncation_error` at which trust ends, relative to the size of h(n).
        precision: "single" holds the tensors in complex64 during real time, which is faster at
            large bonds. Cooling, measuring, norms and weights stay in double.

    >>> MPS(max_bond=128)
    MPS(max_bond=128)
    """

    _name: ClassVar[str] = "mps"

    initial_bond: int | None = None
    precision: str = "double"

    def __post_init__(self) -> None:
        super().__post_init__()
        one_of("precision", self.precision, ("double", "single"))
        if self.precision == "single" and self.cutoff < _SINGLE_CUTOFF:
            raise InputError(
                f"Single precision cannot resolve cutoff={self.cutoff:g}. Give at least "
                f"{_SINGLE_CUTOFF:g}, or use double precision."
            )
        if self.initial_bond is not None:
            name = f"With max_bond={self.max_bond}, initial_bond"
            self._set(initial_bond=whole_number(name, self.initial_bond, 1, self.max_bond))

    def _comparable(self, smallest_bond: int) -> Self:
        default = min(self._default_initial_bond, max(1, int(smallest_bond)))
        return replace(self, initial_bond=self.initial_bond or default)

    @property
    def _default_initial_bond(self) -> int:
        return max(2, self.max_bond // 16)

    def _solver(self, chain: Chain) -> "MPSSolver":
        return MPSSolver(self, chain)


class MPSSolver(Solver):
    paired_by_default = True

    def __init__(self, method: MPS, chain: Chain) -> None:
        super().__init__(chain, method.tolerance)
        dimension, max_bond = self.energy.dimension, method.max_bond
        self.layout = layout = layout_for(self.energy, 1, max_bond)
        self.layout_name = layout.kind
        self.memory = train_memory(layout, max_bond, sides=1)
        # A closed loop is a ring of spins: a ring of fermions differs by a sign on one bond.
        self.closes = layout.kind == "loop" and not self.energy.site.is_fermionic
        self.reads_whole_ring = layout.kind == "folded" or (
            self.closes and dimension**chain.sites <= _LARGEST_WHOLE_RING
        )
        useful_bond = max(layout.bond_dimensions(max_bond))
        self.initial_bond = method.initial_bond or min(useful_bond, method._default_initial_bond)
        if self.reads_whole_ring:
            self.memory += self.vector_memory(
                max_bond if layout.kind == "loop" else self.initial_bond
            )
            what = f"max_bond={max_bond} on a ring of {chain.sites}"
            require_memory(self.memory, what, "Lower max_bond or initial_bond.")
        self.advice = "Raise max_bond or lower initial_bond to go further, or use Ensemble."
        if layout.kind == "loop" and not self.reads_whole_ring and chain.sites < _SHORT_RING:
            self.advice += " A cold ring this short also loses trust to correlations that wrap it."
        self.step = dt = time_step(self.energy, method.dt, method.order, method.tolerance)
        self.method = replace(method, dt=dt, initial_bond=self.initial_bond)
        truncation = Truncation(max_bond, method.cutoff, diagonal_weights=True)
        single = method.precision == "single"
        self.tebd = Tebd(self.conserved, layout, method, dt, np.asarray, 1, truncation, single)

    def vector_memory(self, closing_bond: int) -> int:
        """Bytes to contract a train into a vector, from its two halves."""
        sites, dimension = self.energy.sites, self.energy.dimension
        return 16 * (3 * dimension**sites + 3 * closing_bond**2 * dimension ** (sites // 2 + 1))

    def error_estimate(self, train: Train) -> float:
        """The largest error in a site's energy, from what the worst bond has lost.

        Lost weight shifts energies in proportion, and its amplitude adds a random part. That part
        is larger on a short loop, whose truncation is blind to what wraps round the ring.
        """
        size, leak = self.energy.size, float(train.leak.max())
        interference, wrapped = _INTERFERENCE, 0.0
        if self.layout.kind == "loop":
            interference += _LOOP_INTERFERENCE * self.layout.dimension ** (-self.layout.sites / 2)
            if not self.reads_whole_ring:
                with blas_threads(1):
                    wrapped = size * wrap_around(train)
        return leak + interference * math.sqrt(leak * size) + wrapped

    def require_whole_state(self) -> None:
        if self.layout.kind == "loop" and not self.closes:
            raise InputError(
                "A ring of fermions that max_bond cannot hold exactly stands for an infinite "
                "chain, and has no state of its own. Raise max_bond, or leave the chain open."
            )

    def for_same_state(self) -> "MPSSolver":
        self.require_whole_state()
        solver = copy.copy(self)
        solver.reads_whole_ring = self.chain.cyclic
        return solver

    def start(self, rng: np.random.Generator) -> "MPSState":
        with blas_threads(1):
            return MPSState(self, Evolving(random_train(self.layout, self.initial_bond, rng)))

    def unpacked(self, arrays: Arrays) -> "MPSState":
        log_z = float(arrays["log_z"]) if "log_z" in arrays else None
        return MPSState(self, Evolving.unpacked(arrays), float(arrays["time"]), log_z)

    def seconds_to_evolve(self, time: float) -> float:
        return self.tebd.seconds_to_evolve(time)


class _Reading(NamedTuple):
    """What one pass over the finished train gives."""

    profiles: Array
    log_z: float
    truncation_error: float


class MPSState(PureState):
    _solver: MPSSolver

    def __init__(
        self, solver: MPSSolver, evolving: Evolving, time: float = 0.0, log_z: float | None = None
    ) -> None:
        super().__init__(solver, time)
        self._evolving, self._prepared_log_z = evolving, log_z

    @property
    def log_z(self) -> float:
        # Real time keeps the norm. What truncation loses of it must not change a sample's weight.
        return self._reading.log_z if self._prepared_log_z is None else self._prepared_log_z

    @property
    def truncation_error(self) -> float:
        return self._reading.truncation_error

    def to_dense(self) -> Array:
        solver = self._solver
        solver.require_whole_state()
        needed = solver.vector_memory(self._evolving.train.largest_bond)
        require_memory(needed, f"A vector for {solver.chain.sites} sites", "Use to_mps().")
        vector = self._vector(self._finished())
        return vector / np.linalg.norm(vector)

    def to_mps(self) -> "MatrixProductState":
        self._solver.require_whole_state()
        layout = self._solver.layout
        if layout.kind == "folded":
            return vector_as_mps(self.to_dense(), layout.sites, layout.dimension)
        train = self._finished()
        tensors = [
            tensor
            for cell, block in zip(layout.cells, train.tensors, strict=True)
            for tensor in split_exactly(block, [layout.dimension] * len(cell))
        ]
        if self._solver.reads_whole_ring:
            tensors[0] = tensors[0] / np.linalg.norm(self._vector(train))
        return as_quimb_mps(tensors, cyclic=layout.kind == "loop")

    def _packed(self) -> Arrays:
        known = {} if self._prepared_log_z is None else {"log_z": np.array(self._prepared_log_z)}
        return self._evolving.packed() | {"time": np.array(self._time)} | known

    def _cooled(self, fields: Array) -> Self:
        return self._holding(self._solver.tebd.cooled(self._with_its_norm(), fields))

    def _kicked(self, index: int, strength: float) -> Self:
        return self._holding(self._solver.tebd.kicked(self._with_its_norm(), index, strength))

    def _rotated(self, weights: Array) -> Self:
        return self._holding(self._solver.tebd.rotated(self._finished(), weights), self.log_z)

    def _holding(self, train: Train, log_z: float | None = None) -> Self:
        return type(self)(self._solver, Evolving(train), self._time, log_z)

    def _with_its_norm(self) -> Train:
        train = self._finished()
        if self._prepared_log_z is not None:
            train.log_scale += (self._prepared_log_z - self._reading.log_z) / 2
        return train

    def _log_overlap(self, ket: Self) -> complex:
        if self._solver.reads_whole_ring:
            return complex(np.log(np.vdot(self.to_dense(), ket.to_dense())))
        with blas_threads(1):
            return log_overlap(self._finished(), ket._finished())

    def _evolved(self, time: float) -> Self:
        evolving = self._solver.tebd.evolved(self._evolving, time)
        return type(self)(self._solver, evolving, self._time + time, self.log_z)

    def _expectations(self, operators: Sequence[LocalOperator]) -> Array:
        return self._measure(self._finished(), operators)[0]

    @property
    def _profiles(self) -> Array:
        return self._reading.profiles

    @cached_property
    def _reading(self) -> _Reading:
        solver, train = self._solver, self._finished()
        values, norm = self._measure(train, solver.conserved.measured)
        log_z = 2 * (train.log_scale + math.log(norm))
        return _Reading(solver.conserved.shaped(values), log_z, solver.error_estimate(train))

    def _finished(self) -> Train:
        """The train at this very time, in exact canonical form."""
        train = self._solver.tebd.settled(self._evolving)
        if self._evolving.owed:
            with blas_threads(1):
                restore(train)
        return train

    def _vector(self, train: Train) -> Array:
        axes = np.argsort(self._solver.layout.order).tolist()
        return reordered_vector(as_vector(train.tensors), axes, self._solver.energy.site)

    def _measure(self, train: Train, operators: Sequence[LocalOperator]) -> tuple[Array, float]:
        """The expectations, and the norm of the train's tensors."""
        layout = self._solver.layout
        dimension = layout.dimension
        if self._solver.reads_whole_ring:
            vector = self._vector(train)
            values = vector_expectations(vector, operators, layout.sites, self._solver.energy.site)
            return values, float(np.linalg.norm(vector))

        def reduced(start: int, stop: int) -> Array:
            cells, before, _ = layout.covering(start, stop)
            first, *rest = (train.tensors[i] for i in cells)
            weighted = train.bonds[cells[0]].weighted(first.reshape(-1, first.shape[2]))
            theta = joined([weighted.reshape(-1, *first.shape[1:]), *rest])
            size = dimension ** (stop - start)
            legs = theta.reshape(len(theta) * dimension**before, size, -1)
            rows = ar.do("transpose", legs, (1, 0, 2)).reshape(size, -1)
            return rows @ dagger(rows)

        with blas_threads(1):
            return expectations(operators, reduced, dimension, width=1), 1.0
