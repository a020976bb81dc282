"""The energy density h(n) of a chain, and everything that follows from it."""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property, reduce

import numpy as np
from numpy.typing import ArrayLike

from ..arrays import Array
from ..errors import InputError
from ..tensor import mpos
from .local import LocalOperator, i_commutator, is_hermitian, local_sum, traceless
from .long_range import CouplingFit, Family, Flow, LongRangeOperator
from .pairs import PairTerm, spreads_of
from .sites import Site
from .terms import LONGEST_TERM, Term, starting_at

# In units of the size of h(n). Past this a request is a slip, and would never finish.
_LONGEST_DURATION = 1e7


class EnergyOperators:
    """The one definition that methods evolve and measure, and that the MPOs are built from.

    With `pairs`, its densities and currents are `LongRangeOperator`s.
    """

    exists = True

    def __init__(
        self,
        terms: Sequence[Term],
        sites: int,
        site: Site,
        cyclic: bool,
        least_span: int = 1,
        pairs: Sequence[PairTerm] = (),
    ) -> None:
        self.terms, self.sites, self.site, self.cyclic = terms, sites, site, cyclic
        self.pairs, self.dimension = pairs, (dimension := site.dimension)
        terms = terms or [Term("I", 1, np.eye(dimension), np.zeros(sites))]
        self.span = max(least_span, *(t.span for t in terms), (LONGEST_TERM + 1) * bool(pairs))
        if cyclic and sites < (fewest := max(3, 2 * self.span - 1)):
            raise InputError(
                f"A ring with these terms needs at least {fewest} sites, or its currents cannot "
                "be told apart. Raise sites, or leave the chain open."
            )
        self._parts = [starting_at(terms, n) for n in range(sites)]
        for n, parts in enumerate(self._parts):
            _require_hermitian(parts, terms, n, site)
        self.near = self.densities = [local_sum(parts, dimension) for parts in self._parts]
        self.offsets = np.array([np.trace(h.matrix).real / len(h.matrix) for h in self.near])
        # An offset proportional to the identity moves nothing, so it does not count as size.
        with np.errstate(over="ignore"):
            self.site_sizes = self._near_sizes = np.array([spread(h.matrix) for h in self.near])
            self._pair_sizes = _checked_sizes(pairs) if pairs else np.zeros((sites, 0))
            self.site_sizes = np.hypot(self.site_sizes, np.linalg.norm(self._pair_sizes, axis=1))
            self.size = self.checked_size()
        if pairs:
            members = zip(np.eye(sites), self.site_sizes, strict=True)
            self.densities = [LongRangeOperator(self.family, None, *each) for each in members]
            means = sum(t.couplings.sum(axis=1) * np.trace(t.matrix) for t in pairs)
            self.offsets += np.real(means) / dimension**2

    def checked_size(self) -> float:
        if not 1e-60 < (size := float(np.sqrt(np.mean(self.site_sizes**2)))) < 1e60:
            raise InputError(
                f"The terms give h(n) a size of {size:g}. Give at least one coupling that "
                "is not zero, in units that keep it between 1e-60 and 1e60."
            )
        return size

    @property
    def is_long_range(self) -> bool:
        """Whether it, or a chain that it shares its states with, has terms that no gate holds."""
        return self.span > LONGEST_TERM

    @cached_property
    def family(self) -> Family:
        parts = [part for own in self._parts for part in own]
        return Family(self.sites, self.site, parts, self.pairs, self.size)

    def channels(self, fit: CouplingFit) -> int:
        """The states on the widest bond of its MPO that carry terms across."""
        return max(map(len, self.family.mpo(fit))) - 2

    @cached_property
    def _flow(self) -> Flow:
        return Flow(self.family)

    @cached_property
    def bond_size(self) -> float:
        """The largest size of all terms that cross a bond, with those on the site before it."""
        return mpos.largest_crossing(self.family.mpo())

    @cached_property
    def _rate_size(self) -> float:
        """About the size of a current, over that of its density."""
        lengths = np.arange(self._pair_sizes.shape[1]) - np.arange(self.sites)[:, None]
        near = np.array([max(1, h.span - 1) for h in self.near]) * self._near_sizes
        return 2 * np.hypot(near, np.linalg.norm(lengths * self._pair_sizes, axis=1)).max()

    @property
    def reach(self) -> int:
        """The sites that a cell must hold, for every term to lie within two cells."""
        return 1 if self.is_long_range else max(1, self.span - 1)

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

    def weighted(self, weights: Array, patch: range = range(0)) -> list[LocalOperator]:
        """The parts of Σ weights[n] h(n): H for weights of 1, and K for weights β(n).

        Of any `pairs` it has only those that lie within the `patch`.
        """
        found = [part.scaled(weights[part.start]) for parts in self._parts for part in parts]
        for term, m, n in ((t, m, n) for t in self.pairs for m in patch for n in patch if m < n):
            matrix = reduce(np.kron, [term.first, *[term.between] * (n - m - 1), term.second])
            found.append(LocalOperator(m, n + 1 - m, weights[m] * term.couplings[m, n] * matrix))
        return found

    @cached_property
    def currents(self) -> list[list[LocalOperator]]:
        return (
            self.long_range_currents(self.family)
            if self.pairs
            else self.currents_of(self.densities)
        )

    def long_range_currents(self, family: Family) -> list[list[LocalOperator]]:
        """On an open chain, J(n) is the rate of change of all that lies from site n on."""
        size, later = self._rate_size * family.size, np.triu(np.ones((self.sites,) * 2))
        later[0] = 0
        return [[LongRangeOperator(family, self._flow, row, size * row[-1])] for row in later]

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
    if isinstance(currents[0][0], LongRangeOperator):
        return np.array([size_of(parts[0]) for parts in currents])
    matrices = {id(part.matrix): part.matrix for parts in currents for part in parts}
    spreads = {key: spread(matrix) for key, matrix in matrices.items()}
    return np.array(
        [math.hypot(*(spreads[id(part.matrix)] for part in parts)) for parts in currents]
    )


def size_of(operator: LocalOperator) -> float:
    return operator.size if isinstance(operator, LongRangeOperator) else spread(operator.matrix)


def spread(matrix: Array) -> float:
    """The standard deviation of an observable at infinite temperature."""
    return float(np.linalg.norm(traceless(matrix)) / np.sqrt(len(matrix)))


def _checked_sizes(pairs: Sequence[PairTerm]) -> Array:
    """The spread of the terms on each pair of sites, which must be Hermitian."""
    matrices, couplings = [t.matrix for t in pairs], [t.couplings for t in pairs]
    adjoints, conjugates = [-m.conj().T for m in matrices], [c.conj() for c in couplings]
    sizes = spreads_of(matrices, couplings)
    defects = spreads_of(matrices + adjoints, couplings + conjugates)
    if defects.max() > 1e-12 * sizes.max():
        m, n = np.unravel_index(defects.argmax(), defects.shape)
        words = (t.word for t in pairs if not is_hermitian(t.couplings[m, n] * t.matrix))
        raise InputError(
            f"The terms are not Hermitian on sites {m} and {n}: check "
            f"{', '.join(map(repr, words))}. Give each such term its conjugate. That of "
            '"S+ S-" is "S- S+", and that of "cdag c" is "c cdag" with the opposite sign.'
        )
    return sizes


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
