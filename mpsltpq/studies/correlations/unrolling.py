"""A ring that a method cannot hold exactly, cut open opposite the origin and continued both ways.

On a loop the source would stand in every period of the infinite chain. On the unrolled chain it
stands once, and what reaches the added sites is what would have gone round the ring.
"""

import math
from dataclasses import dataclass

import numpy as np

from ...arrays import Array
from ...model.local import LocalOperator
from ...model.system import System

# The sites that lie between the light cone and an end, and the cone's speed over the rms speed.
_MARGIN, _FRONT = 8, 2.5


@dataclass(frozen=True)
class Places:
    """The simulated sites are those from `first` on, of the user's chain or of its repeats."""

    sites: int
    first: int
    count: int
    origin: int

    @classmethod
    def unrolling(cls, ring: System, origin: int, last_time: float) -> "Places":
        half, cone = ring.sites // 2, math.ceil(_FRONT * ring.conserved.speed * last_time)
        reach = _MARGIN + min(max(half, cone), 3 * half)
        return cls(ring.sites, origin - reach, 2 * reach + 1, origin)

    @property
    def ring_sites(self) -> Array:
        return (self.first + np.arange(self.count)) % self.sites

    @property
    def of_origin(self) -> int:
        return self.origin - self.first

    def placed(self, parts: list[list[LocalOperator]], dimension: int) -> list[list[LocalOperator]]:
        """The parts of an operator on each simulated site. One that runs off an end is 0."""
        if self.count == self.sites:
            return [[p.moved(self.sites * (p.start < 0)) for p in each] for each in parts]
        found = []
        for place, site in enumerate(self.ring_sites.tolist()):
            moved = [part.moved(place - site) for part in parts[site]]
            fits = all(part.start >= 0 and part.stop <= self.count for part in moved)
            found.append(moved if fits else [LocalOperator(place, 1, np.zeros((dimension,) * 2))])
        return found

    def own(self, values: Array) -> Array:
        """From values over the places, those of each site's repeat that is nearest the origin."""
        if self.count == self.sites:
            return values
        half = self.sites // 2
        distances = (np.arange(self.sites) - self.origin + half) % self.sites - half
        return values[..., self.of_origin + distances]

    def images(self, values: Array) -> Array:
        """The sum over each site's other repeats."""
        return values @ (self.ring_sites[:, None] == np.arange(self.sites)) - self.own(values)
