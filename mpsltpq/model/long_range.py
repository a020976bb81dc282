"""The densities and currents of a long-range chain, which no matrix can hold.

Each is a weighted sum over a `Family`, perhaps after a `Flow`. So all of them are read in one pass.
"""

import math
from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache, cached_property, reduce
from typing import NamedTuple

import numpy as np

from ..arrays import Array
from ..errors import InputError
from ..tensor import mpos
from ..tensor.fitting import exact_product
from ..tensor.mpos import MPO
from .local import LocalOperator, site_basis
from .pairs import PairTerm
from .sites import Site


class CouplingFit(NamedTuple):
    """No channel is kept that carries less than `tolerance` times the size of a density.

    To measure what that costs, the error of the fit can be added again `gain` times.
    """

    tolerance: float = 1e-13
    gain: float = 0.0


EXACT = CouplingFit()


@cache
def unit_basis(dimension: int) -> Array:
    """`site_basis`, scaled so that its element 0 is the identity."""
    return site_basis(dimension) * math.sqrt(dimension)


@cache
def multiplications(dimension: int) -> Array:
    """Over (element, out, in), from the left. From the right it is the complex conjugate."""
    basis = unit_basis(dimension)
    return np.einsum("oij,fjk,nki->fon", basis, basis, basis, optimize=True) / dimension


def coefficients(matrix: Array, dimension: int) -> Array:
    """In `unit_basis`, with a leg for each site."""
    sites = round(math.log(len(matrix), dimension))
    order = np.arange(2 * sites).reshape(2, -1).T.ravel()
    legs = matrix.reshape([dimension] * (2 * sites)).transpose(order)
    duals = unit_basis(dimension).reshape(dimension**2, -1).conj() / dimension
    for _ in range(sites):
        legs = legs.reshape(dimension**2, -1).T @ duals.T
    return legs.reshape([dimension**2] * sites)


def as_matrices(tensors: Sequence[Array], basis: Array) -> list[Array]:
    """From the coefficients of an MPO."""
    return [np.tensordot(tensor, basis, 1) for tensor in tensors]


@dataclass(eq=False)
class Family:
    """Hermitian operators c(n), one for each site: the parts and the pairs that begin there."""

    sites: int
    site: Site
    parts: Sequence[LocalOperator]
    pairs: Sequence[PairTerm]
    size: float

    def mpo(self, fit: CouplingFit = EXACT) -> MPO:
        """With real coefficients."""
        return self._fitted(fit)[0]

    def loss(self, fit: CouplingFit) -> float:
        """The share of its size that this fit lacks."""
        return self._fitted(fit._replace(gain=0))[1] / self.size

    @cached_property
    def _known(self) -> dict[CouplingFit, tuple[MPO, float]]:
        return {}

    def _fitted(self, fit: CouplingFit) -> tuple[MPO, float]:
        if fit not in self._known:
            whole, share = self._whole() if fit == EXACT else self.mpo(), fit.tolerance
            if fit.gain:
                plain = mpos.weighted(self.mpo(fit._replace(gain=0)), 1 + fit.gain)
                whole = mpos.summed(plain, mpos.weighted(whole, -fit.gain))
                share = min(share, max(fit.gain * self.loss(fit) / 4, EXACT.tolerance))
            self._known[fit] = mpos.compressed(whole, share * self.size)
        return self._known[fit]

    def _whole(self) -> MPO:
        dimension = self.site.dimension
        blocks = [(part.start, coefficients(part.matrix, dimension)) for part in self.parts]
        parts = [mpos.of_blocks(blocks, self.sites, np.eye(1, dimension**2)[0])]
        for term in self.pairs:
            letters = (coefficients(m, dimension) for m in (term.first, term.between, term.second))
            parts.append(mpos.of_pairs(term.couplings, *letters))
        return mpos.real_part(mpos.summed(*parts))


@dataclass(eq=False)
class Flow:
    """What makes an operator c change in time: i[H, c] for a Hamiltonian, or else some jumps."""

    hamiltonian: Family | None
    jumps: Sequence[LocalOperator] = ()

    def half(self, family: Family, fit: CouplingFit = EXACT) -> MPO:
        """Maps on coefficients. What they make of c, plus its adjoint, is the rate of change."""
        if not self.hamiltonian:
            return mpos.weighted(jump_maps(self.jumps, family.sites, family.site), 0.5)
        from_left = multiplications(family.site.dimension)
        return mpos.weighted(as_matrices(self.hamiltonian.mpo(fit), from_left), 1j)


