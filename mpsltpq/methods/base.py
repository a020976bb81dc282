"""The protocol between studies and methods.

A `Method` is the user's immutable choice of settings. Bound to a chain it gives a `Solver`, which
makes `State`s. Studies use these three and never ask which method they have.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import fields
from functools import cached_property
from typing import TYPE_CHECKING, Any, ClassVar, Self

import numpy as np
from numpy.typing import ArrayLike

from ..arrays import Array, Arrays
from ..checks import one_of, real_number
from ..errors import InputError
from ..model.chain import Chain
from ..model.local import LocalOperator, is_hermitian
from ..model.terms import Coupling
from ..tensor.trotter import step_count

if TYPE_CHECKING:
    from quimb.tensor import MatrixProductState

DEFAULT_TOLERANCE = 0.002
# A result's error is taken as this many times its gap from a run at half the bond.
COMPANION_FACTOR = 1.5
# In units of the size of h(n). Past this a request is a slip, and would never finish.
_LONGEST_DURATION = 1e7
_STEPS_PER_READING = 0.4


class Method(ABC):
    _name: ClassVar[str]
    __dataclass_fields__: ClassVar[dict[str, Any]]

    @abstractmethod
    def _solver(self, chain: Chain) -> "Solver":
        """Bind to a chain. This is quick, and refuses what cannot be run."""

    def _settings(self) -> dict[str, Any]:
        return {"name": self._name} | {f.name: getattr(self, f.name) for f in fields(self)}

    def _set(self, **checked: object) -> None:
        """Store checked settings, from the `__post_init__` of a frozen dataclass."""
        for name, value in checked.items():
            object.__setattr__(self, name, value)

    def __repr__(self) -> str:
        changed = [f.name for f in fields(self) if getattr(self, f.name) != f.default]
        settings = ", ".join(f"{name}={getattr(self, name)!r}" for name in changed)
        return f"{type(self).__name__}({settings})"


class Solver(ABC):
    """A method bound to a chain, with its defaults resolved."""

    sampled: ClassVar[bool] = True  # its states are random, and are `PureState`s
    paired_by_default: ClassVar[bool] = False

    advice = ""  # what to do when trust runs out
    caveat = ""  # what a reader of any result must know
    method: Method  # with every default filled in
    layout_name: str
    memory: float  # the most bytes that one state in progress needs
    step: float  # the longest step of real time
    steps_per_stage = 1

    def __init__(self, chain: Chain, tolerance: float) -> None:
        self.chain, self.energy, self.conserved = chain, chain._energy, chain._conserved
        self.allowed_error = tolerance * self.energy.size

    @abstractmethod
    def start(self, rng: np.random.Generator) -> "State":
        """A state at infinite temperature, whose mean projector is the identity."""

    @abstractmethod
    def unpacked(self, arrays: Arrays) -> "State":
        """The very state that `State._packed` was called on."""

    @abstractmethod
    def seconds_to_evolve(self, time: float) -> float:
        """A rough forecast, for one state on one core."""

    @property
    def least_effort(self) -> float:
        """The time of evolution that costs as much as any shorter one does."""
        return min(self.step, 1 / self.energy.size)

    def effort_to_follow(self, times: Array) -> float:
        """The time of evolution that costs as much as reaching and reading each of these."""
        steps = sum(step_count(way, self.least_effort) for way in np.diff(times, prepend=0))
        return self.least_effort * (steps + _STEPS_PER_READING * len(times))

    def stages(self, time: float) -> list[float]:
        """Durations that take the same steps as `time` does, between which a run can be saved."""
        steps, most = step_count(time, self.step), self.steps_per_stage
        return [time * (min(most, steps - done) / steps) for done in range(0, steps, most)]

    def for_same_state(self) -> "Solver":
        """A solver whose states differ from their dense vectors by Trotter and truncation alone."""
        return self

    def for_equilibrium(self) -> "Solver":
        """A solver for states that are only cooled, which reads the finite chain where it can."""
        return self

    def for_uniform_states(self) -> "Solver":
        """A solver that gives the same values per site at uniform β, perhaps on fewer sites."""
        return self

    def require_reachable(self, name: str, values: ArrayLike) -> None:
        """Refuse a time or a β that would take for ever."""
        largest, limit = np.abs(values).max(), _LONGEST_DURATION / self.energy.site_sizes.max()
        if largest > limit:
            raise InputError(
                f"{name} reaches {largest:g}, but the limit for these couplings is {limit:.2g}. "
                "Check its units."
            )


class State(ABC):
    """A local thermal state at one time. It never changes: `evolve` returns a new one."""

    def __init__(self, solver: Solver, time: float) -> None:
        self._solver, self._time = solver, time

    @property
    def time(self) -> float:
        """The time since the state was prepared."""
        return self._time

    @property
    @abstractmethod
    def log_z(self) -> float:
        """The state's estimate of log Tr exp(−K): for a pure state, its log squared norm."""

    @property
    @abstractmethod
    def truncation_error(self) -> float:
        """An estimate of the largest error that the finite bond has put into a site's energy."""

    @property
    def trusted(self) -> bool:
        """Whether `truncation_error` is within the method's tolerance."""
        return bool(self.truncation_error <= self._solver.allowed_error)

    def evolve(self, time: float) -> Self:
        """The state after a further `time` under H. A negative time runs backwards."""
        time = real_number("time", time)
        self._solver.require_reachable("time", time)
        return self._evolved(time) if time else self

    def energy(self) -> Array:
        """⟨h(n)⟩ for every site."""
        return self.density("energy")

    def density(self, charge: str) -> Array:
        """The density of one of the chain's charges, for every site."""
        return self._profiles[0, self._index(charge)].copy()

    def current(self, charge: str = "energy") -> Array:
        """⟨J(n)⟩ for every site: the current of energy, or of a charge, from site n−1 into n."""
        return self._profiles[1, self._index(charge)].copy()

    def _index(self, charge: str) -> int:
        names = self._solver.conserved.names
        return names.index(one_of("charge", charge, names))

    def expect(self, terms: str | Mapping[str, Coupling]) -> Array:
        """The expectation of a word such as "Z Z", or of a sum of terms, at every starting site.

        As in h(n), a term that runs off an open end counts as 0. The values are complex only if
        the operator is not Hermitian.
        """
        operators = self._solver.chain._observable(terms)
        values = self._expectations(operators)
        return values.real if all(is_hermitian(op.matrix) for op in operators) else values

    @abstractmethod
    def to_dense(self) -> Array:
        """The normalised vector, with site 0 most significant and spin up first."""

    @abstractmethod
    def to_mps(self) -> "MatrixProductState":
        """The normalised state as a quimb MPS, in site order."""

    @abstractmethod
    def _packed(self) -> Arrays:
        """All of the state, as plain arrays."""

    @abstractmethod
    def _cooled(self, fields: Array) -> Self:
        """Apply exp(−K/2), for β or for all fields. A mixed state must not have been evolved."""

    @abstractmethod
    def _kicked(self, index: int, strength: float) -> Self:
        """Apply exp(strength × Σ J(n) / 2) for one charge's current, to first order at least."""

    @abstractmethod
    def _evolved(self, time: float) -> Self: ...

    @abstractmethod
    def _expectations(self, operators: Sequence[LocalOperator]) -> Array: ...

    @cached_property
    def _profiles(self) -> Array:
        """Values over (density or current, charge, site)."""
        conserved = self._solver.conserved
        return conserved.shaped(self._expectations(conserved.measured))

    @property
    def _rough_profiles(self) -> Array:
        """Those of a run at a smaller bond, or the state's own if it makes none."""
        return self._profiles

    def __repr__(self) -> str:
        error = "unknown" if math.isnan(self.truncation_error) else f"{self.truncation_error:.1e}"
        return (
            f"<{type(self._solver.method).__name__} state on {self._solver.chain.sites} sites: "
            f"time {self.time:g}, log_z {self.log_z:.6g}, truncation_error {error}>"
        )


class PureState(State):
    """A state that has a phase."""

    @abstractmethod
    def _rotated(self, weights: Array) -> Self:
        """Apply exp(−iK), where K has these weights as its fields."""

    @abstractmethod
    def _log_overlap(self, ket: Self) -> complex:
        """log ⟨self|ket⟩ of the normalised states."""
