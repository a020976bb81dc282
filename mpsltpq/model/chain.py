"""The chain that a user writes down."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from ..arrays import Array
from ..checks import flag, one_of, whole_number
from .charges import Charge, parse_charges
from .conserved import Conserved
from .energy import EnergyOperators
from .formulas import Formula, as_latex, as_text, formulas
from .local import LocalOperator, local_sum
from .mpo import as_mpo
from .sites import CUSTOM, site_from
from .terms import Coupling, agree_in_bulk, as_written, parse_terms, starting_at

if TYPE_CHECKING:
    from quimb.tensor import MatrixProductOperator

MOST_SITES = 100_000


class Chain:
    """A chain with H = Σ h(n), where h(n) holds every term that starts on site n.

    Args:
        sites: The number of sites, which count from 0.
        terms: Words of up to four one-site operators, with their couplings. `"Z X": 0.2` is
            0.2 Z(n) X(n+1) at every n. A coupling is one number, one for each starting site, or
            `{"repeat": [...]}`.
        cyclic: Close the chain into a ring. An open chain leaves out what runs off its end.
        site: "spin-1/2", "spin-1" and so on, "fermion", "spinful-fermion", "boson-3" for up to
            three bosons, or a mapping from names to your own matrices.
        charges: Conserved quantities besides the energy, each a name with on-site terms, as in
            `{"spin": {"Sz": 1}}`.

    >>> Chain(64, {"Z Z": 0.25, "X": 0.25}, cyclic=True)
    Chain(64, {'Z Z': 0.25, 'X': 0.25}, cyclic=True)

    A notebook shows a chain as formulas, and so does `print`:

    >>> print(Chain(64, {"Z Z": 0.25, "X": 0.25}, cyclic=True))
    A ring of 64 spin-1/2 sites. H is the sum of h(n), and J(n) flows from n-1 into n.
    h(n) = 0.25 Z(n) Z(n+1) + 0.25 X(n)
    J(n) = -0.125 Z(n-1) Y(n)
    """

    def __init__(
        self,
        sites: int,
        terms: Mapping[str, Coupling],
        *,
        cyclic: bool = False,
        site: str | Mapping[str, ArrayLike] = "spin-1/2",
        charges: Mapping[str, Mapping[str, Coupling]] | None = None,
    ) -> None:
        sites, cyclic = whole_number("sites", sites, 2, MOST_SITES), flag("cyclic", cyclic)
        self._site = site_from(site)
        self._terms = parse_terms(terms, self._site, sites, cyclic)
        self._energy = EnergyOperators(self._terms, sites, self._site, cyclic)
        self._conserved = Conserved(self._energy, parse_charges(charges, self._energy))

    @property
    def sites(self) -> int:
        return self._energy.sites

    @property
    def cyclic(self) -> bool:
        return self._energy.cyclic

    @property
    def site(self) -> str | dict[str, Array]:
        """The name of the site, or a copy of the matrices that it was given by."""
        if self._site.name != CUSTOM:
            return self._site.name
        return {name: matrix.copy() for name, matrix in self._site.operators.items()}

    @property
    def terms(self) -> dict[str, complex | Array]:
        """A copy of the terms, with one number for each coupling that is uniform."""
        return as_written(self._terms)

    @property
    def charges(self) -> dict[str, dict[str, complex | Array]]:
        return {name: as_written(each.terms) for name, each in self._conserved.charges.items()}

    def density(self, n: int, charge: str = "energy") -> "MatrixProductOperator":
        """The energy density h(n), or a charge's density, as a quimb MPO on all sites."""
        return as_mpo([self._quantity(charge).densities[self._index(n)]], self.sites, self._site)

    def current(self, n: int, charge: str = "energy") -> "MatrixProductOperator":
        """The current from site n−1 into n, so that dh(n)/dt = J(n) − J(n+1)."""
        return as_mpo(self._quantity(charge).currents[self._index(n)], self.sites, self._site)

    def hamiltonian(self) -> "MatrixProductOperator":
        """H = Σ h(n), as a quimb MPO."""
        return as_mpo(self._energy.densities, self.sites, self._site)

    @property
    def _is_uniform(self) -> bool:
        return not self._varying_couplings

    @property
    def _varying_couplings(self) -> list[Array]:
        everything = [self.terms, *self.charges.values()]
        return [c for terms in everything for c in terms.values() if isinstance(c, np.ndarray)]

    @property
    def _period(self) -> int:
        """The fewest sites after which the couplings of a ring repeat."""
        couplings = self._varying_couplings
        divisors = (n for n in range(1, self.sites + 1) if self.sites % n == 0)
        return next(n for n in divisors if all(np.array_equal(c[n:], c[:-n]) for c in couplings))

    def _repeated(self, sites: int) -> "Chain":
        """The ring of another length, which must be a whole number of periods."""

        def resized(terms: Mapping[str, complex | Array]) -> dict[str, Coupling]:
            return {word: np.resize(coupling, sites) for word, coupling in terms.items()}

        charges = {name: resized(terms) for name, terms in self.charges.items()}
        return Chain(sites, resized(self.terms), cyclic=True, site=self.site, charges=charges)

    def _has_the_terms_of(self, other: "Chain") -> bool:
        """Whether the two agree wherever both have sites, so that they share their bulk.

        A charge that only one of them names does not count.
        """
        ours, theirs = self._conserved.charges, other._conserved.charges
        shared = [(ours[name].terms, theirs[name].terms) for name in ours if name in theirs]
        return self._site.name == other._site.name and all(
            agree_in_bulk(*pair) for pair in [(self._terms, other._terms), *shared]
        )

    def _observable(self, terms: object) -> list[LocalOperator]:
        """A word, or a sum of terms, at every starting site."""
        mapping = {terms: 1} if isinstance(terms, str) else terms
        parsed = parse_terms(mapping, self._site, self.sites, self.cyclic)
        return [local_sum(starting_at(parsed, n), self._site.dimension) for n in range(self.sites)]

    def _quantity(self, charge: str) -> EnergyOperators | Charge:
        return self._conserved.charges.get(
            one_of("charge", charge, self._conserved.names), self._energy
        )

    def _index(self, n: int) -> int:
        return whole_number("n", n, 0, self.sites - 1)

    def _settings(self) -> dict[str, Any]:
        """The keywords that make this chain."""
        settings = {
            "sites": self.sites,
            "terms": self.terms,
            "cyclic": self.cyclic,
            "site": self.site,
        }
        return settings | ({"charges": self.charges} if self.charges else {})

    def _formulas(self) -> tuple[str, list[Formula], int | None]:
        """A caption, the formulas, and the site that they are for unless they hold for any."""
        caption = (
            f"{'A ring' if self.cyclic else 'An open chain'} of {self.sites} {self._site.name} "
            "sites. H is the sum of h(n), and J(n) flows from n-1 into n."
        )
        shown = self._repeated(2 * self._energy.span + 1) if self._is_uniform else self
        n = shown.sites // 2
        found = list(formulas(shown._terms, shown._conserved, n))
        if self._is_uniform:
            return caption, found, None
        return f"{caption} The couplings vary; this is site {n}.", found, n

    def __str__(self) -> str:
        caption, found, n = self._formulas()
        return "\n".join([caption, *(as_text(formula, n) for formula in found)])

    def _repr_pretty_(self, printer: Any, cycle: bool) -> None:
        printer.text(str(self))

    def _repr_markdown_(self) -> str:
        caption, found, n = self._formulas()
        rows = " \\\\\n".join(as_latex(formula, n) for formula in found)
        return f"{caption}\n\n$$\n\\begin{{aligned}}\n{rows}\n\\end{{aligned}}\n$$"

    def __repr__(self) -> str:
        parts = [str(self.sites), _brief(self.terms)]
        if self.cyclic:
            parts.append("cyclic=True")
        if self._site.name != "spin-1/2":
            parts.append(f"site={_brief(self.site)}")
        if self.charges:
            parts.append(f"charges={_brief(self.charges)}")
        return f"Chain({', '.join(parts)})"


def _brief(value: object) -> str:
    if isinstance(value, dict):
        return "{" + ", ".join(f"{key!r}: {_brief(each)}" for key, each in value.items()) + "}"
    return f"<{value.size} values>" if isinstance(value, np.ndarray) else repr(value)