def jump_maps(jumps: Sequence[LocalOperator], sites: int, site: Site) -> MPO:
    """Σ L† c L − ½{L†L, c} on the coefficients of c, for jumps that are even in fermions."""
    dimension, sums = site.dimension, defaultdict[tuple[int, int], Array](lambda: np.zeros(()))
    for jump in jumps:
        basis = reduce(np.kron, [unit_basis(dimension)] * jump.span)
        decay = (back := jump.matrix.conj().T) @ jump.matrix
        images = back @ basis @ jump.matrix - (decay @ basis + basis @ decay) / 2
        own = np.tensordot(basis.conj(), images, ((1, 2), (1, 2))).real / len(decay)
        sums[jump.start, jump.span] = sums[jump.start, jump.span] + own
    blocks = []
    for (start, span), matrix in sums.items():
        order = np.arange(2 * span).reshape(2, -1).T.ravel()
        legs = matrix.reshape([dimension**2] * (2 * span)).transpose(order)
        blocks.append((start, legs.reshape([dimension**4] * span)))
    return mpos.of_blocks(blocks, sites, np.eye(dimension**2))


class LongRangeOperator(LocalOperator):
    """`constant` plus Σ weights[n] c(n) over a family, or plus the rate at which a flow changes it.

    `size` is about its spread at infinite temperature.
    """

    def __init__(
        self, family: Family, flow: Flow | None, weights: Array, size: float, constant: complex = 0
    ) -> None:
        vars(self).update(start=0, span=family.sites, constant=constant)
        vars(self).update(family=family, flow=flow, weights=weights, size=size)

    family: Family
    flow: Flow | None
    weights: Array
    size: float
    constant: complex

    @property
    def matrix(self) -> Array:
        raise InputError(
            "This needs densities and currents on a few sites, so no long-range terms."
        )

    def __repr__(self) -> str:
        return f"<an operator on {self.span} sites>"

    def scaled(self, factor: complex) -> "LongRangeOperator":
        own = factor * self.weights, abs(factor) * self.size, factor * self.constant
        return LongRangeOperator(self.family, self.flow, *own)

    def less(self, constant: complex) -> "LongRangeOperator":
        own = self.weights, self.size, self.constant - constant
        return LongRangeOperator(self.family, self.flow, *own)

    def moved(self, distance: int) -> "LongRangeOperator":
        assert not distance, "it spans the whole chain"
        return self

    def mpo(self, fit: CouplingFit = EXACT) -> MPO:
        """As one sum of terms, in coefficients that are real if its weights are."""
        phase = self.weights[np.abs(self.weights).argmax()] if self.weights.imag.any() else 1
        own = mpos.weighted(self.family.mpo(fit), (self.weights / phase).real)
        if self.flow:
            half = mpos.as_plain(self.flow.half(self.family, fit))
            found = exact_product(half, [t.swapaxes(1, 2) for t in mpos.as_plain(own)])
            own, _ = mpos.connected(mpos.from_plain([t.swapaxes(1, 2) for t in found]))
            own = mpos.weighted(mpos.real_part(own), 2.0)
        own = mpos.weighted(own, phase)
        own = mpos.compressed(own, fit.tolerance * self.size)[0]
        own[0] = own[0].astype(np.result_type(own[0], self.constant))
        own[0][mpos.START, mpos.DONE, 0] += self.constant
        return own


def summed_long_range(operators: Sequence[LocalOperator]) -> LongRangeOperator | None:
    """The sum of members of one family, or None if these are on neighbouring sites."""
    if not (own := [each for each in operators if isinstance(each, LongRangeOperator)]):
        return None
    weights, size = np.sum([each.weights for each in own], axis=0), max(each.size for each in own)
    return LongRangeOperator(own[0].family, own[0].flow, weights, size)


def with_long_range(
    operators: Sequence[LocalOperator],
    of_local: Callable[[Sequence[LocalOperator]], Array],
    of_members: Callable[[Family, Flow | None], Array],
) -> Array:
    """The value of each operator. Those of the wide ones follow from all members of each family."""
    local = [i for i, each in enumerate(operators) if not isinstance(each, LongRangeOperator)]
    if len(local) == len(operators):
        return of_local(operators)
    values, members = np.zeros(len(operators), complex), cache(of_members)
    values[local] = of_local([operators[i] for i in local]) if local else []
    for i, each in enumerate(operators):
        if isinstance(each, LongRangeOperator):
            values[i] = each.weights @ members(each.family, each.flow) + each.constant
    return values
