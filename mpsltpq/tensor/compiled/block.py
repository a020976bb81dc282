"""Two dense tensors and their gate as one matrix, and the weight of a bond on it."""

from typing import Any

import numpy as np
from numba import types
from numba.extending import intrinsic

from ...arrays import Array
from .blas import add_product, copy_into, overlaps, product, weigh
from .jit import inner

_STATES = 4  # of two spins


def contiguous(dtype: Any, *arrays: Any) -> tuple[Array, ...]:
    return tuple(np.ascontiguousarray(each, dtype) for each in arrays)


@inner
def gated_block(first: Array, second: Array, gate: Array) -> Array:
    """With legs (left bond and first cell, second cell and right bond)."""
    (left, cell, kept), right = first.shape, second.shape[2]
    joined = product(first.reshape(-1, kept), second.reshape(kept, -1))
    if right == 1 and not np.iscomplexobj(gate):  # a real gate is its own conjugate
        return overlaps(joined.reshape(left, -1), gate).reshape(left * cell, -1)
    legs, own = joined.reshape(left, len(gate), right), np.empty((len(gate), right), gate.dtype)
    for a in range(left):
        copy_into(own, legs[a], 1.0)
        if len(gate) == _two_spins(gate):
            _times_small_gate(legs[a], gate, own)
        else:
            add_product(legs[a], gate, own, 1.0, 0.0)
    return joined


@inner
def weighted(weight: Array, matrix: Array, turned: bool) -> Array:
    """As `Bond.weighted`, or with its conjugate. A weight of one row is a diagonal."""
    size = weight.shape[1]
    out = np.empty(matrix.shape, matrix.dtype)
    source, target = matrix.reshape(size, -1), out.reshape(size, -1)
    for a in range(size):
        copy_into(target[a], source[a], weight[0, a].real if len(weight) == 1 else 1.0)
    if len(weight) > 1:
        weigh(weight, target, turned)
    return out


@intrinsic
def _two_spins(typing_context: Any, gate: Any) -> Any:
    """The size of their gate, as a constant: complex ones act on states, real ones on operators."""
    size = _STATES if isinstance(gate.dtype, types.Complex) else _STATES**2
    return types.int64(gate), lambda context, *_: context.get_constant(types.int64, size)


@inner
def _times_small_gate(out: Array, gate: Array, matrix: Array) -> None:
    """A sum of known length is unrolled, and takes half as long as a call to BLAS."""
    for s in range(_two_spins(gate)):
        row, amounts = out[s], gate[s]
        for r in range(len(row)):
            total = amounts[0] * matrix[0, r]
            for t in range(1, _two_spins(gate)):
                total += amounts[t] * matrix[t, r]
            row[r] = total
