"""Sums of local operators as quimb matrix product operators."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from ..arrays import Array
from .local import LocalOperator

if TYPE_CHECKING:
    from quimb.tensor import MatrixProductOperator

_BEFORE, _AFTER = 0, 1


def as_mpo(
    operators: Sequence[LocalOperator], sites: int, dimension: int
) -> "MatrixProductOperator":
    """An open MPO for the sum. A term across a ring's closing bond runs through the whole MPO.

    Each bond has a channel for "no operator yet", one for "operator done", and a block of
    channels for each operator in progress.
    """
    from quimb.tensor import MatrixProductOperator  # slow to import, and most runs never need it

    widths = [2] * (sites + 1)
    blocks = []
    for operator in operators:
        row = _BEFORE
        factors = _factors(operator, sites, dimension)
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


def _factors(operator: LocalOperator, sites: int, dimension: int) -> dict[int, Array]:
    """Tensors (left, right, out, in) for each site from the operator's lowest to its highest."""
    own = sorted(n % sites for n in range(operator.start, operator.stop))
    legs = operator.on_sites(own, sites, dimension).reshape([dimension] * (2 * len(own)))
    rest = legs.transpose(np.arange(legs.ndim).reshape(2, -1).T.ravel()).reshape(1, -1)
    factors = {}
    for n in range(own[0], own[-1] + 1):
        bond = len(rest)
        if n not in own:
            factors[n] = np.multiply.outer(np.eye(bond), np.eye(dimension))
            continue
        factor = rest.reshape(bond * dimension**2, -1)
        if n != own[-1]:
            u, s, vh = np.linalg.svd(factor, full_matrices=False)
            rank = max(1, int(np.sum(s > 1e-15 * s[0])))
            factor, rest = u[:, :rank] * s[:rank], vh[:rank]
        factors[n] = factor.reshape(bond, dimension, dimension, -1).transpose(0, 3, 1, 2)
    return factors
