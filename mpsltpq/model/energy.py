"""The energy density h(n) of a chain, and everything that follows from it."""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from ..arrays import Array
from ..errors import InputError
from .local import LocalOperator, i_commutator, is_hermitian, local_sum, traceless
from .sites import Site
from .terms import Term, starting_at

# In units of the size of h(n). Past this a request is a slip, and would never finish.
_LONGEST_DURATION = 1e7


class EnergyOperators:
    """The one definition that methods evolve and measure, and that the MPOs are built from."""

    def __init__(
        self, terms: Sequence[Term], sites: int, site: Site, cyclic: bool, least_span: int = 1
    ) -> None:
        self.terms, self.sites, self.site, self.cyclic = terms, sites, site, cyclic
        self.dimension = dimension = site.dimension
        self.span = max(least_span, *(term.span for term in terms))
        if cyclic and sites < (fewest := max(3, 2 * self.span - 1)):
            raise InputError(
                f"A ring with these terms needs at least {fewest} sites, or its currents cannot "
                "be told apart. Raise sites, or leave the chain open."
            )
        self._parts = [starting_at(terms, n) for n in range(sites)]
        for n, parts in enumerate(self._parts):
            _require_hermitian(parts, terms, n, site)
        self.densities = [local_sum(parts, dimension) for parts in self._parts]
        # An offset proportional to the identity moves nothing, so it does not count as size.
        with np.errstate(over="ignore"):
            self.site_sizes = np.array([spread(h.matrix) for h in self.densities])
            self.size = float(np.sqrt(np.mean(self.site_sizes**2)))
        if not 1e-60 < self.size < 1e60:
            raise InputError(
                f"The terms give h(n) a size of {self.size:g}. Give at least one coupling that "
                "is not zero, in units that keep it between 1e-60 and 1e60."
            )

    @property
    def reach(self) -> int:
        """The sites that a cell must hold, for every term to lie within two cells."""
        return max(1, self.span - 1)

    @property
    def settling_time(self) -> float:
        """About how long a current takes to build up: the paper's 10, scaled from its chain."""
        return 10 * 0.2**0.5 / self.size

    def require_reachable(self, name: str, values: ArrayLike) -> None:
        """Refuse a time or a β that would take for ever."""
        largest, limit = np.abs(values).max(), _LONGEST_DURATION / self.site_sizes.max()
        if largest > limit:
            raise InputError(
                f"{name} reaches {largest:g}, but the limit for these couplings is {limit:.2g}. "
                "Check its units."
            )

    def weighted(self, weights: Array) -> list[LocalOperator]:
        """The parts of Σ weights[n] h(n): H for weights of 1, and K for weights β(n)."""
        return [part.scaled(weights[part.start]) for parts in self._parts for part in parts]

    @cached_property
    def currents(self) -> list[list[LocalOperator]]:
        return self.currents_of(self.densities)

    @cached_property
    def current_sizes(self) -> Array:
        return sizes_of(self.currents)

    def currents_of(self, densities: Sequence[LocalOperator]) -> list[list[LocalOperator]]:
        """J(n) = Σ i[h(a), c(b)] over a < n ≤ b, so that dc(n)/dt = J(n) − J(n+1).

        Each current is a list of parts, one for each a, since their sum would be a large matrix.
        """
        known: dict[tuple[bytes, ...], LocalOperator] = {}

        def part(h: LocalOperator, n: int) -> LocalOperator:
            # Sites with the same surroundings share one matrix.
            reached = [unwrapped(densities, b) for b in range(n, h.stop)]
            key = tuple(each.matrix.tobytes() for each in (h, *reached))
            if key not in known:
                known[key] = i_commutator(h, local_sum(reached, self.dimension), self.dimension)
            return replace(known[key], start=h.start % self.sites)

        nothing = np.zeros((self.dimension, self.dimension))
        return [
            [part(h, n) for h in self._crossing(n)] or [LocalOperator(n, 1, nothing)]
            for n in range(self.sites)
        ]

    def _crossing(self, n: int) -> list[LocalOperator]:
        """The h(a) that start before site n and reach it. On a ring, a may be negative."""
        first = n - self.span + 1 if self.cyclic else max(n - self.span + 1, 0)
        return [h for a in range(first, n) if (h := unwrapped(self.densities, a)).stop > n]


def unwrapped(densities: Sequence[LocalOperator], n: int) -> LocalOperator:
    """The density on site n of the infinite chain that repeats these."""
    return densities[n % len(densities)].moved(n - n % len(densities))


def sizes_of(currents: Sequence[Sequence[LocalOperator]]) -> Array:
    """Roughly the spread of each current. A matrix that sites share is measured once."""
    matrices = {id(part.matrix): part.matrix for parts in currents for part in parts}
    spreads = {key: spread(matrix) for key, matrix in matrices.items()}
    return np.array(
        [math.hypot(*(spreads[id(part.matrix)] for part in parts)) for parts in currents]
    )


def spread(matrix: Array) -> float:
    """The standard deviation of an observable at infinite temperature."""
    return float(np.linalg.norm(traceless(matrix)) / np.sqrt(len(matrix)))


def _require_hermitian(
    parts: Sequence[LocalOperator], terms: Sequence[Term], n: int, site: Site
) -> None:
    for part in parts:
        if not is_hermitian(part.matrix):
            words = [
                repr(term.word)
                for term in terms
                if term.span == part.span and not is_hermitian(term.couplings[n] * term.matrix)
            ]
            example = '{"S+ S-": 1, "S- S+": 1}.'
            if site.is_fermionic:
                example = (
                    '{"cdag c": -1, "c cdag": +1}, where the sign is from swapping two fermions.'
                )
            raise InputError(
                f"The terms are not Hermitian at site {n}: check {', '.join(words)}. Give each "
                f"such term its conjugate, as in {example}"
            )
