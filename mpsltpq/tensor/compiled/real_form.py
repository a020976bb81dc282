"""The neutral sector of a Hermitian operator as a real matrix, at a quarter of the cost.

Each of its rows and columns x has a mirror x', and matrix[x', y'] is the conjugate of matrix[x, y].
The real form has (x + x')/√2 in place of the lower of the two, and (x − x')/(i√2) for the higher.
"""

import math
from typing import Any

import numpy as np
from numba import types
from numba.extending import overload

from ...arrays import Array
from .jit import inner

_HALF = math.sqrt(0.5)


@inner
def unpaired(count: int) -> Array:
    """The mirrors of states that are real already."""
    mirrors = np.empty(count, np.int64)
    for i in range(count):
        mirrors[i] = i
    return mirrors


@inner
def real_form(matrix: Array, rows: Array, columns: Array) -> Array:
    """It reads only the lower row of each pair."""
    real = np.empty(matrix.shape)
    for x in range(len(rows)):
        other = rows[x]
        scale = 1.0 if other == x else 2 * _HALF
        for y in range(len(columns) if x <= other else 0):
            value, mirrored = matrix[x, y], matrix[x, columns[y]]
            if y < columns[y]:
                value = (value + mirrored) * _HALF
            elif y > columns[y]:
                value = (value - mirrored) * (1j * _HALF)
            real[other, y] = scale * value.imag
            real[x, y] = scale * value.real
    return real


@inner
def complex_form(real: Array, rows: Array, columns: Array) -> Array:
    matrix = np.empty(real.shape, np.complex128)
    for x in range(len(rows)):
        other = rows[x]
        scale, turn = (1.0, 0.0) if other == x else (_HALF, _HALF)
        for y in range(len(columns) if x <= other else 0):
            z = columns[y]
            if y <= z:
                own = complex(scale * real[x, y], turn * real[other, y])
                cross = complex(-turn * real[other, z], scale * real[x, z])
                plus, minus = (
                    (own, own) if y == z else ((own + cross) * _HALF, (own - cross) * _HALF)
                )
                matrix[x, y], matrix[x, z] = plus, minus
                matrix[other, z], matrix[other, y] = plus.conjugate(), minus.conjugate()
    return matrix


def working(matrix: Array, rows: Array, columns: Array, like: Array) -> Array:
    """The real form if `like` is real, and otherwise the matrix itself."""
    raise NotImplementedError("only compiled code calls this")


def stored(matrix: Array, rows: Array, columns: Array) -> Array:
    """Undo `working`."""
    raise NotImplementedError("only compiled code calls this")


@overload(working, strict=False)
def _working(matrix: Any, rows: Any, columns: Any, like: Any) -> Any:
    if isinstance(like.dtype, types.Float):
        return lambda matrix, rows, columns, like: real_form(matrix, rows, columns)
    return lambda matrix, rows, columns, like: matrix


@overload(stored, strict=False)
def _stored(matrix: Any, rows: Any, columns: Any) -> Any:
    if isinstance(matrix.dtype, types.Float):
        return lambda matrix, rows, columns: complex_form(matrix, rows, columns)
    return lambda matrix, rows, columns: matrix
