"""Dense vectors, cooled and evolved by series in H."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property, partial
from typing import Self

import numpy as np

from ...arrays import Array, Arrays, QuimbMPS
from ...model.local import LocalOperator
from ...model.long_range import LongRangeOperator, summed_long_range, with_long_range
from ...model.protocols.dynamics import OwnState
from ...model.system import System
from ...tensor.matrix_product import entropies_within
from ...tensor.random_states import complex_normal
from ...tensor.threads import FLOP_RATE
from .. import vectors
from ..interface import (
    PureState,
    Purpose,
    Resolution,
    Solver,
    SolverState,
)
from ..memory import require_memory
from ..settings import Dense
from .block_operator import BlockOperator
from .long_range import PairOperator, exponential_applied, long_range_applied, member_values
from .propagators import (
    MOST_TERMS,
    chebyshev_cool,
    chebyshev_evolve,
    runge_kutta_evolve,
    taylor_cool,
)
from .trajectories import JumpThreshold, Trajectories

_VECTORS_IN_MEMORY = 6
# Times the sum of the sizes of h(n). Each series has a tail, so shorter stages would waste time.
_STAGE = 400
# What one site costs an amplitude when H is applied, with the wait for memory.
_FLOPS_PER_SITE = 60
# Up to this length, building an operator takes about as long as using it.
_SHORT_VECTOR, _KEPT_OPERATORS = 2**13, 32


class DenseSolver(Solver):
    method: Dense

    def __init__(
        self, method: Dense, system: System, purpose: Purpose, resolution: Resolution
    ) -> None:
        super().__init__(method, system, purpose, resolution)
        self.length = self.energy.dimension**system.sites
        held = _VECTORS_IN_MEMORY + MOST_TERMS * (not self.dynamics.is_closed)
        self.memory = held * 16 * self.length
        if self.dynamics.start:
            vectors.require_pure(self.dynamics.start)
        require_memory(self.memory, f"Dense on {system.sites} sites", "Leave method out.")
        self.step = 1.0 if system.cycle else float(_STAGE / self.energy.site_sizes.sum())
        self._operators: dict[bytes, BlockOperator] = {}

    def operator(self, weights: Array, prepares: bool = False) -> BlockOperator:
        """K for these fields. Every sample asks for the same few, so short chains keep them."""
        before = self.dynamics.before if prepares else None
        key = weights.tobytes() + bytes(before is not None)
        if (found := self._operators.get(key)) is None:
            own, site = before or self.conserved, self.energy.site
            beta, terms = own.beta(np.atleast_2d(weights)), own.energy.pairs
            pairs = PairOperator(terms, beta, site) if terms else None
            found = BlockOperator(own.weighted(weights), self.system.sites, site, pairs)
            if self.length <= _SHORT_VECTOR and len(self._operators) < _KEPT_OPERATORS:
                self._operators[key] = found
        return found

    @cached_property
    def hamiltonian(self) -> BlockOperator:
        return self.operator(np.ones(self.system.sites))

    @cached_property
    def trajectories(self) -> Trajectories:
        if not self.system.cycle:
            return Trajectories(self.system, self.hamiltonian)
        nothing = LocalOperator(0, 1, np.zeros((self.energy.dimension,) * 2))
        return Trajectories(
            self.system, BlockOperator([nothing], self.system.sites, self.system.site)
        )

    def start(self, rng: np.random.Generator) -> "DenseState":
        own = self.dynamics.start
        vector = (
            vectors.whole_vector(vectors.tensors_of(own))
            if own
            else complex_normal((self.length,), rng)
        )
        norm = np.linalg.norm(vector)
        threshold = (
            None if self.dynamics.is_closed else JumpThreshold.drawn(int(rng.integers(2**63)))
        )
        return DenseState(
            self, vector / norm, 0.0 if own else 2 * float(np.log(norm)), 0.0, threshold
        )

    def unpacked(self, arrays: Arrays) -> "DenseState":
        log_z, time, threshold = float(arrays["log_z"]), float(arrays["time"]), None
        if "luck" in arrays:
            threshold = JumpThreshold(
                int(arrays["luck"][0]), int(arrays["luck"][1]), float(arrays["left"])
            )
        return DenseState(self, arrays["vector"], log_z, time, threshold)

    def seconds_for(self, effort: float, time: float, readings: int) -> float:
        if self.system.cycle:
            rate = 2.0 * len(self.system.cycle.layers) + 20 * bool(self.dynamics.jumps)
        elif not self.dynamics.is_closed:
            rate = 30 * self.trajectories.bound
        else:
            rate = 4 / self.resolution.dt if self.resolution.dt else 2 * self.hamiltonian.radius
        each = _FLOPS_PER_SITE * self.length / FLOP_RATE + 2e-6
        terms = self.system.sites * (1 + self.system.sites / 4 * bool(self.energy.pairs))
        return rate * effort * terms * each

    def copy_of(self, state: SolverState) -> "DenseState":
        """Another method's pure state, as a vector."""
        return DenseState(self, state.to_dense(), state.log_z, state.time)


