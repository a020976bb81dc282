"""The steps of `canonicalise` at one complex tensor, for those that are well enough conditioned."""

import math

import numpy as np

from ...arrays import Array
from .blas import copy_into, divide_rows, gram_factor, squared_norm
from .block import contiguous, weighted
from .jit import entry

# Up to this squared condition, one pass of Cholesky QR is orthogonal to 1e-12.
_ORTHOGONAL = 1e4


def split_off(tensor: Array, weight: Array) -> tuple | None:
    """As `canonical._split_off`. None where that is needed."""
    if len(weight) != len(tensor):
        return None
    found = _split_off(
        *contiguous(complex, tensor.reshape(len(tensor), -1), weight.reshape(-1, len(tensor)))
    )
    return found if 0 < found[-2] < math.inf else None


def next_weight(tensor: Array, weight: Array) -> Array | None:
    """That of the bond right of the tensor. None if its columns depend on each other."""
    if len(weight) != len(tensor):
        return None
    found = _next_weight(
        *contiguous(complex, tensor.reshape(-1, tensor.shape[2]), weight.reshape(-1, len(tensor)))
    )
    return found if len(found) else None


@entry
def _split_off(matrix: Array, weight: Array) -> tuple:
    factor, condition = gram_factor(matrix, True, 0.0)
    if not condition < _ORTHOGONAL:
        return matrix, factor, 0.0, 0.0
    rows, scale = (
        np.empty(matrix.shape, matrix.dtype),
        math.sqrt(squared_norm(factor) / len(factor)),
    )
    copy_into(rows, matrix, 1.0)
    divide_rows(factor, rows)
    copy_into(factor, factor, 1 / scale)
    gain = squared_norm(weighted(weight, factor, False)) / squared_norm(weight)
    return rows, factor, scale, math.log(gain) / 2


@entry
def _next_weight(columns: Array, weight: Array) -> Array:
    factor, condition = gram_factor(weighted(weight, columns, False), False, 0.0)
    copy_into(factor, factor, squared_norm(factor) ** -0.5)
    return factor if condition < np.inf and len(columns) >= len(factor) else factor[:0]
