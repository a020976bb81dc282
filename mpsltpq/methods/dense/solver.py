"""Dense vectors, cooled and evolved by series in H."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, Self

import numpy as np

from ...arrays import Array, Arrays
from ...model.local import LocalOperator
from ...model.system import System
from ...tensor.random_trains import complex_normal
from ...tensor.threads import flop_rate
from ...tensor.trotter import coarse_gain
from ..memory import require_memory
from ..protocol import DEFAULT_TOLERANCE, PureState, Purpose, Role, Solver, SolverState
from ..vectors import vector_applied, vector_as_mps, vector_expectations, vector_transitions
from .block_operator import BlockOperator
from .propagators import chebyshev_cool, chebyshev_evolve, runge_kutta_evolve, taylor_cool
from .settings import Dense

if TYPE_CHECKING:
    from quimb.tensor import MatrixProductState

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


class DenseSolver(Solver):
    method: Dense
    layout_name = "dense"

    def __init__(
        self,
        method: Dense,
        system: System,
        purpose: Purpose = Purpose.DYNAMICS,
        role: Role = Role.MAIN,
    ) -> None:
        self.role = role
        super().__init__(system, DEFAULT_TOLERANCE)
        self.length = self.energy.dimension**system.sites
        self.memory = _VECTORS_IN_MEMORY * 16 * self.length
        require_memory(self.memory, f"Dense on {system.sites} sites", "Use MPS or Ensemble.")
        self.method, self.step = method, float(_STAGE / self.energy.site_sizes.sum())
        self._operators: dict[bytes, BlockOperator] = {}
        if method.recipe == "paper":
            safe = float(_RUNGE_KUTTA_STEP / self.energy.site_sizes.max())
            dt = method.dt or safe
            self.method = replace(method, dt=dt)
            if dt * self.hamiltonian.radius > _LONGEST_RUNGE_KUTTA_STEP:
                self.doubt = f"dt={dt:g} is too long for these couplings. dt={safe:.2g} is safe."

    def companions(self) -> list[Solver]:
        if self.method.dt is None:
            return []
        longer = replace(
            self.method, dt=self.method.dt * coarse_gain(self.order) ** (1 / self.order)
        )
        return [DenseSolver(longer, self.system, role=Role.COARSE)]

    def operator(self, weights: Array) -> BlockOperator:
        """K for these fields. Every sample asks for the same few, so short chains keep them."""
        key = weights.tobytes()
        if (found := self._operators.get(key)) is None:
            parts = self.conserved.weighted(weights)
            found = BlockOperator(parts, self.system.sites, self.energy.site)
            if self.length <= _SHORT_VECTOR and len(self._operators) < _KEPT_OPERATORS:
                self._operators[key] = found
        return found

    @cached_property
    def hamiltonian(self) -> BlockOperator:
        return self.operator(np.ones(self.system.sites))

    def start(self, rng: np.random.Generator) -> "DenseState":
        vector = complex_normal((self.length,), rng)
        norm = np.linalg.norm(vector)
        return DenseState(self, vector / norm, 2 * float(np.log(norm)))

    def unpacked(self, arrays: Arrays) -> "DenseState":
        return DenseState(self, arrays["vector"], float(arrays["log_z"]), float(arrays["time"]))

    def seconds_to_evolve(self, time: float) -> float:
        rate = 4 / self.method.dt if self.method.dt else 2 * self.hamiltonian.radius
        each = _FLOPS_PER_SITE * self.length / flop_rate() + 2e-6
        return rate * time * self.system.sites * each

    def copy_of(self, state: SolverState) -> "DenseState":
        """Another method's pure state, as a vector."""
        return DenseState(self, state.to_dense(), state.log_z, state.time)


class DenseState(PureState):
    solver: DenseSolver

    def __init__(self, solver: DenseSolver, vector: Array, log_z: float, time: float = 0.0) -> None:
        super().__init__(solver, time)
        self._vector, self._log_z = vector, log_z

    @property
    def log_z(self) -> float:
        return self._log_z

    @property
    def truncation_error(self) -> float:
        return 0.0

    def to_dense(self) -> Array:
        return self._vector.copy()

    def to_mps(self) -> "MatrixProductState":
        energy = self.solver.energy
        return vector_as_mps(self._vector, energy.sites, energy.dimension)

    def packed(self) -> Arrays:
        return {
            "vector": self._vector,
            "log_z": np.array(self._log_z),
            "time": np.array(self.time),
        }

    def cooled(self, fields: Array) -> Self:
        return self._damped(self.solver.operator(fields))

    def kicked(self, index: int, strength: float) -> Self:
        energy = self.solver.energy
        currents = [
            current.scaled(-strength) for current in self.solver.conserved.total_current(index)
        ]
        return self._damped(BlockOperator(currents, energy.sites, energy.site))

    def _damped(self, generator: BlockOperator) -> Self:
        cool = taylor_cool if self.solver.method.recipe == "paper" else chebyshev_cool
        vector, log_norm = cool(generator, self._vector)
        return type(self)(self.solver, vector, self._log_z + 2 * log_norm, self.time)

    def advanced(self, time: float) -> Self:
        vector = self._propagated(self.solver.hamiltonian, time)
        return type(self)(self.solver, vector, self._log_z, self.time + time)

    def rotated(self, weights: Array) -> Self:
        duration = float(np.abs(weights).max())
        if not duration:
            return self
        vector = self._propagated(self.solver.operator(weights / duration), duration)
        return type(self)(self.solver, vector, self._log_z, self.time)

    def _propagated(self, generator: BlockOperator, time: float) -> Array:
        if (dt := self.solver.method.dt) is None:
            return chebyshev_evolve(generator, self._vector, time)
        return runge_kutta_evolve(generator, self._vector, time, dt)

    def applied(self, operator: LocalOperator) -> Self:
        energy = self.solver.energy
        vector = vector_applied(self._vector, operator, energy.sites, energy.site)
        norm = float(np.linalg.norm(vector))
        return type(self)(self.solver, vector / norm, self._log_z + 2 * np.log(norm), self.time)

    def transitions(self, ket: Self, operators: Sequence[LocalOperator], odd: bool) -> Array:
        energy = self.solver.energy
        return vector_transitions(self._vector, ket._vector, operators, energy.sites, energy.site)

    def log_overlap(self, ket: Self) -> complex:
        return complex(np.log(np.vdot(self._vector, ket._vector)))

    def expectations(self, operators: Sequence[LocalOperator]) -> Array:
        energy = self.solver.energy
        return vector_expectations(self._vector, operators, energy.sites, energy.site)