class DenseState(PureState):
    solver: DenseSolver

    def __init__(
        self,
        solver: DenseSolver,
        vector: Array,
        log_z: float,
        time: float = 0.0,
        threshold: JumpThreshold | None = None,
    ) -> None:
        super().__init__(solver, time)
        self._vector, self._log_z, self._threshold = vector, log_z, threshold

    @property
    def log_z(self) -> float:
        return self._log_z

    def to_dense(self) -> Array:
        return self._vector.copy()

    def to_mps(self) -> QuimbMPS:
        energy = self.solver.energy
        return vectors.vector_as_mps(self._vector, energy.sites, energy.dimension)

    def entanglement(self) -> Array:
        block = self._vector.reshape(1, -1, 1)
        return np.array(entropies_within(block, self.solver.energy.dimension)[:-1])

    def as_start(self) -> OwnState:
        return OwnState.of([self._vector.reshape(1, -1, 1)])

    def packed(self) -> Arrays:
        own: dict = {"log_z": self._log_z, "time": self.time}
        own |= (
            {"luck": self._threshold[:2], "left": self._threshold.left} if self._threshold else {}
        )
        return {"vector": self._vector} | {name: np.array(value) for name, value in own.items()}

    def cooled(self, fields: Array) -> Self:
        return self._damped(self.solver.operator(fields, prepares=True)) if fields.size else self

    def perturbed(self, index: int, strength: float) -> Self:
        energy = self.solver.energy
        if wide := summed_long_range(self.solver.conserved.total_current(index)):
            vector = exponential_applied(wide.scaled(strength / 2), self._vector)
            return self._holding(vector)
        currents = [
            current.scaled(-strength) for current in self.solver.conserved.total_current(index)
        ]
        return self._damped(BlockOperator(currents, energy.sites, energy.site))

    def covariances(self, index: int) -> Array:
        conserved, fields = self.solver.conserved, np.zeros(self.profiles.shape[1:])
        fields[index] = 1
        total, mean = self.solver.operator(fields), self.profiles[0, index].sum()
        centred = total.radius * total.shifted(self._vector) + (total.centre - mean) * self._vector
        ket = type(self)(self.solver, centred, 0.0)
        return conserved.shaped(self.transitions(ket, conserved.measured, odd=False))

    def _damped(self, generator: BlockOperator) -> Self:
        cool = taylor_cool if self.solver.method.recipe == "paper" else chebyshev_cool
        vector, log_norm = cool(generator, self._vector)
        return type(self)(
            self.solver, vector, self._log_z + 2 * log_norm, self.time, self._threshold
        )

    def evolved(self, time: float) -> Self:
        if not time:
            return self
        if self._threshold:
            return self.evolved_beside([], time)[0]
        system = self.solver.system
        field = [LocalOperator(n, 1, t) for n, t in enumerate(system.dynamics.counting_field)]
        vector = self._after(
            [replace(t, matrix=np.linalg.inv(t.matrix)) for t in field], self._vector
        )
        if system.cycle:
            vector = self._after(system.cycle.gates(time), vector)
        else:
            vector = self._propagated(self.solver.hamiltonian, time, vector)
        if field:
            return self._holding(self._after(field, vector), time)
        return type(self)(self.solver, vector, self._log_z, self.time + time)

    def evolved_beside(self, others: Sequence[Self], time: float) -> tuple[Self, ...]:
        if not (threshold := self._threshold):
            return super().evolved_beside(others, time)
        cycle, own = self.solver.system.cycle, [each._vector for each in (self, *others)]
        for start in self.time + np.arange(round(time)) if cycle else [self.time]:
            own = [self._after(cycle.gates(1), vector) for vector in own] if cycle else own
            end = start + (1 if cycle else time)
            own, threshold = self.solver.trajectories.evolved(own, start, end, threshold)
        first = type(self)(self.solver, own[0], self._log_z, self.time + time, threshold)
        return first, *(old._holding(new, time) for old, new in zip(others, own[1:], strict=True))

    def after(self, operators: Sequence[LocalOperator]) -> Self:
        return self._holding(self._after(operators, self._vector))

    def _after(self, gates: Sequence[LocalOperator], vector: Array) -> Array:
        for gate in gates:
            vector = vectors.vector_applied(
                vector, gate, self.solver.system.sites, self.solver.system.site
            )
        return vector

    def rotated(self, weights: Array) -> Self:
        duration = float(np.abs(weights).max())
        if not duration:
            return self
        vector = self._propagated(self.solver.operator(weights / duration), duration, self._vector)
        return type(self)(self.solver, vector, self._log_z, self.time)

    def _propagated(self, generator: BlockOperator, time: float, vector: Array) -> Array:
        if not (dt := self.solver.resolution.dt):
            return chebyshev_evolve(generator, vector, time)
        return runge_kutta_evolve(generator, vector, time, dt)

    def applied(self, operator: LocalOperator) -> Self:
        energy = self.solver.energy
        if isinstance(operator, LongRangeOperator):
            return self._holding(long_range_applied(operator, self._vector))
        return self._holding(
            vectors.vector_applied(self._vector, operator, energy.sites, energy.site)
        )

    def _holding(self, vector: Array, later: float = 0.0) -> Self:
        norm = float(np.linalg.norm(vector))
        log_z = self._log_z + 2 * np.log(norm)
        return type(self)(self.solver, vector / norm, log_z, self.time + later)

    def transitions(self, ket: Self, operators: Sequence[LocalOperator], odd: bool) -> Array:
        energy = self.solver.energy
        both = self._vector, ket._vector
        local = partial(vectors.vector_transitions, *both, sites=energy.sites, site=energy.site)
        return with_long_range(operators, local, partial(member_values, *both))

    def log_overlap(self, ket: Self) -> complex:
        return complex(np.log(np.vdot(self._vector, ket._vector)))

    def expectations(self, operators: Sequence[LocalOperator]) -> Array:
        energy = self.solver.energy
        vector = self._vector
        local = partial(vectors.vector_expectations, vector, sites=energy.sites, site=energy.site)
        return with_long_range(operators, local, partial(member_values, vector, vector))

    def pair_means(
        self, firsts: Sequence[LocalOperator], seconds: Sequence[LocalOperator]
    ) -> Array:
        return vectors.vector_pair_means(self._vector, firsts, seconds, self.solver.energy.site)
