"""The interface between studies and methods.

A `Method` is the user's immutable choice of settings. With a system and a purpose it gives a
`Solver`, which makes `SolverState`s. A solver works at the resolution that it is given, and knows
nothing of the errors that this causes.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from copy import copy
from dataclasses import fields
from enum import Enum, auto
from functools import cached_property
from typing import Any, ClassVar, Literal, NamedTuple, Self

import numpy as np

from ..arrays import Array, Arrays, QuimbMPS
from ..model.local import LocalOperator, is_odd, traceless
from ..model.protocols.dynamics import OwnState
from ..model.system import System
from ..model.wide import EXACT, CouplingFit, WideOperator
from ..tensor.trotter import COARSE_GROUP, step_count
from .symmetry import Symmetry


class Guide(float):
    """A setting that the user has not given.

    Such a tolerance sets default steps, and does not end trust. Such a cutoff may be loosened.
    """


DEFAULT_TOLERANCE: float = Guide(2e-3)
DEFAULT_CUTOFF: float = Guide(1e-10)
_STEPS_PER_READING = 0.4
# Times the norm of a source. The response is linear at any strength, and a strong one stands clear
# of the truncation of the state itself. Stored states were disturbed by this very value.
_DISTURBANCE = 0.4


def disturbance(source: LocalOperator) -> float:
    if isinstance(source, WideOperator):
        return _DISTURBANCE / (2 * source.size)
    return _DISTURBANCE / float(np.linalg.norm(traceless(source.matrix), 2))


def response(own: Array, disturbed: Sequence[Array], source: LocalOperator) -> Array:
    """⟨A δB⟩ from ⟨A⟩ in ρ, and in ρ + ε(X + X†) for X = δB ρ and for i times that."""
    first, second = (each - own for each in disturbed)
    return (first - 1j * second) / (2 * disturbance(source))


class Method:
    """A frozen dataclass of checked settings."""

    __dataclass_fields__: ClassVar[dict[str, Any]]

    def __repr__(self) -> str:
        changed = [f.name for f in fields(self) if getattr(self, f.name) != f.default]
        settings = ", ".join(f"{name}={getattr(self, name)!r}" for name in changed)
        return f"{type(self).__name__}({settings})"


def store(method: Method, **checked: Any) -> None:
    """Keep checked settings, from the `__post_init__` of a frozen dataclass."""
    for name, value in checked.items():
        object.__setattr__(method, name, value)


class Purpose(Enum):
    """What a study will ask of its states."""

    DYNAMICS = auto()
    SAME_STATE = auto()  # they differ from their dense vectors by Trotter and truncation alone
    EQUILIBRIUM = auto()  # they are only cooled, so the finite chain is read where it can be
    UNIFORM = auto()  # only values per site at uniform β count, so fewer sites may do
    CORRELATION = auto()  # they are `disturbed`, on any layout but a loop
    ODD_CORRELATION = auto()  # the same, by an operator that is odd in fermions


class Resolution(NamedTuple):
    """How finely a solver works. One that has no steps has `dt` 0, and one without bonds too.

    Its steps are even, or those of a coarse `Schedule`, or each cut in half. `cooling_dt` takes the
    place of `dt` for the chain before a quench.
    """

    dt: float
    order: int = 4
    max_bond: int = 0
    cutoff: float = 0.0
    pace: Literal["even", "coarse", "halved"] = "even"
    cooling_dt: float = 0.0
    couplings: CouplingFit = EXACT


class Solver(ABC):
    """A method with its defaults resolved. Making one is quick, and refuses what cannot be run."""

    is_pure: ClassVar[bool] = True  # its states are `PureState`s
    paired_by_default: ClassVar[bool] = False

    method: Method  # with every default filled in
    resolution: Resolution
    layout_name: str
    memory: float  # the most bytes that one state in progress needs
    step: float  # the longest step of real time
    caveat = ""  # what a reader of any result must know
    doubt = ""  # a warning about the settings
    symmetry: Symmetry | None = None  # the charges in which its tensors are block-sparse
    holds_any_state = True  # no bond of it can be too small
    repeats = 1  # how many times the user's ring holds its own system
    reserved = 0  # the states of each bond that are set aside for densities and currents
    is_unrolled = False  # a ring is read as an infinite chain, and can be read `as_ring` too
    has_local_weights = False  # its states know `site_log_z`, and the chain is long enough for it
    disturbed_states = 1  # how many `disturbed` gives
    holds_operators = False  # its states can give their `overlaps`, and gain by that

    def __init__(self, system: System, purpose: Purpose, tolerance: float) -> None:
        self.system, self.energy, self.conserved = system, system.energy, system.conserved
        self.purpose, self.tolerance, self.dynamics = purpose, tolerance, system.dynamics
        self.allowed_error = tolerance * self.energy.size
        self.tolerance_ends_trust = not isinstance(tolerance, Guide)
        # Whether two draws give different states.
        self.sampled = self.is_pure and bool(self.dynamics.jumps or not self.dynamics.start)

    def at(self, resolution: Resolution) -> Self:
        """The same solver at another resolution. A draw gives it the very same start."""
        other = copy(self)
        other.resolution = resolution
        return other

    def require_source(self, name: str, source: LocalOperator) -> None:  # noqa: B027
        """Refuse an operator by which its states cannot be `disturbed`."""

    @abstractmethod
    def start(self, rng: np.random.Generator) -> "SolverState":
        """A state at infinite temperature, whose mean projector is the identity.

        If the dynamics have a start of their own, it is that.
        """

    @abstractmethod
    def unpacked(self, arrays: Arrays) -> "SolverState":
        """The very state that `packed` was called on."""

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

    @property
    def steps_per_stage(self) -> int:
        return COARSE_GROUP[self.resolution.order] if self.resolution.pace != "even" else 1

    def stages(self, time: float) -> list[float]:
        """Durations that take the same steps as `time` does, between which a run can be saved."""
        steps, most = step_count(time, self.step), self.steps_per_stage
        return [time * (min(most, steps - done) / steps) for done in range(0, steps, most)]


class SolverState(ABC):
    """A local thermal state at one time. It never changes. `State` is its face for users."""

    def __init__(self, solver: Solver, time: float) -> None:
        self.solver, self.time = solver, time

    @property
    @abstractmethod
    def log_z(self) -> float: ...

    @property
    def site_log_z(self) -> Array:
        """The part of `log_z` that cooling gave at each site, if the solver `has_local_weights`."""
        raise NotImplementedError

    @abstractmethod
    def to_dense(self) -> Array:
        """The normalised vector, with site 0 most significant and spin up first."""

    @abstractmethod
    def to_mps(self) -> QuimbMPS:
        """The normalised state as a quimb MPS, in site order."""

    @abstractmethod
    def entanglement(self) -> Array:
        """The von Neumann entropy of the first 1, 2, ... sites."""

    @abstractmethod
    def as_start(self) -> OwnState: ...

    @abstractmethod
    def packed(self) -> Arrays:
        """All of the state, as plain arrays."""

    @abstractmethod
    def cooled(self, fields: Array) -> Self:
        """Apply exp(−K/2), for β or for all fields. A mixed state then starts again at time 0."""

    def quickly_cooled(self, fields: Array) -> Self:
        """As `Stepper.quickly_cooled`, for a train."""
        raise NotImplementedError

    @abstractmethod
    def kicked(self, index: int, strength: float) -> Self:
        """Apply exp(strength × Σ J(n) / 2) for one charge's current, to first order at least."""

    @abstractmethod
    def disturbed(self, source: LocalOperator) -> tuple[Self, ...]:
        """The states that must evolve beside this one, for it to be `correlated` with `source`."""

    def correlated(
        self, others: Sequence[Self], source: LocalOperator, operators: Sequence[LocalOperator]
    ) -> tuple[Array, Array]:
        """⟨A(t) δB⟩ and ⟨A(t)⟩ for each operator A, where B is `source` and δB = B − ⟨B⟩."""
        own = self.expectations(operators)
        return response(own, [other.expectations(operators) for other in others], source), own

    def overlaps(self, others: Sequence[Self], sites: range, offsets: Array) -> Array:
        """Over (other, offset): the mean of this operator, moved along and scaled to start from 1.

        It was the identity, `disturbed` on these sites. For a solver that `holds_operators`.
        """
        raise NotImplementedError

    def evolved(self, time: float) -> Self:
        """Apply exp(−iHt)."""
        return self.advanced(time) if time else self

    @abstractmethod
    def advanced(self, time: float) -> Self: ...

    @abstractmethod
    def expectations(self, operators: Sequence[LocalOperator]) -> Array: ...

    @cached_property
    def profiles(self) -> Array:
        """Values over (density or current, charge, site)."""
        conserved = self.solver.conserved
        return conserved.shaped(self.expectations(conserved.measured))

    @property
    def leak(self) -> float:
        """The sum of each discarded weight over its time step, on the worst bond."""
        return 0.0

    @property
    def wrapped(self) -> float:
        """The share of a correlation that goes round a ring, and that readings leave out."""
        return 0.0

    @property
    def fills_bond(self) -> bool:
        """If not, only the cutoff has truncated it."""
        return False

    def as_ring(self) -> Self:
        """Read as the finite ring, as is all that is cooled or kicked from it."""
        return self

    def require_sound(self) -> None:  # noqa: B027
        """Raise a `NumericalError` if it is no physical state any more."""

    def remember(self, wanted: bool) -> None:  # noqa: B027
        """Keep what is made from it, since it will be read several times. Or drop all that."""


