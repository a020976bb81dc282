"""The interface behind which trains are cooled and evolved."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import ClassVar, NamedTuple, TypeAlias

import numpy as np

from ..arrays import Array, Arrays
from ..model.conserved import Conserved
from ..model.energy import EnergyOperators
from ..model.protocols.dynamics import Dynamics
from ..model.system import System
from ..model.wide import EXACT, CouplingFit
from ..tensor.backends import Backend
from ..tensor.gates import Gate, GateSource
from ..tensor.layout import Layout
from ..tensor.sectors.train import in_sectors, restored, unpacked_train
from ..tensor.trace_truncation import TraceTruncation
from ..tensor.train import Train
from ..tensor.trotter import Schedule
from ..tensor.truncation import Truncation
from .interface import Resolution
from .symmetry import Sectors

# A state with no more weight than this outside the blocks has definite charges.
_ROUNDING_WEIGHT = 1e-20
# Losses at the level of rounding must not be divided by a vanishing step.
SHORTEST_COUNTED_STEP = 1e-3
# Below this β times the size of h(n), all that cooling adds to a state would fall under the cutoff.
_FAINT = 0.004

Steps: TypeAlias = Callable[[float], Schedule]


class Evolving(NamedTuple):
    """A train whose last layer of gates is still `owed`. `Stepper.settled` applies it to a copy.

    `time` is where a drive stands.
    """

    train: Train
    owed: float = 0.0
    time: float = 0.0

    def packed(self) -> Arrays:
        return self.train.on_host().packed() | {
            "owed": np.array(self.owed),
            "clock": np.array(self.time),
        }

    @classmethod
    def unpacked(cls, arrays: Arrays, sectors: Sectors | None) -> "Evolving":
        train = unpacked_train(arrays, sectors.cells if sectors else None)
        return cls(train, float(arrays["owed"]), float(arrays.get("clock", 0)))


@dataclass(frozen=True, eq=False)
class Form:
    """How a train stands for a state. A gate acts on it from 1 or 2 `sides`.

    `splitter` truncates in real time, where tensors may be `single`. With `sectors`, a train that
    conserves the charges can be put `in_blocks`, and then stays so. Every other train stays dense.
    """

    sides: ClassVar[int] = 1
    energy: EnergyOperators
    layout: Layout
    splitter: Truncation | TraceTruncation
    sectors: Sectors | None
    single: bool = False
    couplings: CouplingFit = field(default=EXACT, kw_only=True)
    backend: Backend | None = field(default=None, kw_only=True)  # of real time, unless NumPy

    def represent(self, gate: Array) -> Gate:
        """From a gate on state vectors to one on a dense train."""
        return gate

    def weak_gate(self, generator: Callable[[], Array], cells: Sequence[int]) -> list[Array] | None:
        """Its exponential on these whole cells, to first order, as an MPO. None if it is slower."""
        return None

    def lindblad_gates(
        self, hamiltonians: list[list[Array]], dynamics: Dynamics, sparse: bool
    ) -> GateSource | None:
        """From the chain's and the drive's part on each bond. None if no gate holds any jump."""
        return None

    def in_blocks(self, train: Train, most_lost: float = _ROUNDING_WEIGHT) -> Train:
        """A canonical train, unless that would lose more than this weight."""
        if not self.sectors or self.backend:
            return train
        sparse, lost = in_sectors(train, self.sectors.cells[: len(train)])
        return restored(sparse) if lost <= most_lost else train


@dataclass(frozen=True, eq=False)
class Stepper(ABC):
    """Whatever moves the trains of one system in one form. It changes no train that it is given."""

    system: System
    form: Form
    resolution: Resolution

    def steps(self, dt: float) -> Steps:
        """The schedule for any duration, at the pace of its resolution."""
        order, pace = self.resolution.order, self.resolution.pace
        if pace == "halved":
            return lambda duration: Schedule.covering(duration, dt, order).halved
        return partial(Schedule.covering, longest_step=dt, order=order, coarse=pace == "coarse")

    @property
    def shortest_step(self) -> float:
        return SHORTEST_COUNTED_STEP / self.system.energy.site_sizes.max()

    @staticmethod
    def strength(conserved: Conserved, weights: Array) -> tuple[float, float]:
        """K as a duration times a sum that is nowhere stronger than H, so that dt suits it.

        With the factor by which the cutoff must fall.
        """
        sizes = conserved.site_sizes
        floored = np.maximum(sizes, 1e-6 * sizes.max(axis=1, keepdims=True))
        strongest = (np.abs(conserved.fields(weights)) * floored).sum(axis=0).max()
        return float(strongest / sizes[0].max()), min(1, strongest / _FAINT) ** 2

    @abstractmethod
    def cooled(self, train: Train, fields: Array) -> Train:
        """Apply exp(−K/2), and return the canonical form."""

    def quickly_cooled(self, train: Train, fields: Array) -> Train:
        """A few gates that are close to exp(−K/2), and do not depend on the step.

        So a density operator can take the very same gates as a random state, and give its mean.
        Only states that have local weights are asked for it.
        """
        raise NotImplementedError

    @abstractmethod
    def rotated(self, train: Train, weights: Array) -> Train:
        """Apply exp(−iK), with these weights as the fields of K. Return the canonical form."""

    @abstractmethod
    def kicked(self, train: Train, index: int, strength: float) -> Train:
        """Apply exp(strength × J / 2) for each part J of a current. Return the canonical form."""

    @abstractmethod
    def evolved(self, state: Evolving, time: float) -> Evolving:
        """In real time, with any drive and baths."""

    @abstractmethod
    def settled(self, state: Evolving) -> Train:
        """With nothing owed, and in double precision."""

    @abstractmethod
    def seconds_to_evolve(self, time: float) -> float:
        """A forecast for full bonds on one core."""
