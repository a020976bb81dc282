"""BLAS and LAPACK from compiled code, for C-ordered arrays of any one precision.

numba's own products know no triangles and no conjugates. Fortran sees each matrix as its
transpose, so every call has its factors in reverse.
"""

from typing import Any

import numpy as np
from llvmlite import binding, ir
from numba import types
from numba.core import cgutils
from numba.extending import get_cython_function_address, intrinsic

from ...arrays import Array
from .jit import inner

_PREFIXES = {types.float32: "s", types.float64: "d", types.complex64: "c", types.complex128: "z"}
_N, _T, _C, _L, _R, _U = b"NTCLRU"


def _symbol(prefix: str, name: str) -> str:
    return prefix + ("syrk" if name == "herk" and prefix in "sd" else name)


for _prefix in _PREFIXES.values():
    for _name in ("gemm", "gemv", "herk", "potrf", "trmm", "trsm"):
        _own = _symbol(_prefix, _name)
        _module = f"scipy.linalg.cython_{'lapack' if _name == 'potrf' else 'blas'}"
        binding.add_symbol(f"mpsltpq_{_own}", get_cython_function_address(_module, _own))


@intrinsic(prefer_literal=True)
def _fortran(typing_context: Any, name: Any, arguments: Any) -> Any:
    """Call a routine with all arguments by reference, in the precision of the first array.

    Letters and integers go as 64 bits, of which a little-endian routine reads as many as it needs.
    """
    number = next(each.dtype for each in arguments if isinstance(each, types.Array))
    symbol = f"mpsltpq_{_symbol(_PREFIXES[number], name.literal_value)}"

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        pointers = []
        for kind, value in zip(arguments, cgutils.unpack_tuple(builder, values[1]), strict=True):
            if isinstance(kind, types.Array):
                assert kind.layout == "C"
                pointer = context.make_array(kind)(context, builder, value).data
            else:
                wanted = number if isinstance(kind, types.Float) else types.int64
                cast = context.cast(builder, value, kind, wanted)
                pointer = cgutils.alloca_once_value(builder, cast)
            pointers.append(builder.bitcast(pointer, cgutils.voidptr_t))
        routine = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t] * len(pointers))
        builder.call(cgutils.get_or_insert_function(builder.module, routine, symbol), pointers)
        return context.get_dummy_value()

    return types.none(name, arguments), generate


@inner
def _gemm(out: Array, a: Array, b: Array, turns: Array, factor: float, kept: float) -> None:
    (height, width), depth = out.shape, a.shape[1] if turns[0] == _N else len(a)
    if out.size:
        lda, ldb = max(1, a.shape[1]), max(1, b.shape[1])
        sizes = (turns[1], turns[0], width, height, depth)
        _fortran("gemm", (*sizes, factor, b, ldb, a, lda, kept, out, width))


_PLAIN, _FIRST_TURNED, _SECOND_TURNED = np.array([[_N, _N], [_C, _N], [_N, _C]])


@inner
def add_product(out: Array, a: Array, b: Array, factor: float, kept: float) -> None:
    """out = factor × a b + kept × out."""
    _gemm(out, a, b, _PLAIN, factor, kept)


@inner
def product(a: Array, b: Array) -> Array:
    out = np.empty((len(a), b.shape[1]), a.dtype)
    _gemm(out, a, b, _PLAIN, 1.0, 0.0)
    return out


@inner
def overlaps(a: Array, b: Array) -> Array:
    """a b†."""
    out = np.empty((len(a), len(b)), a.dtype)
    _gemm(out, a, b, _SECOND_TURNED, 1.0, 0.0)
    return out


@inner
def dagger_times(a: Array, b: Array) -> Array:
    """a† b."""
    out = np.empty((a.shape[1], b.shape[1]), a.dtype)
    _gemm(out, a, b, _FIRST_TURNED, 1.0, 0.0)
    return out


@inner
def add_rows(out: Array, amounts: Array, matrix: Array, factor: float) -> None:
    """out += factor × amounts† matrix, for vectors."""
    (height, width), conjugate = matrix.shape, np.empty(len(matrix), matrix.dtype)
    for i in range(height):
        conjugate[i] = amounts[i].conjugate()
    _fortran("gemv", (_N, width, height, factor, matrix, width, conjugate, 1, 1.0, out, 1))


@inner
def times_vector(matrix: Array, row: Array) -> Array:
    """matrix row†."""
    (height, width), out = matrix.shape, np.zeros(len(matrix), matrix.dtype)
    _fortran("gemv", (_C, width, height, 1.0, matrix, width, row, 1, 0.0, out, 1))
    for i in range(height):
        out[i] = out[i].conjugate()
    return out


@inner
def weigh(upper: Array, matrix: Array, turned: bool) -> None:
    """matrix = upper matrix, or with upper† if `turned`."""
    (size, width), turn = matrix.shape, _C if turned else _N
    if matrix.size:
        _fortran("trmm", (_R, _L, turn, _N, width, size, 1.0, upper, size, matrix, width))


@inner
def half_gram(matrix: Array, of_rows: bool) -> Array:
    """The lower half of matrix matrix†, or the upper half of matrix† matrix."""
    height, width = matrix.shape
    size, depth, half, turn = (height, width, _U, _C) if of_rows else (width, height, _L, _N)
    gram = np.zeros((size, size), matrix.dtype)
    if size:
        _fortran("herk", (half, turn, size, depth, 1.0, matrix, width, 0.0, gram, size))
    return gram


@inner
def gram_factor(matrix: Array, of_rows: bool, lift: float) -> tuple[Array, float]:
    """Lower L with L L† = matrix matrix†, or upper R with R†R = matrix† matrix.

    The diagonal of the product is first raised by the share `lift`. The number is the sum of that
    diagonal over the squared pivots: about the squared condition, and infinite on failure.
    """
    gram, failed = half_gram(matrix, of_rows), np.zeros(1, np.int64)
    size, diagonal, condition = len(gram), np.empty(len(gram)), 0.0
    if not size:
        return gram, condition
    for i in range(size):
        diagonal[i] = gram[i, i].real
        gram[i, i] += lift * (diagonal[i] + 1e-60)
    _fortran("potrf", (_U if of_rows else _L, size, gram, size, failed))
    for i in range(size):
        condition += diagonal[i] / gram[i, i].real ** 2
    return gram, np.inf if failed[0] else condition


@inner
def divide_rows(lower: Array, matrix: Array) -> None:
    """matrix = lower⁻¹ matrix."""
    size, width = matrix.shape
    if matrix.size:
        _fortran("trsm", (_R, _U, _N, _N, width, size, 1.0, lower, size, matrix, width))


@inner
def divide_columns(matrix: Array, upper: Array) -> None:
    """matrix = matrix upper⁻¹."""
    height, size = matrix.shape
    if matrix.size:
        _fortran("trsm", (_L, _L, _N, _N, size, height, 1.0, upper, size, matrix, size))


@inner
def squared_norm(array: Array) -> float:
    flat = array.reshape(-1)
    return float(times_vector(flat.reshape(1, -1), flat)[0].real) if flat.size else 0.0


@inner
def copy_into(out: Array, source: Array, factor: float) -> None:
    """For arrays of one size. This compiles far more quickly than an assignment to a slice."""
    target, flat = out.reshape(-1), source.reshape(-1)
    for i in range(len(flat)):
        target[i] = flat[i] * factor


@inner
def converted(matrix: Array, like: Array) -> Array:
    """A copy in the precision of `like`."""
    out = np.empty(matrix.shape, like.dtype)
    copy_into(out, matrix, 1.0)
    return out