class PureState(SolverState):
    """A state that has a phase."""

    def disturbed(self, source: LocalOperator) -> tuple[Self, ...]:
        odd = is_odd(source, self.solver.energy.site)
        return (self.applied(source if odd else source.less(self.expectations([source])[0])),)

    def correlated(
        self, others: Sequence[Self], source: LocalOperator, operators: Sequence[LocalOperator]
    ) -> tuple[Array, Array]:
        [ket], site = others, self.solver.energy.site
        norm = math.exp((ket.log_z - self.log_z) / 2)
        if is_odd(source, site):  # the true mean is 0
            return norm * self.transitions(ket, operators, odd=True), np.zeros(len(operators))
        unit, own = LocalOperator(0, 1, np.eye(site.dimension)), self.expectations(operators)
        values = self.transitions(ket, [*operators, unit], odd=False)
        # Truncation leaves the two states not quite orthogonal, which would show on every site.
        return norm * (values[:-1] - own * values[-1]), own

    @abstractmethod
    def applied(self, operator: LocalOperator) -> Self:
        """The operator on this state. What that does to the norm goes into `log_z`."""

    @abstractmethod
    def transitions(self, ket: Self, operators: Sequence[LocalOperator], odd: bool) -> Array:
        """⟨self|A|ket⟩ of the normalised states, for operators that are all even or all odd."""

    @abstractmethod
    def rotated(self, weights: Array) -> Self:
        """Apply exp(−iK), where K has these weights as its fields."""

    @abstractmethod
    def log_overlap(self, ket: Self) -> complex:
        """log ⟨self|ket⟩ of the normalised states."""
