"""The circuit that a user writes down."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from copy import copy
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..arrays import Array
from ..checks import MOST_SITES, flag, whole_number
from .conserved import Conserved, parse_charges
from .cycle import Cycle
from .energy import EnergyOperators
from .local import LocalOperator
from .protocols.dynamics import PLAIN, Dynamics
from .sites import site_from
from .system import System
from .terms import Terms


class Circuit:
    """Layers of unitary gates, which make one cycle. Time counts the cycles.

    It has no energy of its own, so it starts from β = 0 with `beta_potentials`, or from a state.
    The current of a charge is what crosses a bond during the next cycle.

    Args:
        sites: The number of sites, which count from 0.
        gates: One two-site unitary, for a brickwork: on the bonds (0, 1), (2, 3), … and then on
            (1, 2), (3, 4), …. Or a list of layers, each of which maps first sites to one-site or
            two-site unitaries. In a matrix the first site is the most significant.
        cyclic: Close it into a ring.
        site: As for a `Chain`.
        charges: What every gate conserves, as for a `Chain`.

    >>> swap = [[1, 0, 0, 0], [0, 0, 1, 0], [0, 1, 0, 0], [0, 0, 0, 1]]
    >>> Circuit(8, swap, charges={"spin": {"Sz": 1}})
    Circuit(8, <a brickwork>, charges={'spin': {'Sz': 1.0}})
    """

    def __init__(
        self,
        sites: int,
        gates: ArrayLike | Sequence[Mapping[int, ArrayLike]],
        *,
        cyclic: bool = False,
        site: str | Mapping[str, ArrayLike] = "spin-1/2",
        charges: Mapping[str, Terms] | None = None,
    ) -> None:
        sites, cyclic = whole_number("sites", sites, 2, MOST_SITES), flag("cyclic", cyclic)
        self._system = CircuitSystem(Cycle.of(gates, sites, cyclic, site_from(site)), charges)

    @property
    def sites(self) -> int:
        return self._system.sites

    @property
    def cyclic(self) -> bool:
        return self._system.cyclic

    @property
    def charges(self) -> dict[str, dict[str, complex | Array]]:
        return self._system.written_charges

    def __repr__(self) -> str:
        return repr(self._system)


class NoEnergy(EnergyOperators):
    """A circuit has no terms. This gives it its cells and currents, and the cycle as its unit."""

    exists = False

    def __init__(self, cycle: Cycle) -> None:
        self._cycle = cycle
        super().__init__((), cycle.sites, cycle.site, cycle.cyclic, least_span=2)

    def checked_size(self) -> float:
        self.site_sizes = np.ones(self.sites)
        return 1.0

    def currents_of(self, densities: Sequence[LocalOperator]) -> list[list[LocalOperator]]:
        return self._cycle.currents_of(densities)


class CircuitSystem(System):
    def __init__(
        self, cycle: Cycle, charges: Mapping[str, Terms] | None, dynamics: Dynamics = PLAIN
    ) -> None:
        self.sites, self.cyclic, self.site = cycle.sites, cycle.cyclic, cycle.site
        self.terms, self.pairs, self.dynamics, self._cycle = (), (), dynamics, cycle
        self.energy = NoEnergy(cycle)
        self.conserved = Conserved(self.energy, parse_charges(charges, self.energy))
        self.conserved.speed = cycle.depth / 2  # twice that is the exact light cone
        for name, charge in self.conserved.charges.items():
            cycle.require_conserved(name, charge.densities)

    @property
    def cycle(self) -> Cycle:
        return self._cycle

    def settings(self) -> dict[str, Any]:
        own = {key: each for key, each in super().settings().items() if key != "terms"}
        return own | {"gates": self._cycle.written}

    @property
    def is_uniform(self) -> bool:
        return False

    def repeats_after(self, period: int) -> bool:
        return super().repeats_after(period) and self._cycle.repeats_after(period)

    def of_sites(self, places: Array, cyclic: bool, charges: Iterable[str]) -> System:
        return CircuitSystem(self._cycle.on_places(places, cyclic), self.taken(places, charges))

    def under(self, dynamics: Dynamics, least_span: int = 1) -> System:
        (same := copy(self)).dynamics = dynamics
        return same

    def __repr__(self) -> str:
        cycle = self._cycle
        gates = f"<{len(cycle.layers)} layers>" if cycle.brick is None else "<a brickwork>"
        return f"Circuit({', '.join([str(self.sites), gates, *self.written_keywords])})"


def system_of_circuit(circuit: Circuit) -> CircuitSystem:
    return circuit._system
