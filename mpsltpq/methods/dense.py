"""lTPQ states as dense vectors, as in the paper."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, ClassVar, Self

import numpy as np

from ..arrays import Array, Arrays
from ..checks import one_of, positive_number
from ..errors import InputError, warn_inaccurate
from ..model.chain import Chain
from ..model.local import LocalOperator
from ..tensor.random_trains import complex_normal
from ..tensor.threads import flop_rate
from .base import DEFAULT_TOLERANCE, Method, PureState, Solver, State
from .block_operator import BlockOperator
from .memory import require_memory
from .propagators import chebyshev_cool, chebyshev_evolve, runge_kutta_evolve, taylor_cool
from .vectors import vector_as_mps, vector_expectations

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


@dataclass(frozen=True, kw_only=True, repr=False)
class Dense(Method):
    """Dense state vectors: exact at any time, for up to about 26 spins.

    Args:
        recipe: "chebyshev" is accurate to rounding. "paper" cools by Taylor series and evolves
            by Runge–Kutta, as arXiv:2106.12777 does. It is far slower, and serves as a check.
        dt: The Runge–Kutta step of the "paper" recipe. By default it follows the size of h(n).
    """

    _name: ClassVar[str] = "dense"

    recipe: str = "chebyshev"
    dt: float | None = None

    def __post_init__(self) -> None:
        one_of("recipe", self.recipe, ("chebyshev", "paper"))
        if self.dt is not None:
            if self.recipe != "paper":
                raise InputError("Dense takes dt only with recipe='paper'. Leave dt out.")
            self._set(dt=positive_number("dt", self.dt))

    def _solver(self, chain: Chain) -> "DenseSolver":
        return DenseSolver(self, chain)


class DenseSolver(Solver):
    method: Dense
    layout_name = "dense"

    def __init__(self, method: Dense, chain: Chain) -> None:
        super().__init__(chain, DEFAULT_TOLERANCE)
        self.length = self.energy.dimension**chain.sites
        self.memory = _VECTORS_IN_MEMORY * 16 * self.length
        require_memory(self.memory, f"Dense on {chain.sites} sites", "Use MPS or Ensemble.")
        self.method, self.step = method, float(_STAGE / self.energy.site_sizes.sum())
        if method.recipe == "paper":
            safe = float(_RUNGE_KUTTA_STEP / self.energy.site_sizes.max())
            dt = method.dt or safe
            self.method = replace(method, dt=dt)
            if dt * self.hamiltonian.radius > _LONGEST_RUNGE_KUTTA_STEP:
                warn_inaccurate(
                    f"dt={dt:g} is too long for these couplings. dt={safe:.2g} is safe."
                )

    def operator(self, weights: Array) -> BlockOperator:
        return BlockOperator(self.conserved.weighted(weights), self.chain.sites, self.energy.site)

    @cached_property
    def hamiltonian(self) -> BlockOperator:
        return self.operator(np.ones(self.chain.sites))

    def start(self, rng: np.random.Generator) -> "DenseState":
        vector = complex_normal((self.length,), rng)
        norm = np.linalg.norm(vector)
        return DenseState(self, vector / norm, 2 * float(np.log(norm)))

    def unpacked(self, arrays: Arrays) -> "DenseState":
        return DenseState(self, arrays["vector"], float(arrays["log_z"]), float(arrays["time"]))

    def seconds_to_evolve(self, time: float) -> float:
        rate = 4 / self.method.dt if self.method.dt else 2 * self.hamiltonian.radius
        each = _FLOPS_PER_SITE * self.length / flop_rate() + 2e-6
        return rate * time * self.chain.sites * each

    def copy_of(self, state: State) -> "DenseState":
        """Another method's pure state, as a vector."""
        return DenseState(self, state.to_dense(), state.log_z, state.time)


class DenseState(PureState):
    _solver: DenseSolver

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
        energy = self._solver.energy
        return vector_as_mps(self._vector, energy.sites, energy.dimension)

    def _packed(self) -> Arrays:
        return {
            "vector": self._vector,
            "log_z": np.array(self._log_z),
            "time": np.array(self._time),
        }

    def _cooled(self, fields: Array) -> Self:
        return self._damped(self._solver.operator(fields))

    def _kicked(self, index: int, strength: float) -> Self:
        energy = self._solver.energy
        currents = [
            current.scaled(-strength) for current in self._solver.conserved.total_current(index)
        ]
        return self._damped(BlockOperator(currents, energy.sites, energy.site))

    def _damped(self, generator: BlockOperator) -> Self:
        cool = taylor_cool if self._solver.method.recipe == "paper" else chebyshev_cool
        vector, log_norm = cool(generator, self._vector)
        return type(self)(self._solver, vector, self._log_z + 2 * log_norm, self._time)

    def _evolved(self, time: float) -> Self:
        vector = self._propagated(self._solver.hamiltonian, time)
        return type(self)(self._solver, vector, self._log_z, self._time + time)

    def _rotated(self, weights: Array) -> Self:
        duration = float(np.abs(weights).max())
        if not duration:
            return self
        vector = self._propagated(self._solver.operator(weights / duration), duration)
        return type(self)(self._solver, vector, self._log_z, self._time)

    def _propagated(self, generator: BlockOperator, time: float) -> Array:
        if (dt := self._solver.method.dt) is None:
            return chebyshev_evolve(generator, self._vector, time)
        return runge_kutta_evolve(generator, self._vector, time, dt)

    def _log_overlap(self, ket: Self) -> complex:
        return complex(np.log(np.vdot(self._vector, ket._vector)))

    def _expectations(self, operators: Sequence[LocalOperator]) -> Array:
        energy = self._solver.energy
        return vector_expectations(self._vector, operators, energy.sites, energy.site)
