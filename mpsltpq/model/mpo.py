"""Sums of local operators as quimb matrix product operators."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from ..arrays import Array
from ..tensor.mpos import as_plain
from .exchange import split_by_hopping
from .local import LocalOperator
from .long_range import as_matrices, summed_long_range, unit_basis
from .sites import Site

if TYPE_CHECKING:
    from quimb.tensor import MatrixProductOperator

_BEFORE, _AFTER = 0, 1


def as_mpo(operators: Sequence[LocalOperator], sites: int, site: Site) -> "MatrixProductOperator":
    """An open MPO for the sum. A term across a ring's closing bond runs through the whole MPO.

    Each bond has a channel for "no operator yet", one for "operator done", and a block of
    channels for each operator in progress.
    """
    from quimb.tensor import MatrixProductOperator  # slow to import, and most runs never need it

    dimension = site.dimension
    if wide := summed_long_range(operators):
        first, *inner, last = as_matrices(as_plain(wide.mpo()), unit_basis(dimension))
        return MatrixProductOperator([first[0], *inner, last[:, 0]], shape="lrud")
    widths = [2] * (sites + 1)
    blocks = []
    for factors in (each for operator in operators for each in _products(operator, sites, site)):
        row = _BEFORE
        for n, factor in factors.items():
            column = _AFTER
            if n + 1 in factors:
                column = widths[n + 1]
                widths[n + 1] += factor.shape[1]
            blocks.append((n, row, column, factor))
            row = column
    arrays = [
        np.zeros((widths[n], widths[n + 1], dimension, dimension), complex) for n in range(sites)
    ]
    for array in arrays:
        array[_BEFORE, _BEFORE] = array[_AFTER, _AFTER] = np.eye(dimension)
    for n, row, column, factor in blocks:
        arrays[n][row : row + factor.shape[0], column : column + factor.shape[1]] += factor
    arrays[0], arrays[-1] = arrays[0][_BEFORE], arrays[-1][:, _AFTER]
    return MatrixProductOperator(arrays, shape="lrud")


def _products(operator: LocalOperator, sites: int, site: Site) -> list[dict[int, Array]]:
    """A fermion that hops across the closing bond passes every site between, so it goes apart."""
    own = sorted(n % sites for n in range(operator.start, operator.stop))
    matrix, identity = operator.on_sites(own, sites, site), np.eye(site.dimension)
    if not (site.is_fermionic and operator.stop > sites):
        return [_factors(matrix, own, identity)]
    even, odd = split_by_hopping(matrix, operator.stop - sites, site)
    return [_factors(even, own, identity), _factors(odd, own, identity * site.parity(1))]


def _factors(matrix: Array, own: list[int], between: Array) -> dict[int, Array]:
    """Tensors (left, right, out, in) for each site from the lowest of `own` to the highest."""
    dimension = len(between)
    legs = matrix.reshape([dimension] * (2 * len(own)))
    rest = legs.transpose(np.arange(legs.ndim).reshape(2, -1).T.ravel()).reshape(1, -1)
    factors = {}
    for n in range(own[0], own[-1] + 1):
        bond = len(rest)
        if n not in own:
            factors[n] = np.multiply.outer(np.eye(bond), between)
            continue
        factor = rest.reshape(bond * dimension**2, -1)
        if n != own[-1]:
            u, s, vh = np.linalg.svd(factor, full_matrices=False)
            rank = max(1, int(np.sum(s > 1e-15 * s[0])))
            factor, rest = u[:, :rank] * s[:rank], vh[:rank]
        factors[n] = factor.reshape(bond, dimension, dimension, -1).transpose(0, 3, 1, 2)
    return factors
