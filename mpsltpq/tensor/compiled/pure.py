"""The update of a pure state as one compiled call. It leaves every special case to `Truncation`.

A large, full bond drops far more than single precision rounds off. So it is formed and cut in
single precision, as in `operator.py`.
"""

import math
from functools import cache
from typing import Any

import numpy as np

from ...arrays import Array
from ..gates import Gate
from ..random_trains import complex_normal
from ..train import Bond, Train
from ..truncation import SINGLE_PIVOT, Split, Truncation
from .blas import (
    add_rows,
    converted,
    copy_into,
    dagger_times,
    divide_rows,
    gram_factor,
    half_gram,
    overlaps,
    squared_norm,
)
from .block import gated_block, in_complex, weighted
from .jit import entry, inner
from .rows import APART_IN_SINGLE, stacked

# Squared conditions up to which double precision leaves rows well apart, and orthogonal.
_APART, _ORTHOGONAL = 1e13, 1e5
# Single precision cannot see a small loss in the norm. So many random rows measure it to a tenth.
_PROBES = 8
# With a smaller Schmidt value, the rows are too close together to be parted in single precision.
_PARTED_IN_SINGLE = 1e-3
_DOUBLE = np.zeros((0, 0), complex)


def pure_update(
    truncation: Truncation, may_round: bool, train: Train, i: int, gate: Gate
) -> Split | None:
    """None where the general route is needed. The tensors keep their precision."""
    first, second = train.tensors[i], train.tensors[(i + 1) % len(train)]
    (left, first_cell, kept), (_, second_cell, right) = first.shape, second.shape
    weight, shape = train.bonds[i].weight, (left * first_cell, second_cell * right)
    if len(weight) != left or not truncation.squares_weights:
        return None
    arrays = first, second, gate, weight.reshape(-1, left)
    most, diagonal = min(truncation.max_bond, *shape), False
    if kept == most and truncation.is_large_and_full(kept, shape):
        pivot, diagonal = _pivot(train.bonds[(i + 1) % len(train)]), truncation.diagonal_weights
        if not (may_round and pivot > SINGLE_PIVOT and kept + _PROBES <= shape[1]):
            return None
        single = tuple(np.ascontiguousarray(each, np.complex64) for each in arrays)
        found = _rough_update(single, _probes(shape[1]), pivot > _PARTED_IN_SINGLE, diagonal)
    else:
        found = _update(in_complex(*arrays), most, truncation.cutoff)
    columns, rows, factor, norm, discarded, smallest = found
    if not 0 < norm < math.inf or (kept == most and truncation.shrinks(smallest)):
        return None
    kind = np.result_type(first, second, np.complex64)
    return Split(
        columns.astype(kind, copy=False).reshape(left, first_cell, -1),
        rows.astype(kind, copy=False).reshape(-1, second_cell, right),
        Bond(factor[0].real.copy() if diagonal else factor),
        math.log(norm),
        max(0.0, discarded),
    )


def _pivot(bond: Bond) -> float:
    weight = bond.weight
    return float(np.abs(weight if weight.ndim == 1 else weight.diagonal()).min())


@cache
def _probes(width: int) -> Array:
    return complex_normal((_PROBES, width), np.random.default_rng(0)).astype(np.complex64)


@entry
def _update(arrays: tuple, most: int, cutoff: float) -> tuple[Any, ...]:
    """`arrays` are the two tensors, the gate, and the weight on the left."""
    first, second, gate, weight = arrays
    block = gated_block(first, second, gate)
    theta = weighted(weight, block, False)
    rows, total, is_full = second.reshape(len(second), -1), squared_norm(theta), len(second) == most
    if not is_full:
        rows = _pivoted_rows(theta, cutoff * total, most + 1)
        rows, is_full = _orthonormal(rows[:most]), len(rows) > most
    if is_full:
        rows = _orthonormal(dagger_times(overlaps(theta, rows), theta))
    columns = overlaps(block, rows)
    factor, norm, smallest = _normalised(columns, weight, False)
    return columns, rows, factor, norm, 1 - norm**2 / total, smallest


