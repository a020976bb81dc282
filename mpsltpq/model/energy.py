"""The energy density h(n) of a chain, and everything that follows from it."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from ..arrays import Array
from ..errors import InputError
from .local import LocalOperator, i_commutator, is_hermitian, local_sum, traceless
from .terms import Term, starting_at


class EnergyOperators:
    """The one definition that methods evolve and measure, and that the MPOs are built from."""

    def __init__(self, terms: Sequence[Term], sites: int, dimension: int, cyclic: bool) -> None:
        self.sites, self.dimension, self.cyclic = sites, dimension, cyclic
        self.span = max(term.span for term in terms)
        self._parts = [starting_at(terms, n) for n in range(sites)]
        for n, parts in enumerate(self._parts):
            _require_hermitian(parts, terms, n)
        self.densities = [local_sum(parts, dimension) for parts in self._parts]
        # An offset proportional to the identity moves nothing, so it does not count as size.
        self.offsets = np.array([np.trace(h.matrix).real / len(h.matrix) for h in self.densities])
        with np.errstate(over="ignore"):
            self.site_sizes = np.array([spread(h.matrix) for h in self.densities])
            self.size = float(np.sqrt(np.mean(self.site_sizes**2)))
        if not 1e-60 < self.size < 1e60:
            raise InputError(
                f"The terms give h(n) a size of {self.size:g}. Give at least one coupling that "
                "is not zero, in units that keep it between 1e-60 and 1e60."
            )

    @property
    def settling_time(self) -> float:
        """About how long a current takes to build up: the paper's 10, scaled from its chain."""
        return 10 * 0.2**0.5 / self.size

    def weighted(self, weights: Array) -> list[LocalOperator]:
        """The parts of Σ weights[n] h(n): H for weights of 1, and K for weights β(n)."""
        return [part.scaled(weights[part.start]) for parts in self._parts for part in parts]

    @cached_property
    def currents(self) -> list[LocalOperator]:
        return [self._current(n) for n in range(self.sites)]

    def _current(self, n: int) -> LocalOperator:
        """J(n) = Σ i[h(a), h(b)] over a < n ≤ b, so that dh(n)/dt = J(n) − J(n+1)."""
        first = n - self.span + 1 if self.cyclic else max(n - self.span + 1, 0)
        commutators = [
            i_commutator(self._unwrapped(a), self._unwrapped(b), self.dimension)
            for a in range(first, n)
            for b in range(n, self._unwrapped(a).stop)
        ]
        if not commutators:
            return LocalOperator(n, 1, np.zeros((self.dimension, self.dimension)))
        current = local_sum(commutators, self.dimension)
        return current.moved(self.sites) if current.start < 0 else current

    def _unwrapped(self, n: int) -> LocalOperator:
        return self.densities[n % self.sites].moved(n - n % self.sites)


def spread(matrix: Array) -> float:
    """The standard deviation of an observable at infinite temperature."""
    return float(np.linalg.norm(traceless(matrix)) / np.sqrt(len(matrix)))


def _require_hermitian(parts: Sequence[LocalOperator], terms: Sequence[Term], n: int) -> None:
    for part in parts:
        if not is_hermitian(part.matrix):
            words = [
                repr(term.word)
                for term in terms
                if term.span == part.span and not is_hermitian(term.couplings[n] * term.matrix)
            ]
            raise InputError(
                f"The terms are not Hermitian at site {n}: check {', '.join(words)}. Give each "
                'such term its conjugate, as in {"S+ S-": 1, "S- S+": 1}.'
            )
