"""Matrix factorisations in NumPy or PyTorch: a fast route first, and a safe one behind it."""

from collections.abc import Callable

import numpy as np
import scipy.linalg
from autoray import do

from ..arrays import Array

_ROUNDING = float(np.finfo(float).eps)
# PyTorch's own LinAlgError is a RuntimeError.
_FAILURES = np.linalg.LinAlgError, RuntimeError
KRYLOV_VECTORS = 40


def dagger(matrix: Array) -> Array:
    return matrix.conj().T


def squared_norm(array: Array) -> float:
    flat = array.reshape(-1)
    return float(do("vdot", flat, flat).real)


def identity(size: int, like: Array) -> Array:
    return do("eye", size, dtype=like.dtype, device=like.device, like=like)


def eigh(matrix: Array) -> tuple[Array, Array]:
    try:
        return do("linalg.eigh", matrix)
    except np.linalg.LinAlgError:
        return scipy.linalg.eigh(matrix, driver="ev")


def svd(matrix: Array) -> tuple[Array, Array, Array]:
    # CUDA's default, Jacobi's method, is not advised for ill-conditioned matrices such as ours.
    driver = {"driver": "gesvd"} if getattr(matrix, "is_cuda", False) else {}
    try:
        return do("linalg.svd", matrix, full_matrices=False, **driver)
    except np.linalg.LinAlgError:
        return scipy.linalg.svd(matrix, full_matrices=False, lapack_driver="gesvd")


def lq(matrix: Array) -> tuple[Array, Array]:
    """Split into a lower triangle and orthonormal rows, by Householder reflections."""
    q, r = do("linalg.qr", matrix.T)
    return r.T, q.T


def orthonormal_rows(matrix: Array, accuracy: float = 1e-12) -> Array:
    """Orthonormalise rows in order, to about `accuracy`.

    Cholesky QR is nearly all matrix products, but loses orthogonality as the squared condition
    number. A second pass mends a moderate loss, and reflections take over from a larger one.
    """
    rows = matrix
    for _ in range(2 if len(matrix) <= matrix.shape[1] else 0):
        gram = rows @ dagger(rows)
        try:
            inverse = do("linalg.inv", do("linalg.cholesky", gram))
        except _FAILURES:
            break
        loss = _ROUNDING * squared_norm(inverse * gram.diagonal().real ** 0.5)
        if not loss < 1e-2:
            break
        rows = inverse @ rows
        if loss < accuracy:
            return rows
    return lq(matrix)[1]


def column_factor(matrix: Array) -> Array:
    """An upper triangle R with R†R = matrix† matrix."""
    if len(matrix) >= matrix.shape[1]:
        try:
            return dagger(do("linalg.cholesky", dagger(matrix) @ matrix))
        except _FAILURES:
            pass
    return do("linalg.qr", matrix)[1]


def column_norms(matrix: Array) -> Array:
    return np.linalg.norm(matrix, axis=0)


def leading_mode(
    image: Callable[[Array], Array], start: Array, tolerance: float, most: int
) -> tuple[float, Array]:
    """The modulus of the largest eigenvalue, or NaN after `most` products, and its vector.

    This is Arnoldi's method. ARPACK draws from a hidden generator, so its runs do not repeat.
    """
    basis = np.empty((KRYLOV_VECTORS + 1, len(start)), start.dtype)
    for _ in range(most // KRYLOV_VECTORS):
        basis[0] = start / np.linalg.norm(start)
        matrix = np.zeros((len(basis),) * 2, start.dtype)
        for k in range(1, len(basis)):
            new = image(basis[k - 1])
            for _ in range(2):  # one pass loses orthogonality
                parts = (basis[:k] @ new.conj()).conj()
                new, matrix[:k, k - 1] = new - parts @ basis[:k], matrix[:k, k - 1] + parts
            matrix[k, k - 1] = norm = np.linalg.norm(new)
            values, vectors = np.linalg.eig(matrix[:k, :k])
            value, vector = np.abs(values).max(), vectors[:, np.abs(values).argmax()]
            if is_found := abs(norm * vector[-1]) <= tolerance * value + _ROUNDING:
                break
            basis[k] = new / norm
        start = (vector if np.iscomplexobj(start) else vector.real) @ basis[:k]
        if is_found:
            return float(value), start
    return np.nan, start
