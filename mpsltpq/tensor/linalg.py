"""Matrix factorisations for the kernels: a fast route first, and a safe one behind it."""

import autoray as ar
import numpy as np
import scipy.linalg

from ..arrays import Array

_ROUNDING = float(np.finfo(float).eps)


def dagger(matrix: Array) -> Array:
    return matrix.T if matrix.dtype.kind == "f" else ar.do("conj", matrix).T


def squared_norm(array: Array) -> float:
    flat = array.reshape(-1)
    return float(ar.do("vdot", flat, flat).real)


def identity(size: int, like: Array) -> Array:
    return ar.do("eye", size, dtype=like.dtype, like=like)


def eigh(matrix: Array) -> tuple[Array, Array]:
    try:
        return ar.do("linalg.eigh", matrix)
    except np.linalg.LinAlgError:
        return scipy.linalg.eigh(matrix, driver="ev")


def svd(matrix: Array) -> tuple[Array, Array, Array]:
    try:
        return ar.do("linalg.svd", matrix, full_matrices=False)
    except np.linalg.LinAlgError:
        return scipy.linalg.svd(matrix, full_matrices=False, lapack_driver="gesvd")


def lq(matrix: Array) -> tuple[Array, Array]:
    """Split into a lower triangle and orthonormal rows, by Householder reflections."""
    q, r = ar.do("linalg.qr", matrix.T)
    return r.T, q.T


def orthonormal_rows(matrix: Array, accuracy: float = 1e-12) -> Array:
    """Orthonormalise rows in order, to about `accuracy`.

    Cholesky QR is nearly all matrix products, but it loses orthogonality as the squared condition
    number of the rows. A second pass mends a moderate loss, and reflections take the rest.
    """
    for _ in range(2 if matrix.shape[0] <= matrix.shape[1] else 0):
        gram = matrix @ dagger(matrix)
        lower = cholesky(gram)
        if lower is None:
            break
        inverse = _invert_lower(lower)
        loss = _ROUNDING * squared_norm(inverse * ar.do("sqrt", ar.do("diagonal", gram).real))
        if not loss < 1e-2:
            break
        matrix = inverse @ matrix
        if loss < accuracy:
            return matrix
    return lq(matrix)[1]


def column_factor(matrix: Array) -> Array:
    """An upper triangle R with R†R = matrix† matrix."""
    if matrix.shape[0] >= matrix.shape[1]:
        lower = cholesky(dagger(matrix) @ matrix)
        if lower is not None:
            return dagger(lower)
    return ar.do("linalg.qr", matrix, mode="r")


def cholesky(gram: Array) -> Array | None:
    """The lower Cholesky factor, or None if rounding has left the matrix indefinite."""
    try:
        return ar.do("linalg.cholesky", gram)
    except np.linalg.LinAlgError:
        return None


def _invert_lower(lower: Array) -> Array:
    if not isinstance(lower, np.ndarray):
        return ar.do("linalg.inv", lower)
    # LAPACK's triangular inverse is five times faster than numpy's general one.
    invert = scipy.linalg.get_lapack_funcs("trtri", dtype=lower.dtype)
    return invert(lower.T, lower=False)[0].T