@entry
def _rough_update(
    arrays: tuple, probes: Array, well_apart: bool, diagonal: bool
) -> tuple[Any, ...]:
    first, second, gate, weight = arrays
    block, kept = gated_block(first, second, gate), len(second)
    guess = weighted(weight, overlaps(block, second.reshape(kept, -1)), False)
    rows = stacked(dagger_times(weighted(weight, guess, True), block), probes)
    lower, condition = gram_factor(rows, True, 0.0) if well_apart else (rows, np.inf)
    if condition < APART_IN_SINGLE:
        divide_rows(lower, rows)
    else:
        rows = converted(_orthonormal(converted(rows, _DOUBLE)), rows)
    columns = overlaps(block, rows[:kept])
    # The probes are now orthonormal, and a random part of all that is dropped.
    seen = squared_norm(weighted(weight, overlaps(block, rows[kept:]), False))
    lost = seen * (block.shape[1] - kept) / len(probes)
    factor, norm, smallest = _normalised(columns, weight, diagonal)
    return columns, rows[:kept], factor, norm, lost / (lost + norm**2), smallest


@inner
def _pivoted_rows(theta: Array, negligible: float, most: int) -> Array:
    """As `linalg.pivoted_rows`, up to a number that is known to be too many."""
    gram, width = half_gram(theta, False), theta.shape[1]
    rows, amounts = np.empty((min(most, width), width), gram.dtype), np.empty(most, gram.dtype)
    left = np.empty(width)
    for j in range(width):
        left[j] = gram[j, j].real
    for k in range(len(rows)):
        pivot, left_over = 0, 0.0
        for j in range(width):
            left_over += left[j]
            pivot = j if left[j] > left[pivot] else pivot
        if not left_over > negligible:
            return rows[:k]
        row, scale = rows[k], left[pivot] ** -0.5
        for j in range(width):
            row[j] = gram[pivot, j] if j >= pivot else gram[j, pivot].conjugate()
        for j in range(k):
            amounts[j] = rows[j, pivot]
        if k:
            add_rows(row, amounts, rows[:k], -1.0)
        copy_into(row, row, scale)
        for j in range(width):
            left[j] -= row[j].real ** 2 + row[j].imag ** 2
    return rows


@inner
def _orthonormal(rows: Array) -> Array:
    """Cholesky QR in place. It gives no rows if they are too close together."""
    for _ in range(2):
        lower, condition = gram_factor(rows, True, 0.0)
        if not condition < _APART:
            break
        divide_rows(lower, rows)
        if condition < _ORTHOGONAL:
            return rows
    return rows[:0]


@inner
def _normalised(columns: Array, weight: Array, diagonal: bool) -> tuple[Array, float, float]:
    """Scale the columns. Gives the new weight, the norm or 0, and the weight's smallest pivot."""
    count = columns.shape[1]
    if not count:
        return np.empty((0, 0), _DOUBLE.dtype), 0.0, 0.0
    theta, condition = converted(weighted(weight, columns, False), _DOUBLE), 0.0
    if diagonal:
        factor, squares = np.empty((1, count), _DOUBLE.dtype), np.zeros(count)
        for row in theta:
            for j in range(count):
                squares[j] += row[j].real ** 2 + row[j].imag ** 2
        for j in range(count):
            factor[0, j] = math.sqrt(squares[j])
    else:
        factor, condition = gram_factor(theta, False, 0.0)
    norm, smallest = math.sqrt(squared_norm(factor)) if condition < np.inf else 0.0, np.inf
    copy_into(columns, columns, 1 / norm)
    copy_into(factor, factor, 1 / norm)
    for j in range(count):
        smallest = min(smallest, factor[0 if diagonal else j, j].real)
    return factor, norm, smallest
