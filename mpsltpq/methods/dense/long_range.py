"""Long-range terms on a dense vector: in H, and as densities and currents."""

import math
from collections.abc import Sequence
from dataclasses import replace
from itertools import count, product

import numpy as np

from ...arrays import Array
from ...model.long_range import Family, Flow, LongRangeOperator
from ...model.pairs import PairTerm, on_pair
from ...model.sites import Site
from ..vectors import vector_applied

_PIECE = 2**11


class PairOperator:
    """Each pair times the weight of its first site. The spectrum is within `centre` ± `radius`."""

    def __init__(self, terms: Sequence[PairTerm], weights: Array, site: Site) -> None:
        sites, dimension, self.centre, self.radius = len(weights), site.dimension, 0.0, 0.0
        strides, places, values = dimension ** np.arange(sites)[::-1], [], []
        coupled = np.any([term.couplings * weights[:, None] for term in terms], axis=0)
        for (m, n), odd in product(np.argwhere(coupled), {term.has_string for term in terms}):
            low, high = np.linalg.eigvalsh(matrix := weights[m] * on_pair(terms, m, n, odd))[
                [0, -1]
            ]
            self.centre, self.radius = (
                self.centre + (high + low) / 2,
                self.radius + (high - low) / 2,
            )
            legs, both = matrix.reshape([dimension] * 4), strides[[m, n]]
            for index in np.argwhere(np.abs(legs) > 1e-15 * (high - low)):
                places.append([*both, *index[:2], (index[2:] - index[:2]) @ both, odd])
                values.append(legs[*index])
        self._entries = (
            dimension,
            np.array(places, np.int64).reshape(-1, 6),
            np.array(values, complex),
        )
        self._piece = dimension ** min(sites, int(math.log(_PIECE + 0.5, dimension)))
        self._signs = site.parity((sites - 2) * site.is_fermionic)

    def add(self, vector: Array, factor: float, total: Array) -> None:
        from ...tensor.compiled.pairs import add_pairs

        add_pairs(
            np.ascontiguousarray(vector),
            total,
            float(factor),
            self._piece,
            self._entries,
            self._signs,
        )

    def add_centred(self, vector: Array, factor: float, total: Array) -> None:
        self.add(vector, factor, total)
        if self.centre:
            total -= factor * self.centre * vector


def _sum_applied(family: Family, weights: Array, vector: Array) -> Array:
    total = np.zeros(len(vector), complex)
    for part in family.parts:
        if weights[part.start] and part.matrix.any():
            total += weights[part.start] * vector_applied(vector, part, family.sites, family.site)
    if family.pairs:
        PairOperator(family.pairs, weights, family.site).add(vector, 1, total)
    return total


def long_range_applied(operator: LongRangeOperator, vector: Array) -> Array:
    """For a density or a current, with real weights."""
    family, weights, everywhere = operator.family, operator.weights.real, np.ones(operator.span)
    found = _sum_applied(family, weights, vector)
    if operator.flow and (hamiltonian := operator.flow.hamiltonian):
        back = _sum_applied(family, weights, _sum_applied(hamiltonian, everywhere, vector))
        found = 1j * (_sum_applied(hamiltonian, everywhere, found) - back)
    return found + operator.constant * vector


def exponential_applied(operator: LongRangeOperator, vector: Array) -> Array:
    """By its Taylor series, for an operator that is small."""
    total, term = vector, vector
    for k in count(1):
        total = total + (term := long_range_applied(operator, term) / k)
        if np.linalg.norm(term) < 1e-13:
            break
    return total


def member_values(bra: Array, ket: Array, family: Family, flow: Flow | None) -> Array:
    """⟨bra|c(n)|ket⟩ for each member, or the same for its rate of change."""
    geometry = family.sites, family.site
    if flow and flow.hamiltonian:
        moved = [_sum_applied(flow.hamiltonian, np.ones(family.sites), v) for v in (bra, ket)]
        forth = 1j * member_values(moved[0], ket, family, None)
        return forth + (
            forth.conj() if bra is ket else -1j * member_values(bra, moved[1], family, None)
        )
    if flow:
        assert bra is ket, "no correlation is taken of what a bath puts in"
        total = np.zeros(family.sites)
        for jump in flow.jumps:
            jumped = vector_applied(ket, jump, *geometry)
            back = vector_applied(jumped, replace(jump, matrix=jump.matrix.conj().T), *geometry)
            gains, losses = (
                member_values(*both, family, None) for both in ((jumped, jumped), (back, ket))
            )
            total += (gains - losses).real
        return total
    return np.array([np.vdot(bra, _sum_applied(family, row, ket)) for row in np.eye(family.sites)])
