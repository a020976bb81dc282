"""Dense vectors, cooled and evolved by series in H."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Self

import numpy as np

from ...arrays import Array, Arrays, QuimbMPS
from ...checks import one_of, positive_number
from ...errors import InputError
from ...model.local import LocalOperator
from ...model.protocols.dynamics import OwnState
from ...model.system import System
from ...model.wide import WideOperator, summed_wide, with_wide
from ...tensor.random_trains import complex_normal
from ...tensor.threads import flop_rate
from ...tensor.train import entropies_within
from .. import vectors
from ..interface import (
    DEFAULT_TOLERANCE,
    Method,
    PureState,
    Purpose,
    Resolution,
    Solver,
    SolverState,
    store,
)
from ..memory import require_memory
from ..time_step import step_for_system
from .block_operator import BlockOperator
from .long_range import PairOperator, exponential_applied, member_values, wide_applied
from .propagators import chebyshev_cool, chebyshev_evolve, runge_kutta_evolve, taylor_cool
from .trajectories import MOST_TERMS, Luck, Trajectories

_VECTORS_IN_MEMORY = 6
# Times the size of h(n): the paper's 0.01 for its chain.
_RUNGE_KUTTA_STEP = 0.0045
# Times the bound on the spectrum of H. Past this, Runge–Kutta visibly damps high energies.
_LONGEST_RUNGE_KUTTA_STEP = 0.3
# Times the sum of the sizes of h(n). Each series has a tail, so shorter stages would waste time.
_STAGE = 400
# What one site costs an amplitude when H is applied, with the wait for memory.
_FLOPS_PER_SITE = 60
# Up to this length, building an operator takes about as long as using it.
_SHORT_VECTOR, _KEPT_OPERATORS = 2**13, 32


@dataclass(frozen=True, kw_only=True, repr=False)
class Dense(Method):
    """Dense state vectors: exact at any time, for up to about 26 spins.

    Args:
        recipe: "chebyshev" is accurate to rounding. "paper" cools by Taylor series and evolves
            by Runge–Kutta, as arXiv:2106.12777 does. It is far slower, and serves as a check.
        dt: The Runge–Kutta step of the "paper" recipe, or under a drive the time between the
            readings from which the work is summed. By default it follows the couplings.
    """

    recipe: str = "chebyshev"
    dt: float | None = None

    def __post_init__(self) -> None:
        one_of("recipe", self.recipe, ("chebyshev", "paper"))
        if self.dt is not None:
            store(self, dt=positive_number("dt", self.dt))


class DenseSolver(Solver):
    method: Dense
    layout_name = "dense"

    def __init__(self, method: Dense, system: System, purpose: Purpose = Purpose.DYNAMICS) -> None:
        super().__init__(system, purpose, DEFAULT_TOLERANCE)
        self.length = self.energy.dimension**system.sites
        held = _VECTORS_IN_MEMORY + MOST_TERMS * (not self.dynamics.is_closed)
        self.memory = held * 16 * self.length
        if self.dynamics.start:
            vectors.require_pure(self.dynamics.start)
        require_memory(self.memory, f"Dense on {system.sites} sites", "Use MPS or Ensemble.")
        self.method, self.step = method, float(_STAGE / self.energy.site_sizes.sum())
        self.step = 1.0 if system.cycle else self.step
        self._operators: dict[bytes, BlockOperator] = {}
        self.resolution = Resolution(0.0)
        if method.recipe == "paper":
            if system.cycle or not self.dynamics.is_closed:
                raise InputError("The paper's recipe has no drive, baths or circuit. Use Dense().")
            safe = float(_RUNGE_KUTTA_STEP / self.energy.site_sizes.max())
            dt = method.dt or safe
            self.method, self.resolution = replace(method, dt=dt), Resolution(dt)
            if dt * self.hamiltonian.radius > _LONGEST_RUNGE_KUTTA_STEP:
                self.doubt = f"dt={dt:g} is too long for these couplings. dt={safe:.2g} is safe."
        elif self.dynamics.drive:
            usual = step_for_system(system, None, 4, DEFAULT_TOLERANCE)[0]
            self.method = replace(method, dt=method.dt or usual / 2)
        elif method.dt:
            raise InputError("Dense takes dt only with recipe='paper', or a drive. Leave dt out.")

    def operator(self, weights: Array, prepares: bool = False) -> BlockOperator:
        """K for these fields. Every sample asks for the same few, so short chains keep them."""
        before = self.dynamics.before if prepares else None
        key = weights.tobytes() + bytes(before is not None)
        if (found := self._operators.get(key)) is None:
            own, site = before or self.conserved, self.energy.site
            beta, terms = np.atleast_2d(weights)[0], own.energy.pairs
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
        return Trajectories(self.system, self.hamiltonian)

    def start(self, rng: np.random.Generator) -> "DenseState":
        own = self.dynamics.start
        vector = (
            vectors.whole_vector(vectors.tensors_of(own))
            if own
            else complex_normal((self.length,), rng)
        )
        norm = np.linalg.norm(vector)
        luck = None if self.dynamics.is_closed else Luck.drawn(int(rng.integers(2**63)))
        return DenseState(self, vector / norm, 0.0 if own else 2 * float(np.log(norm)), 0.0, luck)

    def unpacked(self, arrays: Arrays) -> "DenseState":
        log_z, time, luck = float(arrays["log_z"]), float(arrays["time"]), None
        if "luck" in arrays:
            luck = Luck(int(arrays["luck"][0]), int(arrays["luck"][1]), float(arrays["left"]))
        return DenseState(self, arrays["vector"], log_z, time, luck)

    def seconds_to_evolve(self, time: float) -> float:
        rate = 4 / self.resolution.dt if self.resolution.dt else 2 * self.hamiltonian.radius
        rate = 2 * len(self.system.cycle.layers) if self.system.cycle else rate
        rate = rate if self.dynamics.is_closed else 30 * self.trajectories.bound
        each = _FLOPS_PER_SITE * self.length / flop_rate() + 2e-6
        terms = self.system.sites * (1 + self.system.sites / 4 * bool(self.energy.pairs))
        return rate * time * terms * each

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
        luck: Luck | None = None,
    ) -> None:
        super().__init__(solver, time)
        self._vector, self._log_z, self._luck = vector, log_z, luck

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
        own |= {"luck": self._luck[:2], "left": self._luck.left} if self._luck else {}
        return {"vector": self._vector} | {name: np.array(value) for name, value in own.items()}

    def cooled(self, fields: Array) -> Self:
        return self._damped(self.solver.operator(fields, prepares=True))

    def kicked(self, index: int, strength: float) -> Self:
        energy = self.solver.energy
        if wide := summed_wide(self.solver.conserved.total_current(index)):
            vector = exponential_applied(wide.scaled(strength / 2), self._vector)
            return self._holding(vector)
        currents = [
            current.scaled(-strength) for current in self.solver.conserved.total_current(index)
        ]
        return self._damped(BlockOperator(currents, energy.sites, energy.site))

    def _damped(self, generator: BlockOperator) -> Self:
        cool = taylor_cool if self.solver.method.recipe == "paper" else chebyshev_cool
        vector, log_norm = cool(generator, self._vector)
        return type(self)(self.solver, vector, self._log_z + 2 * log_norm, self.time, self._luck)

    def advanced(self, time: float) -> Self:
        end, luck, system = self.time + time, self._luck, self.solver.system
        tilt = [LocalOperator(n, 1, matrix) for n, matrix in enumerate(system.dynamics.tilt)]
        vector = self._after(
            [replace(t, matrix=np.linalg.inv(t.matrix)) for t in tilt], self._vector
        )
        if luck:
            vector, luck = self.solver.trajectories.evolved(vector, self.time, end, luck)
        elif system.cycle:
            gates = [gate for layer in system.cycle.in_order(time < 0) for gate in layer]
            vector = self._after(gates * round(abs(time)), vector)
        else:
            vector = self._propagated(self.solver.hamiltonian, time, vector)
        if not tilt:
            return type(self)(self.solver, vector, self._log_z, end, luck)
        norm = float(np.linalg.norm(vector := self._after(tilt, vector)))
        return type(self)(self.solver, vector / norm, self._log_z + 2 * np.log(norm), end)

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
        if isinstance(operator, WideOperator):
            return self._holding(wide_applied(operator, self._vector))
        return self._holding(
            vectors.vector_applied(self._vector, operator, energy.sites, energy.site)
        )

    def _holding(self, vector: Array) -> Self:
        norm = float(np.linalg.norm(vector))
        return type(self)(self.solver, vector / norm, self._log_z + 2 * np.log(norm), self.time)

    def transitions(self, ket: Self, operators: Sequence[LocalOperator], odd: bool) -> Array:
        energy = self.solver.energy
        both = self._vector, ket._vector
        local = partial(vectors.vector_transitions, *both, sites=energy.sites, site=energy.site)
        return with_wide(operators, local, partial(member_values, *both))

    def log_overlap(self, ket: Self) -> complex:
        return complex(np.log(np.vdot(self._vector, ket._vector)))

    def expectations(self, operators: Sequence[LocalOperator]) -> Array:
        energy = self.solver.energy
        vector = self._vector
        local = partial(vectors.vector_expectations, vector, sites=energy.sites, site=energy.site)
        return with_wide(operators, local, partial(member_values, vector, vector))
