"""The update of a pure state as one compiled call. It leaves every special case to `Truncation`.

A large bond drops far more than single precision rounds off. So it is formed and cut in single
precision, as in `operator.py`.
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
from . import ROUNDED_BOND
from .blas import (
    add_product,
    add_rows,
    converted,
    copy_into,
    dagger_times,
    divide_columns,
    gram_factor,
    half_gram,
    overlaps,
    product,
    squared_norm,
)
from .block import gated_block, in_complex, weighted
from .jit import entry, inner
from .rows import APART, APART_IN_SINGLE, ORTHOGONAL, ORTHOGONAL_IN_SINGLE, cholesky_qr

# Single precision cannot see a small loss in the norm. So many random columns measure it.
_PROBES = 8
# With a smaller Schmidt value, single precision cannot part the rows before it parts the columns.
_PARTED_IN_SINGLE = 1e-3
_DOUBLE = np.zeros((0, 0), complex)


def pure_update(
    truncation: Truncation,
    may_round: bool,
    train: Train,
    i: int,
    gate: Gate,
    is_minor: bool = False,
) -> Split | None:
    """None where the general route is needed. The tensors keep their precision.

    `is_minor` tells of a gate in a minor `Layer` of real time.
    """
    j = (i + 1) % len(train)
    first, second = train.tensors[i], train.tensors[j]
    (left, first_cell, kept), (_, second_cell, right) = first.shape, second.shape
    weight, shape = train.bonds[i].weight, (left * first_cell, second_cell * right)
    if len(weight) != left or not truncation.squares_weights:
        return None
    arrays: tuple[Any, ...] = first, second, gate, weight.reshape(-1, left)
    most, diagonal = min(truncation.max_bond, *shape), False
    may_round &= truncation.hides_rounding and ROUNDED_BOND <= kept < min(shape)
    pivot = abs(train.bonds[j].weight.item(-1)) if may_round else 0.0  # about the least
    if pivot > SINGLE_PIVOT:
        diagonal = truncation.diagonal_weights and kept == most
        first, second, gate, weight = in_complex(*arrays, kind=np.complex64)
        how = most, truncation.cutoff, is_minor, pivot > _PARTED_IN_SINGLE, diagonal
        found = _rough_update(first, second, gate, weight, _probes(shape[1]), *how)
    elif kept == most and truncation.is_large_and_full(kept, shape):
        return None
    else:
        first, second, gate, weight = in_complex(*arrays)
        found = _update(first, second, gate, weight, most, truncation.cutoff)
    columns, rows, factor, norm, discarded, smallest = found
    if not 0 < norm < math.inf or (kept == most and truncation.shrinks(smallest)):
        return None
    kind = np.result_type(*arrays[:2], np.complex64)
    return Split(
        columns.astype(kind, copy=False).reshape(left, first_cell, -1),
        rows.astype(kind, copy=False).reshape(-1, second_cell, right),
        Bond(factor[0].real.astype(float) if diagonal else factor.astype(complex, copy=False)),
        math.log(norm),
        max(0.0, discarded),
    )


@cache
def _probes(width: int) -> Array:
    """Columns whose products with any matrix have, on average, the weight of that matrix."""
    probes = complex_normal((width, _PROBES), np.random.default_rng(0))
    return (probes * (math.sqrt(width) / np.linalg.norm(probes))).astype(np.complex64)


@entry
def _update(
    first: Array, second: Array, gate: Array, weight: Array, most: int, cutoff: float
) -> tuple[Any, ...]:
    """`weight` is that of the left bond. A norm of 0 tells of failure."""
    block = gated_block(first, second, gate)
    theta = weighted(weight, block, False)
    rows, total, is_full = second.reshape(len(second), -1), squared_norm(theta), len(second) == most
    if not is_full:
        rows = _pivoted_rows(theta, cutoff, most + 1)
        rows, is_full = _parted(rows[:most], APART, ORTHOGONAL), len(rows) > most
    if is_full:
        rows = _parted(dagger_times(overlaps(theta, rows), theta), APART, ORTHOGONAL)
    columns = overlaps(block, rows)
    factor, norm, smallest = _normalised(columns, weight, False)
    return columns, rows, factor, norm, 1 - norm**2 / total, smallest


@entry
def _rough_update(
    first: Array,
    second: Array,
    gate: Array,
    weight: Array,
    probes: Array,
    most: int,
    cutoff: float,
    is_minor: bool,
    well_apart: bool,
    diagonal: bool,
) -> tuple[Any, ...]:
    block = gated_block(first, second, gate)
    rows, is_full = second.reshape(len(second), -1), len(second) == most
    if not is_full:
        # A Gram matrix squares the Schmidt values, so it alone needs double precision.
        theta = converted(weighted(weight, block, False), _DOUBLE)
        found = _pivoted_rows(theta, cutoff, most + 1)
        rows = _parted(converted(found[:most], block), APART_IN_SINGLE, ORTHOGONAL_IN_SINGLE)
        is_full, is_minor = len(found) > most, False
    if is_full and len(rows):
        # The columns before the gate save half the round, and drop a quarter more.
        guess = first.reshape(-1, most) if is_minor else overlaps(block, rows)
        rows = _nearest_rows(block, weight, guess, well_apart, is_minor)
    columns, missed = overlaps(block, rows), product(block, probes)
    add_product(missed, columns, product(rows, probes), -1.0, 1.0)
    lost = squared_norm(weighted(weight, missed, False))
    factor, norm, smallest = _normalised(columns, weight, diagonal)
    return columns, rows, factor, norm, lost / (lost + norm**2), smallest


@inner
def _nearest_rows(
    block: Array, weight: Array, columns: Array, well_apart: bool, are_parted: bool
) -> Array:
    """The orthonormal rows that go with these columns, in single precision."""
    guess = weighted(weight, columns, False)
    if well_apart or are_parted:
        rows = dagger_times(weighted(weight, guess, True), block)
        # Where they are well apart, the bond drops far more than one pass leaves wrong.
        enough = APART_IN_SINGLE if well_apart else ORTHOGONAL_IN_SINGLE
        if cholesky_qr(rows, rows[:0], APART_IN_SINGLE, enough):
            return rows
    upper, condition = gram_factor(guess, False, 1 / APART_IN_SINGLE)
    if not condition < np.inf:
        return block[:0]
    divide_columns(guess, upper)
    rows = dagger_times(weighted(weight, guess, True), block)
    return _parted(rows, APART_IN_SINGLE, ORTHOGONAL_IN_SINGLE)


@inner
def _pivoted_rows(theta: Array, cutoff: float, most: int) -> Array:
    """As `linalg.pivoted_rows`, up to a number that is known to be too many."""
    gram, width = half_gram(theta, False), theta.shape[1]
    rows, amounts = np.empty((min(most, width), width), gram.dtype), np.empty(most, gram.dtype)
    left, negligible = np.empty(width), 0.0
    for j in range(width):
        left[j] = gram[j, j].real
        negligible += cutoff * left[j]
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
def _parted(rows: Array, apart: float, orthogonal: float) -> Array:
    """Orthonormal rows, or none if they are too close together."""
    return rows if cholesky_qr(rows, rows[:0], apart, orthogonal) else rows[:0]


@inner
def _normalised(columns: Array, weight: Array, diagonal: bool) -> tuple[Array, float, float]:
    """Scale the columns. Gives the new weight, the norm or 0, and the weight's smallest pivot."""
    count = columns.shape[1]
    if not count:
        return columns, 0.0, 0.0
    theta, condition = weighted(weight, columns, False), 0.0
    if diagonal:
        factor, squares = np.empty((1, count), theta.dtype), np.zeros(count)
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
