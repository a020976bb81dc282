"""Cholesky factors and products with triangular matrices, at about 0.6 of the cost of full ones.

SciPy's Python wrappers of these routines hold the interpreter lock, which would stall the sweep's
threads, so NumPy arrays go straight to the functions that SciPy exports for Cython. Fortran sees
each matrix as its transpose.
"""

import ctypes
from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np
from scipy.linalg import cython_blas, cython_lapack

from ..arrays import Array, in_double

_PREFIXES = {"f": "s", "d": "d", "F": "c", "D": "z"}
# A real routine never reads the second number, which is the imaginary part.
_ONE = {k: ((ctypes.c_float if k in "fF" else ctypes.c_double) * 2)(1, 0) for k in _PREFIXES}
_ZERO = (ctypes.c_double * 1)(0)
_name_of = ctypes.PYFUNCTYPE(ctypes.c_char_p, ctypes.py_object)(
    ("PyCapsule_GetName", ctypes.pythonapi)
)
_address_of = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.py_object, ctypes.c_char_p)(
    ("PyCapsule_GetPointer", ctypes.pythonapi)
)
_EXPORTS = cython_blas.__pyx_capi__ | cython_lapack.__pyx_capi__
# A SciPy built with 64-bit integers has other signatures.
HAS_SHORT_INTEGERS = _name_of(_EXPORTS["dpotrf"]).startswith(b"void (char *, int *,")
# Below this size the call costs more than the zeros of a full product do.
_SMALLEST_TRIANGLE = 28


def half_gram(matrix: Array, lower: bool) -> Array:
    """At least the lower half of matrix matrix†, or the upper half of matrix† matrix, in double."""
    matrix = in_double(matrix)
    if not _is_direct(matrix):
        return matrix @ matrix.conj().T if lower else matrix.conj().T @ matrix
    matrix, kind = np.ascontiguousarray(matrix), matrix.dtype.char
    size, other = matrix.shape if lower else matrix.shape[::-1]
    gram, n = np.zeros((size, size), kind), _integer(size)
    half, turn = (b"U", b"C") if lower else (b"L", b"N")
    source, stride = _pointer(matrix), _integer(matrix.shape[1])
    update = _routine(kind, "syrk" if kind == "d" else "herk")
    update(half, turn, n, _integer(other), _ONE["d"], source, stride, _ZERO, _pointer(gram), n)
    return gram


def gram_factor(matrix: Array, lower: bool) -> tuple[Array | None, Array]:
    """Lower L with L L† = matrix matrix†, or upper R with R†R = matrix† matrix, and their diagonal.

    Both are in double precision. The factor is None if rounding has left the product indefinite.
    """
    gram = half_gram(matrix, lower)
    diagonal = gram.diagonal().real.copy()
    if not _is_direct(gram):
        return _plain_cholesky(gram, lower), diagonal
    n, failed = _integer(len(gram)), ctypes.c_int()
    factorise = _routine(gram.dtype.char, "potrf")
    factorise(b"U" if lower else b"L", n, _pointer(gram), n, ctypes.byref(failed))
    return None if failed.value else gram, diagonal


def inverted(lower: Array) -> Array:
    """The inverse of a lower factor from `gram_factor`."""
    if not _is_direct(lower):
        return np.linalg.inv(lower)
    inverse, n = lower.copy(), _integer(len(lower))
    failed = ctypes.c_int()  # it cannot: the diagonal of a Cholesky factor is positive
    _routine(lower.dtype.char, "trtri")(b"U", b"N", n, _pointer(inverse), n, ctypes.byref(failed))
    return inverse


def times(triangle: Array, matrix: Array, lower: bool) -> Array:
    """triangle @ matrix, in the precision of `matrix`. A trapezium will also do."""
    if triangle.dtype != matrix.dtype:
        triangle = triangle.astype(matrix.dtype)
    size = len(matrix)
    if size < _SMALLEST_TRIANGLE or not _is_direct(matrix) or triangle.shape != (size, size):
        return triangle @ matrix
    triangle, product, kind = np.ascontiguousarray(triangle), matrix.copy(), matrix.dtype.char
    n, width = _integer(size), _integer(matrix.shape[1])
    half, source, target = b"U" if lower else b"L", _pointer(triangle), _pointer(product)
    _routine(kind, "trmm")(b"R", half, b"N", b"N", width, n, _ONE[kind], source, n, target, width)
    return product


def _plain_cholesky(gram: Array, lower: bool) -> Array | None:
    try:
        factor = np.linalg.cholesky(gram)
    except np.linalg.LinAlgError:
        return None
    return factor if lower else factor.conj().T


def _is_direct(matrix: Array) -> bool:
    return HAS_SHORT_INTEGERS and matrix.size > 0


@cache
def _routine(kind: str, name: str) -> Callable[..., None]:
    return ctypes.CFUNCTYPE(None)(address_of(_PREFIXES[kind] + name))


def address_of(routine: str) -> int:
    capsule = _EXPORTS[routine]
    return _address_of(capsule, _name_of(capsule))


def _pointer(array: Array) -> Any:
    if array.flags.writeable:  # three times as quick, which tells at small bonds
        return ctypes.byref(ctypes.c_char.from_buffer(array.data))
    return ctypes.c_void_p(array.ctypes.data)


@cache
def _integer(value: int) -> Any:
    return ctypes.byref(ctypes.c_int(value))
