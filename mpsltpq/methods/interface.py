"""The interface between studies and methods.

`resolve` turns the user's `Method` into a `Resolution`, and builds the `Solver` that works at it.
A solver chooses nothing. It makes `SolverState`s, which studies cool, evolve and read.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from contextlib import AbstractContextManager, nullcontext
from copy import copy
from enum import Enum, auto
from functools import cached_property
from typing import ClassVar, Literal, NamedTuple, Self

import numpy as np

from ..arrays import Array, Arrays, QuimbMPS
from ..model.energy import EnergyOperators
from ..model.local import LocalOperator, is_odd, traceless
from ..model.long_range import EXACT, CouplingFit, LongRangeOperator
from ..model.protocols.dynamics import OwnState
from ..model.stiffness import without_field
from ..model.system import System
from ..tensor.backends import Backend
from ..tensor.trotter import COARSE_GROUP, step_count
from .settings import DEFAULT_TOLERANCE, Method

_STEPS_PER_READING = 0.4
# Times the norm of a source. The response is linear at any strength, and a strong one stands clear
# of the truncation of the state itself. Stored states were disturbed by this very value.
_DISTURBANCE = 0.4


def disturbance(source: LocalOperator) -> float:
    if isinstance(source, LongRangeOperator):
        return _DISTURBANCE / (2 * source.size)
    return _DISTURBANCE / float(np.linalg.norm(traceless(source.matrix), 2))


def response(own: Array, disturbed: Sequence[Array], source: LocalOperator) -> Array:
    """⟨A δB⟩ from ⟨A⟩ in ρ, and in ρ + ε(X + X†) for X = δB ρ and for i times that."""
    first, second = (each - own for each in disturbed)
    return (first - 1j * second) / (2 * disturbance(source))


class Purpose(Enum):
    """What a study will ask of its states."""

    DYNAMICS = auto()
    SAME_STATE = auto()  # they differ from their dense vectors by Trotter and truncation alone
    EQUILIBRIUM = auto()  # they are only cooled, so the finite chain is read where it can be
    THERMODYNAMICS = auto()  # the same, and no currents are read, so a purification may serve
    UNIFORM = auto()  # only values per site at uniform β count, so fewer sites may do
    CORRELATION = auto()  # they are `disturbed`, on any layout but a loop
    ODD_CORRELATION = auto()  # the same, by an operator that is odd in fermions

    @property
    def evolves(self) -> bool:
        return self not in (Purpose.EQUILIBRIUM, Purpose.THERMODYNAMICS)


class Resolution(NamedTuple):
    """Every choice of how states are held and stepped. Dense vectors have no steps or bonds."""

    stepper: Literal["tebd", "circuit", "mpo", "chebyshev", "runge_kutta", "exact"]
    error_limit: float  # the `truncation_error` past which nothing is trusted
    tolerance: float = DEFAULT_TOLERANCE
    layout: Literal["open", "loop", "folded", "dense"] = "dense"
    is_infinite: bool = False  # a ring is read as an infinite chain, and can be read `as_ring` too
    repeats: int = 1  # how many times the user's ring holds the solver's own system
    local_weights: bool = False
    dt: float = 0.0
    cooling_dt: float = 0.0  # in place of `dt`, before a quench or a drive
    order: int = 4
    # The words of a conserved uniform field, which is applied exactly and so does not set `dt`.
    exact_fields: tuple[str, ...] = ()
    idle_steps: int = 1  # so many are taken as one while a drive is off
    merged_steps: int = 1  # so many are taken as one power of the step's MPO
    pace: Literal["even", "coarse", "halved"] = "even"  # see `Schedule`
    couplings: CouplingFit = EXACT
    kernel: Literal["reference", "compiled", "none"] = "none"  # the update of dense tensors
    perturbs_by_mpos: bool = False  # to first order, in place of one gate on several cells
    blocks: tuple[str, ...] = ()  # the charges in which tensors are block-sparse
    max_bond: int = 0
    cutoff: float = 0.0
    protected: int = 0  # this and the next are as in `Truncation`
    single_from: int = 0
    reserved: int = 0  # the states of each bond that are set aside for densities and currents
    holds: Literal["state", "purification"] = "state"

    @property
    def is_purified(self) -> bool:
        return self.holds == "purification"

    @property
    def is_closed_loop(self) -> bool:
        return self.layout == "loop" and not self.is_infinite


class Solver(ABC):
    """One method on one system. Making one is quick, and refuses what cannot be run."""

    is_pure: ClassVar[bool] = True  # its states are `PureState`s
    disturbed_states = 1  # how many `disturbed` gives
    memory: float  # the most bytes that one state in progress needs
    step: float  # the longest step of real time
    backend: Backend | None = None  # for real time, if that is not NumPy
    caveat = ""  # what a reader of any result must know
    doubt = ""  # a warning about the settings
    holds_any_state = True  # no bond of it can be too small
    difference_error = 0.0  # the share by which `covariances` may be off

    def __init__(
        self, method: Method, system: System, purpose: Purpose, resolution: Resolution
    ) -> None:
        self.method, self.system, self.purpose = method, system, purpose
        self.energy, self.conserved = system.energy, system.conserved
        self.dynamics, self.resolution = system.dynamics, resolution
        self.allowed_error = resolution.tolerance * self.energy.size
        # Whether two draws give different states.
        self.sampled = self.is_pure and bool(self.dynamics.jumps or not self.dynamics.start)

    def at(self, resolution: Resolution) -> Self:
        """The same solver at another resolution. A draw gives it the very same start."""
        other = copy(self)
        other.resolution = resolution
        return other

    def working(self) -> AbstractContextManager[None]:
        """Within this, each library has the threads that suit its states."""
        return nullcontext()

    @property
    def shows_its_error(self) -> bool:
        """By the weight that it discards. That of a density operator says little."""
        return self.is_pure or self.resolution.is_purified

    @property
    def stepped(self) -> EnergyOperators:
        """The energy without the fields that are applied exactly. It sets the pace of currents."""
        return without_field(self.energy, self.resolution.exact_fields)

    @property
    def reads_currents(self) -> bool:
        """They span more sites than the densities, and cost far more to read."""
        has_use = self.purpose in (Purpose.DYNAMICS, Purpose.EQUILIBRIUM)
        return not self.dynamics.counting_field and (has_use or not self.resolution.is_purified)

    @property
    def measured(self) -> list[LocalOperator]:
        """The operators from whose values `shaped` makes the `profiles` of a state."""
        return self.conserved.measured if self.reads_currents else self.conserved.all_densities

    def shaped(self, values: Array) -> Array:
        if self.reads_currents:
            return self.conserved.shaped(values)
        densities = values.real.reshape(-1, self.system.sites)
        return np.array([densities, np.nan * densities])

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
    def seconds_for(self, effort: float, time: float, readings: int) -> float:
        """A rough forecast on one core, for states that evolve and are read so much in all.

        `effort` is the time of evolution that costs as much as all that, in steps.
        """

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
        steps = step_count(time, self.step)
        most = self.steps_per_stage * self.resolution.idle_steps * self.resolution.merged_steps
        return [time * (min(most, steps - done) / steps) for done in range(0, steps, most)]


class SolverState(ABC):
    """A local thermal state at one time. It never changes. `State` is its face for users."""

    is_ring = False  # it is read `as_ring`

    def __init__(self, solver: Solver, time: float) -> None:
        self.solver, self.time = solver, time

    @property
    @abstractmethod
    def log_z(self) -> float: ...

    @property
    def site_log_z(self) -> Array:
        """The part of `log_z` that cooling gave at each site, under `local_weights`."""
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
        """As `Stepper.quickly_cooled`, for an MPS."""
        raise NotImplementedError

    @abstractmethod
    def perturbed(self, index: int, strength: float) -> Self:
        """Apply exp(strength × Σ J(n) / 2) for one charge's current, to first order at least."""

    @abstractmethod
    def covariances(self, index: int) -> Array:
        """⟨δa(n) δQ⟩ = −d⟨a(n)⟩/dλ for one charge Q, over the axes of `profiles`.

        That holds for each sample as it does for the ensemble.
        """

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

        It was the identity, `disturbed` on these sites. Only a density operator can give these.
        """
        raise NotImplementedError

    @abstractmethod
    def evolved(self, time: float) -> Self:
        """Apply exp(−iHt)."""

    @abstractmethod
    def expectations(self, operators: Sequence[LocalOperator]) -> Array: ...

    @abstractmethod
    def pair_means(
        self, firsts: Sequence[LocalOperator], seconds: Sequence[LocalOperator]
    ) -> Array:
        """⟨A(i) B(j)⟩ over (i, j), for an A and a B on each site that are all even or all odd."""

    def shots(self, count: int, rng: np.random.Generator) -> Array:
        """Over (shot, site): the basis state in which each site is found."""
        whole, energy = self.to_dense(), self.solver.energy
        chances = np.abs(whole) ** 2 if whole.ndim == 1 else whole.diagonal().real.clip(0)
        drawn = rng.choice(len(chances), count, p=chances / chances.sum())
        return np.transpose(np.unravel_index(drawn, [energy.dimension] * energy.sites))

    @cached_property
    def profiles(self) -> Array:
        """Values over (density or current, charge, site). Currents that are not read are NaN."""
        return self.solver.shaped(self.expectations(self.solver.measured))

    @property
    def discard_rate(self) -> float:
        """The sum of each discarded weight over its time step, on the worst bond."""
        return 0.0

    @property
    def discarded(self) -> float:
        """The weight that a purification has lost, on the worst bond."""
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
        """Read as the finite ring, as is all that is cooled or perturbed from it."""
        return self

    def require_sound(self) -> None:  # noqa: B027
        """Raise a `NumericalError` if it is no physical state any more."""

    def remember(self, wanted: bool) -> None:  # noqa: B027
        """Keep what is made from it, since it will be read several times. Or drop all that."""


class Ket(SolverState):
    """A vector, of the chain alone or with its ancillas. An operator makes another of it."""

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


class PureState(Ket):
    """A state that has a phase."""

    @abstractmethod
    def rotated(self, weights: Array) -> Self:
        """Apply exp(−iK), where K has these weights as its fields."""

    @abstractmethod
    def log_overlap(self, ket: Self) -> complex:
        """log ⟨self|ket⟩ of the normalised states."""

    @abstractmethod
    def after(self, operators: Sequence[LocalOperator]) -> Self:
        """As `applied`, for even operators that each act on one site."""

    def evolved_beside(self, others: Sequence[Self], time: float) -> tuple[Self, ...]:
        """With a ket and perhaps a bra, so that the mean of |ket⟩⟨bra| obeys the master equation.

        This state comes first. It decides the jumps, and need not move if there are none.
        """
        return self, *(each.evolved(time) for each in others)
