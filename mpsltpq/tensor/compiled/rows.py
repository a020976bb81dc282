"""Orthonormal rows, in compiled code."""

import numpy as np

from ...arrays import Array
from .blas import (
    add_product,
    add_rows,
    copy_into,
    divide_rows,
    gram_factor,
    overlaps,
    squared_norm,
    times_vector,
)
from .jit import inner

_ROUNDING = 2.0**-52
# What is left of a row, as a share of its weight, below which it is rounding alone.
_DEPENDENT = 1e-28
# Squared conditions up to which one pass of Cholesky QR leaves rows well apart, and orthogonal.
APART, ORTHOGONAL = 1e-4 / _ROUNDING, 1e-11 / _ROUNDING
APART_IN_SINGLE, ORTHOGONAL_IN_SINGLE = 1e6, 2e4


@inner
def project_off(matrix: Array, rows: Array) -> None:
    if len(rows):
        add_product(matrix, overlaps(matrix, rows), rows, -1.0, 1.0)


@inner
def make_orthogonal(row: Array, rows: Array) -> float:
    """Return the weight that is left, and scale the row to 1. Twice is enough."""
    before = squared_norm(row)
    for _ in range(2 if len(rows) else 0):
        add_rows(row, times_vector(rows, row), rows, -1.0)
    left = squared_norm(row)
    if not left > _DEPENDENT * before + 1e-200:
        return 0.0
    copy_into(row, row, left**-0.5)
    return left


@inner
def gram_schmidt(matrix: Array, done: int) -> Array:
    """Orthonormalise in place after the first `done` rows, without any that depend on the rest."""
    for i in range(done, len(matrix)):
        if done < matrix.shape[1] and make_orthogonal(matrix[i], matrix[:done]):
            copy_into(matrix[done], matrix[i], 1.0)
            done += 1
    return matrix[:done]


@inner
def cholesky_qr(rows: Array, known: Array, apart: float, orthogonal: float) -> bool:
    """Make rows orthonormal in place, and orthogonal to `known`. False if they are too close."""
    project_off(rows, known)
    for _ in range(2):
        project_off(rows, known)
        lower, condition = gram_factor(rows, True, 0.0)
        if not condition < apart:
            break
        divide_rows(lower, rows)
        if condition < orthogonal:
            return True
    return False


@inner
def orthonormal_after(known: Array, matrix: Array) -> Array:
    """The orthonormal `known` rows, and then orthonormal rows for the rest of the matrix."""
    rows = stacked(known, matrix)
    if cholesky_qr(rows[len(known) :], known, APART, ORTHOGONAL):
        return rows
    return gram_schmidt(rows, len(known))


@inner
def stacked(upper: Array, lower: Array) -> Array:
    rows = np.empty((len(upper) + len(lower), upper.shape[1]), upper.dtype)
    copy_into(rows[: len(upper)], upper, 1.0)
    copy_into(rows[len(upper) :], lower, 1.0)
    return rows


@inner
def lifted_factor(matrix: Array, lift: float) -> Array:
    """An upper R with R†R close to matrix† matrix, even if the columns depend on each other."""
    upper, condition = gram_factor(matrix, False, lift)
    while not condition < np.inf and lift < 1:
        lift *= 100
        upper, condition = gram_factor(matrix, False, lift)
    return upper
