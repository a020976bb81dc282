"""The protocol between studies and methods.

A `Method` is the user's immutable choice of settings. With a system and a purpose it gives a
`Solver`, which makes `SolverState`s. Studies use these, and never ask which method they have.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import fields
from enum import Enum, auto
from functools import cached_property
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple, Self

import numpy as np

from ..arrays import Array, Arrays
from ..model.local import LocalOperator, is_odd, traceless
from ..model.protocols.starts import OwnState
from ..model.system import System
from ..tensor.trotter import coarse_gain, step_count
from .symmetry import Symmetry

if TYPE_CHECKING:
    from quimb.tensor import MatrixProductState

DEFAULT_TOLERANCE = 0.002
# A result's error is taken as this many times its gap from a run at half the bond.
COMPANION_FACTOR = 1.5
_STEPS_PER_READING = 0.4
# Times the norm of a source. The response is linear at any strength, and a strong one stands clear
# of the truncation of the state itself. Stored states were disturbed by this very value.
_DISTURBANCE = 0.4


def disturbance(source: LocalOperator) -> float:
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


class Job(NamedTuple):
    """What a state must go through: cooling to these values of β, and then so much real time."""

    betas: Array
    time: float

    @property
    def beta_range(self) -> tuple[float, float]:
        return float(np.abs(self.betas).min()), float(np.abs(self.betas).max())


class Role(Enum):
    """A solver gives the result, or is a companion whose gap from it measures one of its errors."""

    MAIN = "main"
    ROUGH = "rough"  # half the bond
    COARSE = "coarse"  # the rough settings, with longer steps


class View(Enum):
    """Another reading that a state holds beside its own."""

    ROUGH = "rough"  # that of a companion which it carries along
    RING = "ring"  # with what wraps round the ring, if its own is that of an infinite chain


class Solver(ABC):
    """A method with its defaults resolved. Making one is quick, and refuses what cannot be run."""

    sampled = True  # its states are random, and are `PureState`s
    paired_by_default: ClassVar[bool] = False

    ring_advice = "Raise sites, or on a short ring try Dense."
    caveat = ""  # what a reader of any result must know
    doubt = ""  # a warning about the settings
    method: Method  # with every default filled in
    layout_name: str
    symmetry: Symmetry | None = None  # the charges in which its tensors are block-sparse
    memory: float  # the most bytes that one state in progress needs
    step: float  # the longest step of real time
    steps_per_stage = 1
    role = Role.MAIN
    views: tuple[View, ...] = ()
    order = 4  # the power of the step in its error
    has_local_weights = False  # its states know `site_log_z`, and the chain is long enough for it
    disturbed_states = 1  # how many `disturbed` gives
    holds_operators = False  # its states are not exact, and can give their `overlaps`
    rereads = False  # a study reads each state several times, and then has it `forget`
    knows_its_errors = True  # false if the user has switched the companions off

    def __init__(self, system: System, tolerance: float) -> None:
        self.system, self.energy, self.conserved = system, system.energy, system.conserved
        self.allowed_error, self.dynamics = tolerance * self.energy.size, system.dynamics
        if self.dynamics.start and not self.dynamics.jumps:
            self.sampled = False

    @property
    def step_gain(self) -> float:
        """The Trotter error of the companion with other steps, over that of the plain ones."""
        return coarse_gain(self.order) if self.dynamics.is_closed else 0.5**self.order

    def companions(self) -> list["Solver"]:
        """Those that must run the same random states apart from this one."""
        return []

    def suited_to(self, job: Job) -> Method:
        """Its method, with the random start that gives this job the least error."""
        return self.method

    def bond_advice(self, job: Job) -> str:
        """What to do when the bond ends trust."""
        return "Raise max_bond to go further."

    def noise_advice(self, job: Job) -> str:
        """A sentence on what lowers the noise at no cost, with a space before it, or nothing."""
        return ""

    def require_source(self, name: str, source: LocalOperator) -> None:  # noqa: B027
        """Refuse an operator by which its states cannot be `disturbed`."""

    def truncation_share(self, own: Array, rough: Array) -> Array | float:
        """The error as a share of the gap from the rough run, given each's `truncation_error`."""
        return 1.0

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

    @property
    @abstractmethod
    def truncation_error(self) -> float: ...

    @abstractmethod
    def to_dense(self) -> Array:
        """The normalised vector, with site 0 most significant and spin up first."""

    @abstractmethod
    def to_mps(self) -> "MatrixProductState":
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
        """As `Tebd.quickly_cooled`, if the solver `has_local_weights`."""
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
    def advanced(self, time: float) -> Self:
        """`evolved`, for a time that is not 0."""

    @abstractmethod
    def expectations(self, operators: Sequence[LocalOperator]) -> Array: ...

    @cached_property
    def profiles(self) -> Array:
        """Values over (density or current, charge, site)."""
        conserved = self.solver.conserved
        return conserved.shaped(self.expectations(conserved.measured))

    @property
    def rough_profiles(self) -> Array:
        """Those of a run at a smaller bond, or the state's own if it makes none."""
        return self.profiles

    @property
    def fills_bond(self) -> bool:
        """Whether the smallest bond in it is full. If not, only the cutoff has truncated."""
        return False

    def viewed(self, view: View) -> "SolverState":
        """For one of its solver's `views`. The view can be read, cooled and kicked."""
        raise NotImplementedError

    def forget(self) -> None:  # noqa: B027
        """Drop what was kept only for the views to use."""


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
