"""Matrix factorisations for the kernels: a fast route first, and a safe one behind it."""

from functools import lru_cache

import numpy as np
import scipy.linalg
from scipy.linalg.lapack import dpstrf, zpstrf

from ..arrays import Array, in_double
from .triangles import gram_factor, half_gram, inverted, times

_ROUNDING = float(np.finfo(float).eps)


def dagger(matrix: Array) -> Array:
    return matrix.conj().T


def squared_norm(array: Array) -> float:
    flat = in_double(array).reshape(-1)
    return float(np.vdot(flat, flat).real)


def identity(size: int, like: Array) -> Array:
    return np.eye(size, dtype=like.dtype)


def eigh(matrix: Array) -> tuple[Array, Array]:
    try:
        return np.linalg.eigh(matrix)
    except np.linalg.LinAlgError:
        return scipy.linalg.eigh(matrix, driver="ev")


def svd(matrix: Array) -> tuple[Array, Array, Array]:
    try:
        return np.linalg.svd(matrix, full_matrices=False)
    except np.linalg.LinAlgError:
        return scipy.linalg.svd(matrix, full_matrices=False, lapack_driver="gesvd")


def lq(matrix: Array) -> tuple[Array, Array]:
    """Split into a lower triangle and orthonormal rows, by Householder reflections."""
    q, r = np.linalg.qr(matrix.T)
    return r.T, q.T


def orthonormal_rows(matrix: Array, accuracy: float = 1e-12) -> Array:
    """Orthonormalise rows in order, to about `accuracy`: by reflections if Cholesky QR fails."""
    rows = cholesky_rows(matrix, accuracy)
    return lq(matrix)[1] if rows is None else rows


def cholesky_rows(matrix: Array, accuracy: float) -> Array | None:
    """Cholesky QR, which is nearly all matrix products. None if the rows are too close together.

    It loses orthogonality as the squared condition number. A second pass mends a moderate loss.
    """
    for _ in range(2 if matrix.shape[0] <= matrix.shape[1] else 0):
        lower, diagonal = gram_factor(matrix, lower=True)
        if lower is None:
            break
        inverse = inverted(lower)
        loss = _ROUNDING * squared_norm(inverse * diagonal**0.5)
        if not loss < 1e-2:
            break
        matrix = times(inverse, matrix, lower=True)
        if loss < accuracy:
            return matrix
    return None


def pivoted_rows(matrix: Array, cutoff: float) -> Array:
    """Rows that span all of the matrix's own but a relative weight `cutoff`, the heaviest first.

    Pivoted Cholesky needs about a tenth more of them than an eigensolver, and a tenth of the time.
    """
    gram = half_gram(matrix, lower=False)
    total, factorise = gram.trace().real, zpstrf if gram.dtype.kind == "c" else dpstrf
    factor, pivots, rank, _ = factorise(gram, tol=cutoff * total / len(gram))
    rows = factor[:rank] * _upper_half(len(gram))[:rank]
    left_over = total - (rows * rows.conj()).real.sum(axis=1).cumsum()
    return rows[: 1 + np.count_nonzero(left_over > cutoff * total), pivots.argsort()]


@lru_cache(maxsize=64)
def _upper_half(size: int) -> Array:
    return ~np.tri(size, k=-1, dtype=bool)


def column_factor(matrix: Array) -> Array:
    """An upper triangle R with R†R = matrix† matrix."""
    factor = gram_factor(matrix, lower=False)[0] if matrix.shape[0] >= matrix.shape[1] else None
    return np.asarray(np.linalg.qr(in_double(matrix), mode="r")) if factor is None else factor


def column_norms(matrix: Array) -> Array:
    matrix = in_double(matrix)
    return (matrix.conj() * matrix).sum(axis=0).real ** 0.5
