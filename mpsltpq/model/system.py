"""A chain as the rest of the package sees it. `Chain` is its face for users."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from ..arrays import Array
from .charges import parse_charges
from .conserved import Conserved
from .energy import EnergyOperators
from .local import LocalOperator, local_sum
from .protocols.dynamics import PLAIN, Dynamics
from .sites import CUSTOM, Site
from .terms import Coupling, Terms, agree_in_bulk, as_written, parse_terms, starting_at


class System:
    def __init__(
        self,
        sites: int,
        terms: Terms,
        cyclic: bool,
        site: Site,
        charges: Mapping[str, Terms] | None,
        dynamics: Dynamics = PLAIN,
        least_span: int = 1,
    ) -> None:
        self.sites, self.cyclic, self.site, self.dynamics = sites, cyclic, site, dynamics
        self.terms = parse_terms(terms, site, sites, cyclic)
        self.energy = EnergyOperators(self.terms, sites, site, cyclic, least_span)
        self.conserved = Conserved(self.energy, parse_charges(charges, self.energy))

    @property
    def written_site(self) -> str | dict[str, Array]:
        if self.site.name != CUSTOM:
            return self.site.name
        return {name: matrix.copy() for name, matrix in self.site.operators.items()}

    @property
    def written_charges(self) -> dict[str, dict[str, complex | Array]]:
        return {name: as_written(each.terms) for name, each in self.conserved.charges.items()}

    def settings(self) -> dict[str, Any]:
        """The keywords of `Chain` that make this."""
        settings = {
            "sites": self.sites,
            "terms": as_written(self.terms),
            "cyclic": self.cyclic,
            "site": self.written_site,
        }
        return settings | ({"charges": self.written_charges} if self.conserved.charges else {})

    @property
    def is_uniform(self) -> bool:
        return not self._varying_couplings

    @property
    def period(self) -> int:
        """The fewest sites after which the couplings of a ring repeat."""
        couplings = self._varying_couplings
        divisors = (n for n in range(1, self.sites + 1) if self.sites % n == 0)
        return next(n for n in divisors if all(np.array_equal(c[n:], c[:-n]) for c in couplings))

    @property
    def _varying_couplings(self) -> list[Array]:
        everything = [as_written(self.terms), *self.written_charges.values()]
        return [c for terms in everything for c in terms.values() if isinstance(c, np.ndarray)]

    def repeated(self, sites: int) -> "System":
        """The ring of another length, which must be a whole number of periods."""

        def resized(terms: Mapping[str, complex | Array]) -> dict[str, Coupling]:
            return {word: np.resize(coupling, sites) for word, coupling in terms.items()}

        charges = {name: resized(terms) for name, terms in self.written_charges.items()}
        return System(sites, resized(as_written(self.terms)), True, self.site, charges)

    def under(self, dynamics: Dynamics, least_span: int = 1) -> "System":
        """The same chain, with cells that hold every operator of these dynamics too."""
        geometry = self.sites, as_written(self.terms), self.cyclic, self.site
        return System(*geometry, self.written_charges, dynamics, max(least_span, dynamics.span))

    def unrolled(self, ring_sites: Array) -> "System":
        """The open chain that has the couplings of these sites of the ring, one after another."""

        def taken(terms: Mapping[str, complex | Array]) -> dict[str, Coupling]:
            return {word: np.resize(c, self.sites)[ring_sites] for word, c in terms.items()}

        charges = {name: taken(terms) for name, terms in self.written_charges.items()}
        return System(len(ring_sites), taken(as_written(self.terms)), False, self.site, charges)

    def has_the_terms_of(self, other: "System") -> bool:
        """Whether the two agree wherever both have sites, so that they share their bulk.

        A charge that only one of them names does not count.
        """
        ours, theirs = self.conserved.charges, other.conserved.charges
        shared = [(ours[name].terms, theirs[name].terms) for name in ours if name in theirs]
        return self.site.name == other.site.name and all(
            agree_in_bulk(*pair) for pair in [(self.terms, other.terms), *shared]
        )

    def observable(self, terms: str | Terms) -> list[LocalOperator]:
        """A word, or a sum of terms, at every starting site."""
        mapping = {terms: 1} if isinstance(terms, str) else terms
        parsed = parse_terms(mapping, self.site, self.sites, self.cyclic)
        return [local_sum(starting_at(parsed, n), self.site.dimension) for n in range(self.sites)]

    def __repr__(self) -> str:
        """As the user would write it."""
        parts = [str(self.sites), _brief(as_written(self.terms))]
        if self.cyclic:
            parts.append("cyclic=True")
        if self.site.name != "spin-1/2":
            parts.append(f"site={_brief(self.written_site)}")
        if self.conserved.charges:
            parts.append(f"charges={_brief(self.written_charges)}")
        return f"Chain({', '.join(parts)})"


def _brief(value: object) -> str:
    if isinstance(value, dict):
        return "{" + ", ".join(f"{key!r}: {_brief(each)}" for key, each in value.items()) + "}"
    return f"<{value.size} values>" if isinstance(value, np.ndarray) else repr(value)
