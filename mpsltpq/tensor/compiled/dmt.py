"""The density matrix truncation of `update_bond` on a full bond, as one compiled call.

The block C is formed and cut in single precision, whose rounding is below what such a bond drops.
Its traces from the left and from the right, L C and C R, hold every density and current. They are
found apart in double precision, and put back exactly.
"""

import math
from typing import Any

import numpy as np

from ...arrays import Array
from ..gates import Gate
from ..matrix_product import Bond, MatrixProduct
from ..traces import traces_of
from ..update import GRAM_RESOLUTION, Split, Truncation, update_bond
from .blas import (
    add_product,
    add_rows,
    converted,
    copy_into,
    dagger_times,
    divide_columns,
    gram_factor,
    overlaps,
    squared_norm,
    times_vector,
    weigh,
)
from .block import gated_block
from .jit import entry, inner
from .rows import APART_IN_SINGLE, ORTHOGONAL_IN_SINGLE, cholesky_qr, gram_schmidt, project_off

_SINGLE = np.zeros(0, np.float32)


def dmt_update(mps: MatrixProduct, i: int, gate: Gate, truncation: Truncation) -> Split:
    return _compiled_split(mps, i, gate, truncation) or update_bond(mps, i, gate, truncation)


def _compiled_split(mps: MatrixProduct, i: int, gate: Gate, truncation: Truncation) -> Split | None:
    """None where the reference update is needed."""
    first, second = mps.pair(i)
    left, middle, right = mps.bonds_round(i)
    (height, first_cell, kept), (_, second_cell, width) = first.shape, second.shape
    count = truncation.protected
    if not (
        truncation.iterates
        and isinstance(gate, np.ndarray)
        and kept == truncation.max_bond < min(height * first_cell, second_cell * width)
        and middle.reserved == 2 * count
        and left.weight.shape == (height, height)
        and middle.weight[-1, -1] ** 2 > GRAM_RESOLUTION
    ):
        return None
    arrays = first, second, gate, left.weight, traces_of(left)[0], *traces_of(right)
    columns, rows, weight, traces, norm = _update(count, *map(np.ascontiguousarray, arrays))
    if not 0 < norm < math.inf:
        return None
    tensors = columns.reshape(height, first_cell, kept), rows.reshape(second.shape)
    return Split(*tensors, Bond(weight, traces[0], traces[1], 2 * count), math.log(norm))


@inner
def _traced(trace: Array, tensor: Array) -> Array:
    """The tensor with its left bond closed, as a flat array."""
    out = np.zeros(tensor.size // len(trace))
    add_rows(out, trace, tensor.reshape(len(trace), -1), 1.0)
    return out


@inner
def _free_rows(block: Array, weight: Array, guess: Array, protected: Array) -> Array:
    """One round of subspace iteration. It gives no rows if single precision cannot serve."""
    project_off(guess, protected)
    columns = overlaps(block, guess)
    weigh(weight, columns.reshape(len(weight), -1), False)
    upper, condition = gram_factor(columns, False, 0.0)
    if not condition < APART_IN_SINGLE:
        return guess[:0]
    divide_columns(columns, upper)
    weigh(weight, columns.reshape(len(weight), -1), True)
    rows = dagger_times(columns, block)
    is_parted = cholesky_qr(rows, protected, APART_IN_SINGLE, ORTHOGONAL_IN_SINGLE)
    return rows if is_parted else rows[:0]


@entry
def _update(
    count: int,
    first: Array,
    second: Array,
    gate: Array,
    weight: Array,
    before: Array,
    left: Array,
    right: Array,
) -> tuple[Any, ...]:
    """`before` is the left trace of the left bond. `left` and `right` are of the right bond."""
    (height, first_cell, kept), (_, second_cell, width) = first.shape, second.shape
    traced_first = _traced(before, first).reshape(1, first_cell, kept)
    traced_second = times_vector(second.reshape(-1, width), right).reshape(kept, second_cell, 1)
    lc, cr = (
        gated_block(traced_first, second, gate)[:count],
        gated_block(first, traced_second, gate),
    )

    rows, step = np.zeros((kept, second_cell * width)), second_cell // count
    meeting = times_vector(left.reshape(1, -1), right)[0]
    for k in range(count):
        copy_into(rows[k].reshape(-1, width)[k * step], left, 1 / meeting)
    w, traces = converted(rows[:count], rows), np.zeros((2, kept))
    copy_into(rows[count : 2 * count], lc, 1.0)
    protected = gram_schmidt(rows[: 2 * count], 0)

    old, rough_weight = converted(second, _SINGLE), converted(weight, _SINGLE)
    block = gated_block(converted(first, _SINGLE), old, converted(gate, _SINGLE))
    rough_rows = old.reshape(kept, -1)
    copy_into(rough_rows[: len(protected)], protected, 1.0)
    free = _free_rows(block, rough_weight, rough_rows[2 * count :], rough_rows[: 2 * count])
    if len(protected) + len(free) < kept:
        return rows, rows, rows, traces, 0.0
    copy_into(rough_rows[2 * count :], free, 1.0)
    copy_into(rows[2 * count :], free, 1.0)
    columns = converted(overlaps(block, rough_rows), rows)

    # Make L C exact, and then C R, which leaves L C as it is.
    missing = _traced(before, columns).reshape(first_cell, kept)
    wanted, rows_r = overlaps(lc, protected), times_vector(rows.reshape(-1, width), right)
    for k in range(first_cell):
        for j in range(kept):
            exact = wanted[k, j] if k < count and j < 2 * count else 0.0
            missing[k, j] = exact - missing[k, j] if k < count else 0.0
    add_product(
        columns.reshape(height, -1), before.reshape(-1, 1), missing.reshape(1, -1), 1.0, 1.0
    )
    add_product(cr, columns, rows_r.reshape(kept, -1), -1.0, 1.0)
    w_rows, spread = overlaps(w, protected), np.zeros((second_cell, kept))
    for k in range(count):
        copy_into(spread[k * step, : 2 * count], w_rows[k], 1.0)
    add_product(columns, cr, spread, 1.0, 1.0)

    weighted = converted(columns, _SINGLE)
    weigh(rough_weight, weighted.reshape(height, -1), False)
    rough_factor, condition = gram_factor(weighted, False, 0.0)
    factor = converted(rough_factor, rows)
    if not condition < ORTHOGONAL_IN_SINGLE:
        factor, condition = gram_factor(converted(weighted, rows), False, 0.0)
    norm = math.sqrt(squared_norm(factor)) if condition < np.inf else 0.0
    copy_into(columns, columns, 1 / norm)
    copy_into(factor, factor, 1 / norm)
    copy_into(traces[0], _traced(before, columns)[:kept], 1.0)
    for j in range(kept):
        traces[1, j] = rows_r[j * second_cell]
    for k in range(2):
        copy_into(traces[k], traces[k], squared_norm(traces[k]) ** -0.5)
    return columns, rows, factor, traces, norm
