"""What the tensor methods share: their solver, the interface of its stepper, and its states."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable, Iterator, Sequence
from contextlib import contextmanager, nullcontext
from copy import copy
from functools import cached_property, partial
from typing import Any, ClassVar, NamedTuple, Self, TypeAlias

import numpy as np

from ..arrays import Array, Arrays
from ..model.conserved import Conserved
from ..model.local import LocalOperator
from ..model.stiffness import uniform_field
from ..model.system import System
from ..tensor.backends import Backend
from ..tensor.canonical import canonicalise
from ..tensor.gates import Gate
from ..tensor.layout import Layout
from ..tensor.matrix_product import MatrixProduct
from ..tensor.sectors.matrix_product import canonical, in_sectors, unpacked_mps
from ..tensor.threads import blas_threads
from ..tensor.trotter import Schedule
from ..tensor.update import Truncation
from .interface import Purpose, Resolution, Solver, SolverState
from .memory import require_memory, tensor_memory
from .settings import TensorMethod
from .symmetry import Sectors, Symmetry

# A state with no more weight than this outside the blocks has definite charges.
ROUNDING_WEIGHT = 1e-20
# Losses at the level of rounding must not be divided by a vanishing step.
SHORTEST_COUNTED_STEP = 1e-3
# Below this β times the size of h(n), all that cooling adds to a state would fall under the cutoff.
_FAINT = 0.004
# Times the charge of a correlated stretch, which may prove so many times longer than was thought.
# A central difference errs by a third of the square of their product. A step that saturates the
# response finds at least 1 / `_DIFFERENCE_STEP` times as much, so a few tries serve any chain.
_DIFFERENCE_STEP, _LONGER, _MOST_STEPS = 0.005, 3, 4

Steps: TypeAlias = Callable[[float], Schedule]


class Evolving(NamedTuple):
    """An MPS whose last layer of gates is still `pending`. `Stepper.settled` applies it to a copy.

    `time` is where a drive stands.
    """

    mps: MatrixProduct
    pending: float = 0.0
    time: float = 0.0

    def packed(self) -> Arrays:
        return self.mps.on_host().packed() | {
            "pending": np.array(self.pending),
            "clock": np.array(self.time),
        }

    @classmethod
    def unpacked(cls, arrays: Arrays, sectors: Sectors | None) -> Evolving:
        mps = unpacked_mps(arrays, sectors.cells if sectors else None)
        return cls(mps, float(arrays["pending"]), float(arrays["clock"]))


class TensorSolver(Solver):
    """It says what its tensors stand for: a gate acts on them from 1 or 2 `sides`.

    With a `symmetry`, a state that conserves the charges can be put `in_blocks`, and then stays so.
    Every other state stays dense.
    """

    sides: ClassVar[int] = 1
    difference_error = (_DIFFERENCE_STEP * _LONGER) ** 2 / 3
    method: TensorMethod
    odd: tuple[bool, ...] = ()  # the states of a site that are odd, if the basis is graded
    decays: Sequence[LocalOperator] = ()  # each L†L that damps a pure state between its jumps

    def __init__(
        self,
        method: TensorMethod,
        system: System,
        purpose: Purpose,
        resolution: Resolution,
        layout: Layout,
        symmetry: Symmetry | None,
        stepper: type[Stepper],
    ) -> None:
        super().__init__(method, system, purpose, resolution)
        self.layout, self.symmetry, self._stepper_type = layout, symmetry, stepper
        self.holds_any_state = layout.is_exact(method.max_bond)
        if method.backend != "numpy":
            self.backend = Backend.of(method.backend, method.device)
        self.prepare()
        self._work_at(resolution)

    def prepare(self) -> None:
        """Set what is the same at every resolution, and refuse what cannot be run."""

    def at(self, resolution: Resolution) -> Self:
        other = copy(self)
        other._work_at(resolution)
        return other

    def _work_at(self, resolution: Resolution) -> None:
        self.resolution, self.step = resolution, 1.0 if self.system.cycle else resolution.dt
        self.truncation = Truncation(  # that of real time
            resolution.max_bond,
            resolution.cutoff,
            resolution.protected,
            iterates=not self.system.cycle,
            single_from=resolution.single_from,
            diagonal_weights=self.shows_its_error,
        )
        self.sectors = self.sectors_of(self.symmetry) if self.symmetry else None
        self.stepper = self._stepper_type(self)
        self.memory = self.needed_memory()

    @abstractmethod
    def sectors_of(self, symmetry: Symmetry) -> Sectors: ...

    def needed_memory(self, charges: int = 0) -> float:
        """Refuses too much. `charges` are those in which all of its states are block-sparse."""
        max_bond = self.resolution.max_bond
        needed = tensor_memory(self.layout, max_bond, self.sides, charges)
        if self.resolution.stepper == "mpo":
            bond = max(self.layout.bond_dimensions(max_bond))
            width = 1 + self.sides * self.energy.channels(self.resolution.couplings)
            # The bases of one pass, and the operators that read the currents.
            needed += 16 * bond**2 * width * (2 * self.system.sites + 12 * width * self.is_pure)
            what = f"max_bond={max_bond} with these long-range terms"
            require_memory(needed, what, "Lower max_bond.")
        return needed

    def represent(self, gate: Array) -> Gate:
        """From a gate on state vectors to one on dense tensors."""
        return gate

    def weak_gate(self, generator: Callable[[], Array], cells: Sequence[int]) -> list[Array] | None:
        """Its exponential on these whole cells, to first order, as an MPO. None if it is slower."""
        return None

    @property
    def is_complex(self) -> bool:
        """Whether its tensors are, in real time."""
        return True

    @property
    def steps_by_maps(self) -> bool:
        """Whether its gates are general maps of an operator, and not of the form G ρ G†."""
        return False

    def lindblad_generators(self, hamiltonians: list[list[Array]]) -> list[list[Array]]:
        """Of those maps, from the chain's and the drive's part on each bond."""
        raise NotImplementedError

    def as_map(self, gate: Array, bond: int) -> Array:
        """The map of a gate of real time, with any counting field."""
        raise NotImplementedError

    def in_blocks(self, mps: MatrixProduct, most_lost: float = ROUNDING_WEIGHT) -> MatrixProduct:
        """A canonical state, unless that would lose more than this weight."""
        if not self.sectors or self.backend:
            return mps
        sparse, lost = in_sectors(mps, self.sectors.cells[: len(mps)])
        return canonical(sparse) if lost <= most_lost else mps

    def canonicalise(self, mps: MatrixProduct, accuracy: float = 1e-8) -> None:
        is_compiled = self.resolution.kernel == "compiled" and not mps.is_on_device
        with self.working():
            canonicalise(mps, accuracy, compiled=is_compiled)

    @contextmanager
    def working(self) -> Iterator[None]:
        """Its threads share bonds. Those of BLAS would spin on after each call, and slow them."""
        with blas_threads(1), self.backend.working() if self.backend else nullcontext():
            yield

    def require_source(self, name: str, source: LocalOperator) -> None:
        if self.symmetry and self.method.symmetric:
            self.symmetry.require_kept(name, source, may_shift=self.shows_its_error)

    def seconds_for(self, effort: float, time: float, readings: int) -> float:
        return self.stepper.seconds_to_evolve(effort)


class Stepper(ABC):
    """Whatever cools and evolves the states of one solver. It changes none that it is given."""

    def __init__(self, solver: TensorSolver) -> None:
        self.solver, self.system, self.resolution = solver, solver.system, solver.resolution
        self.stepped = solver.stepped

    @cached_property
    def field(self) -> list[LocalOperator]:
        """What the energy has beside its `stepped` part. The two commute."""
        words = self.resolution.exact_fields
        return uniform_field(self.system.energy, words) if words else []

    @property
    def cooling(self) -> tuple[Conserved, float]:
        """The chain that prepares the state, and a step that suits it."""
        dynamics, own = self.system.dynamics, self.resolution
        dt = own.cooling_dt if dynamics.before or dynamics.drive else own.dt
        return dynamics.before or self.system.conserved, dt

    def schedule(self, start: float, duration: float) -> Schedule:
        """For this stretch of real time."""
        drive = self.system.dynamics.drive
        is_idle = drive and not drive.is_on(start, start + duration)
        longer = self.resolution.idle_steps if is_idle else 1
        return self.steps(longer * self.resolution.dt)(duration)

    def schmidt_truncation(self, cutoff_factor: float = 1.0) -> Truncation:
        """For imaginary time and for perturbations, where nothing is protected."""
        bond, cutoff = self.resolution.max_bond, self.resolution.cutoff * cutoff_factor
        return Truncation(bond, cutoff, single_from=self.resolution.single_from)

    def steps(self, dt: float) -> Steps:
        """The schedule for any duration, at the pace of its resolution."""
        order, pace = self.resolution.order, self.resolution.pace
        if pace == "halved":
            return lambda duration: Schedule.covering(duration, dt, order).halved
        return partial(Schedule.covering, longest_step=dt, order=order, coarse=pace == "coarse")

    def strength(self, conserved: Conserved, weights: Array) -> tuple[float, float]:
        """K as a duration times a sum that is nowhere stronger than what dt was chosen for.

        With the factor by which the cutoff must fall.
        """
        sizes = conserved.site_sizes
        floored = np.maximum(sizes, 1e-6 * sizes.max(axis=1, keepdims=True))
        strongest = (np.abs(conserved.fields(weights)) * floored).sum(axis=0).max()
        energy = self.stepped if conserved is self.system.conserved else conserved.energy
        return float(strongest / energy.site_sizes.max()), min(1, strongest / _FAINT) ** 2

    @abstractmethod
    def cooled(self, mps: MatrixProduct, fields: Array) -> MatrixProduct:
        """Apply exp(−K/2), and return the canonical form."""

    def quickly_cooled(self, mps: MatrixProduct, fields: Array) -> MatrixProduct:
        """A few gates that are close to exp(−K/2), and do not depend on the step.

        So a density operator can take the very same gates as a random state, and give its mean.
        Only states that have local weights are asked for it.
        """
        raise NotImplementedError

    @abstractmethod
    def rotated(self, mps: MatrixProduct, weights: Array) -> MatrixProduct:
        """Apply exp(−iK), with these weights as the fields of K. Return the canonical form."""

    @abstractmethod
    def perturbed(self, mps: MatrixProduct, index: int, strength: float) -> MatrixProduct:
        """Apply exp(strength × J / 2) for each part J of a current. Return the canonical form."""

    @abstractmethod
    def evolved(self, state: Evolving, time: float) -> Evolving:
        """In real time, with any drive and baths."""

    @abstractmethod
    def settled(self, state: Evolving) -> MatrixProduct:
        """With nothing pending, and in double precision. It stays on its device."""

    @abstractmethod
    def seconds_to_evolve(self, time: float) -> float:
        """A forecast for full bonds on one core."""


class TensorState(SolverState):
    solver: TensorSolver

    def __init__(self, solver: TensorSolver, evolving: Evolving, time: float) -> None:
        super().__init__(solver, time)
        self.evolving = evolving
        self._made: dict[Hashable, Any] | None = None

    def as_ring(self) -> Self:
        (ring := copy(self)).is_ring = True
        return ring

    def remember(self, wanted: bool) -> None:
        self._made = (self._made or {}) if wanted else None

    def remembered(self, key: Hashable, make: Callable[[], Any]) -> Any:
        if self._made is None:
            return make()
        if key not in self._made:
            self._made[key] = make()
        return self._made[key]

    def cooled(self, fields: Array) -> Self:
        return self.changed(fields.tobytes(), partial(self.solver.stepper.cooled, fields=fields))

    def quickly_cooled(self, fields: Array) -> Self:
        cool = partial(self.solver.stepper.quickly_cooled, fields=fields)
        return self.changed(("quickly", fields.tobytes()), cool)

    def perturbed(self, index: int, strength: float) -> Self:
        perturbation = partial(self.solver.stepper.perturbed, index=index, strength=strength)
        return self.changed((index, strength), perturbation)

    def covariances(self, index: int) -> Array:
        """A field acts on a whole correlated stretch at once, so the step shrinks as that grows.

        The stretch has as many sites as the susceptibility holds variances of one site.
        """
        sizes = self.solver.conserved.site_sizes
        size, stretch, step = sizes[index].max(), 1.0, np.zeros_like(sizes)
        for _ in range(_MOST_STEPS):
            step[index] = _DIFFERENCE_STEP / (size * stretch)
            colder, warmer = (self.cooled(sign * step).profiles for sign in (1, -1))
            covariances = (warmer - colder) / (2 * step[index, 0])
            found = np.abs(covariances[0, index]).max() / size**2
            if not found > _LONGER * stretch:
                break
            stretch = found
        return covariances

    def changed(self, key: Hashable, change: Callable[[MatrixProduct], MatrixProduct]) -> Self:
        """It is read in the way that this state is, and remembers if this does."""
        made: Self = self.remembered(key, lambda: self.holding(change(self.to_change())))
        made.remember(self._made is not None)
        return made.as_ring() if self.is_ring else made

    @abstractmethod
    def to_change(self) -> MatrixProduct:
        """A copy of the MPS at this very time, with the state's norm."""

    @abstractmethod
    def holding(self, mps: MatrixProduct) -> Self:
        """The state that a canonical MPS stands for."""
