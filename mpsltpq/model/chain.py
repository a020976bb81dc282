"""The chain that a user writes down."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from ..arrays import Array
from ..checks import flag, whole_number
from ..errors import InputError
from .energy import EnergyOperators
from .mpo import as_mpo
from .sites import site_named
from .terms import Term, parse_terms

if TYPE_CHECKING:
    from quimb.tensor import MatrixProductOperator

MOST_SITES = 100_000
_LONGEST_TERM = 2


class Chain:
    """A spin chain with H = Σ h(n), where h(n) holds every term that starts on site n.

    Args:
        sites: The number of sites, which count from 0.
        terms: Words of one-site operators, with their couplings. `"Z X": 0.2` is
            0.2 Z(n) X(n+1) at every n. A coupling is one number, or one for each starting site.
        cyclic: Close the chain into a ring. An open chain leaves out what runs off its end.
        site: "spin-1/2", "spin-1" and so on. Every spin has `Sx Sy Sz S+ S- I`, and
            spin-1/2 has the Pauli matrices `X Y Z` too.

    >>> Chain(64, {"Z Z": 0.25, "X": 0.25}, cyclic=True)
    Chain(64, {'Z Z': 0.25, 'X': 0.25}, cyclic=True)
    """

    def __init__(
        self,
        sites: int,
        terms: Mapping[str, ArrayLike],
        *,
        cyclic: bool = False,
        site: str = "spin-1/2",
    ) -> None:
        sites, cyclic = whole_number("sites", sites, 2, MOST_SITES), flag("cyclic", cyclic)
        if cyclic and sites < 3:
            raise InputError(
                "A ring needs at least 3 sites, or its two currents cannot be told apart. "
                "Raise sites, or leave the chain open."
            )
        self._site = site_named(site)
        self._terms = parse_terms(terms, self._site, sites, cyclic, _LONGEST_TERM)
        self._energy = EnergyOperators(self._terms, sites, self._site.dimension, cyclic)

    @property
    def sites(self) -> int:
        return self._energy.sites

    @property
    def cyclic(self) -> bool:
        return self._energy.cyclic

    @property
    def site(self) -> str:
        return self._site.name

    @property
    def terms(self) -> dict[str, complex | Array]:
        """A copy of the terms, with one number for each coupling that is uniform."""
        return {term.word: _coupling(term) for term in self._terms}

    def density(self, n: int) -> "MatrixProductOperator":
        """The energy density h(n), as a quimb MPO on all sites."""
        return as_mpo([self._energy.densities[self._index(n)]], self.sites, self._site.dimension)

    def current(self, n: int) -> "MatrixProductOperator":
        """The energy current from site n−1 into n, so that dh(n)/dt = J(n) − J(n+1)."""
        return as_mpo([self._energy.currents[self._index(n)]], self.sites, self._site.dimension)

    def hamiltonian(self) -> "MatrixProductOperator":
        """H = Σ h(n), as a quimb MPO."""
        return as_mpo(self._energy.densities, self.sites, self._site.dimension)

    @property
    def _is_uniform(self) -> bool:
        return not any(np.ndim(coupling) for coupling in self.terms.values())

    def _index(self, n: int) -> int:
        return whole_number("n", n, 0, self.sites - 1)

    def _settings(self) -> dict[str, Any]:
        return {"sites": self.sites, "terms": self.terms, "cyclic": self.cyclic, "site": self.site}

    def __repr__(self) -> str:
        terms = ", ".join(
            f"{word!r}: {f'<{len(value)} values>' if isinstance(value, np.ndarray) else value}"
            for word, value in self.terms.items()
        )
        cyclic = ", cyclic=True" if self.cyclic else ""
        site = "" if self._site.dimension == 2 else f", site={self.site!r}"
        return f"Chain({self.sites}, {{{terms}}}{cyclic}{site})"


def _coupling(term: Term) -> complex | Array:
    uniform = np.all(term.couplings == term.couplings[0])
    return term.couplings[0].item() if uniform else term.couplings.copy()
