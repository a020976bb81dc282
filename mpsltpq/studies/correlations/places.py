"""The sites that are simulated: the user's chain, or an open chain that continues it both ways.

On a loop the source would stand in every period of the infinite chain. On the continued chain it
stands once, and what reaches the added sites is what would have gone round the ring, or would have
been reflected by an end.
"""

from dataclasses import dataclass

import numpy as np

from ...arrays import Array
from ...model.local import LocalOperator
from ...model.system import System, light_cone

# The sites that lie between the light cone and an end.
_MARGIN = 8


@dataclass(frozen=True)
class Places:
    """`count` sites from `first` on, where the user's run from 0 to `sites` − 1."""

    sites: int
    cyclic: bool
    first: int
    count: int
    origin: int

    @classmethod
    def as_given(cls, system: System, origin: int) -> "Places":
        return cls(system.sites, system.cyclic, 0, system.sites, origin)

    @classmethod
    def unrolled(cls, ring: System, origin: int, last_time: float) -> "Places":
        half = ring.sites // 2
        reach = _MARGIN + min(max(half, light_cone(ring, last_time)), 3 * half)
        return cls(ring.sites, True, origin - reach, 2 * reach + 1, origin)

    @classmethod
    def padded(cls, system: System, origin: int, time: float) -> "Places":
        """With room for the operator of every site to spread for this time."""
        added = max(light_cone(system, time), _MARGIN // 2)
        first = origin - system.sites // 2 if system.cyclic else 0
        return cls(system.sites, system.cyclic, first - added, system.sites + 2 * added, origin)

    @property
    def is_continued(self) -> bool:
        return self.count != self.sites

    @property
    def room(self) -> int:
        """The sites between the origin and the nearer end, or the far side of the ring."""
        return self.sites // 2 if self.cyclic else min(self.origin, self.sites - 1 - self.origin)

    @property
    def users_sites(self) -> Array:
        """The one that each place repeats, or mirrors."""
        places = self.first + np.arange(self.count)
        if self.cyclic:
            return places % self.sites
        return np.minimum(places % (2 * self.sites), (-1 - places) % (2 * self.sites))

    @property
    def of_origin(self) -> int:
        return self.origin - self.first

    def at_origin(self, operator: LocalOperator) -> LocalOperator:
        return operator.moved(-self.first if self.first else self.sites * (operator.start < 0))

    def placed(self, parts: list[list[LocalOperator]], dimension: int) -> list[list[LocalOperator]]:
        """The parts of an operator on each simulated site. One that runs off an end is 0."""
        if not self.is_continued:
            return [[self.at_origin(part) for part in each] for each in parts]
        found = []
        for place, site in enumerate(self.users_sites.tolist()):
            moved = [part.moved(place - site) for part in parts[site]]
            fits = all(part.start >= 0 and part.stop <= self.count for part in moved)
            found.append(moved if fits else [LocalOperator(place, 1, np.zeros((dimension,) * 2))])
        return found

    def own(self, values: Array) -> Array:
        """From values over the places, those of each site's repeat that is nearest the origin."""
        distances, half = np.arange(self.sites) - self.origin, self.sites // 2
        if self.cyclic and self.is_continued:
            distances = (distances + half) % self.sites - half
        return values[..., self.of_origin + distances]

    def images(self, values: Array) -> Array:
        """The sum over each site's other repeats."""
        return values @ (self.users_sites[:, None] == np.arange(self.sites)) - self.own(values)
