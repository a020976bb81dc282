"""The Schmidt truncation of `update_bond`, as one compiled call.

A large bond drops far more than single precision rounds off, so it is formed and cut in that.
Subspace iteration leaves its isometry close to the Schmidt vectors. To keep only the diagonal of
its density matrix then saves a quarter of the work, and discards a few per cent more.
"""

import math
from functools import cache
from typing import Any

import numpy as np

from ...arrays import Array, in_double
from ..gates import Gate
from ..matrix_product import Bond, MatrixProduct
from ..update import GRAM_RESOLUTION, SINGLE_PIVOT, Split, Truncation, update_bond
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
from .block import contiguous, gated_block, weighted
from .jit import entry, inner
from .rows import APART, APART_IN_SINGLE, ORTHOGONAL, ORTHOGONAL_IN_SINGLE, cholesky_qr

# Single precision cannot see a small loss in the norm. So many random columns measure it,
# from one of so many sets, so that their errors average out over the steps.
_PROBES, _SETS = 8, 64
# With a smaller Schmidt value, single precision cannot part the rows before it parts the columns.
_PARTED_IN_SINGLE = 1e-3
_DOUBLE = np.zeros((0, 0), complex)


def schmidt_update(mps: MatrixProduct, i: int, gate: Gate, truncation: Truncation) -> Split:
    return _compiled_split(mps, i, gate, truncation) or update_bond(mps, i, gate, truncation)


def _compiled_split(mps: MatrixProduct, i: int, gate: Gate, truncation: Truncation) -> Split | None:
    """None where the reference update is needed. The tensors take the precision of the gate."""
    first, second = mps.pair(i)
    left, middle, _ = mps.bonds_round(i)
    kept, height, width = len(second), first[..., 0].size, second[0].size
    most, cutoff = min(truncation.max_bond, height, width), truncation.cutoff
    iterates = truncation.iterates and kept == most
    if not isinstance(gate, np.ndarray) or len(left.weight) != len(first):
        return None
    if cutoff < GRAM_RESOLUTION and not iterates:
        return None

    dtype = np.result_type(gate, np.complex64) if np.iscomplexobj(first) else gate.dtype
    least = abs(middle.weight.item(-1))  # about the least Schmidt value
    is_large = truncation.single_from <= kept < min(height, width)
    weight, diagonal = left.weight.reshape(-1, len(first)), False
    if is_large and truncation.may_round and least > SINGLE_PIVOT:
        diagonal = truncation.diagonal_weights and iterates
        how = most, cutoff, iterates, least > _PARTED_IN_SINGLE, diagonal
        a, b, gate, weight = contiguous(np.complex64, first, second, gate, weight)
        # The first digits of a Schmidt value change with each gate, but not with rounding.
        probes = _probes(int(_SETS**2 * math.log(least)) % _SETS, width)
        found = _update_in_single(a, b, gate, weight, probes, *how)
    else:
        a, b, gate, weight = contiguous(np.result_type(dtype, float), first, second, gate, weight)
        found = _update(a, b, gate, weight, most, cutoff, iterates)

    tensor, isometry, weight, norm, discarded, least = found
    if not 0 < norm < math.inf or (iterates and truncation.shrinks(least)):
        return None
    return Split(
        first=tensor.astype(dtype, copy=False).reshape(*first.shape[:2], -1),
        second=isometry.astype(dtype, copy=False).reshape(-1, *second.shape[1:]),
        bond=Bond(in_double(weight[0].real if diagonal else weight)),
        log_norm=math.log(norm),
        discarded=max(0.0, discarded),
    )


def _probes(number: int, width: int) -> Array:
    """Columns whose products with any matrix have, on average, the weight of that matrix."""
    return _phases(1 << width.bit_length())[number, :width]


@cache
def _phases(rows: int) -> Array:
    angles = np.random.default_rng(0).uniform(0, 2 * np.pi, (_SETS, rows, _PROBES))
    return (np.exp(1j * angles) / math.sqrt(_PROBES)).astype(np.complex64)


@entry
def _update(
    first: Array, second: Array, gate: Array, weight: Array, most: int, cutoff: float, is_full: bool
) -> tuple[Any, ...]:
    """The left tensor, the isometry, the new weight, the norm, the loss and the least pivot.

    `weight` is that of the left bond. The norm is 0 if a Cholesky factorisation has failed.
    """
    block = gated_block(first, second, gate)
    theta = weighted(weight, block, False)
    rows, total = second.reshape(len(second), -1), squared_norm(theta)
    if not is_full:
        rows = _pivoted_rows(theta, cutoff, most + 1)
        rows, is_full = _parted(rows[:most], APART, ORTHOGONAL), len(rows) > most
    if is_full and len(rows):
        guess = overlaps(theta, rows)
        rows = _parted(dagger_times(guess, theta), APART, ORTHOGONAL)
        if not len(rows):  # that squared the Schmidt values, so part the columns first
            upper, condition = gram_factor(guess, False, 1 / APART)
            if condition < np.inf:
                divide_columns(guess, upper)
                rows = _parted(dagger_times(guess, theta), APART, ORTHOGONAL)
    columns = overlaps(block, rows)
    factor, norm, smallest = _normalised(columns, weight, False)
    return columns, rows, factor, norm, 1 - norm**2 / total, smallest


@entry
def _update_in_single(
    first: Array,
    second: Array,
    gate: Array,
    weight: Array,
    probes: Array,
    most: int,
    cutoff: float,
    is_full: bool,
    well_apart: bool,
    diagonal: bool,
) -> tuple[Any, ...]:
    block = gated_block(first, second, gate)
    rows = second.reshape(len(second), -1)
    if not is_full:
        # A Gram matrix squares the Schmidt values, so it alone needs double precision.
        theta = converted(weighted(weight, block, False), _DOUBLE)
        found = _pivoted_rows(theta, cutoff, most + 1)
        rows = _parted(converted(found[:most], block), APART_IN_SINGLE, ORTHOGONAL_IN_SINGLE)
        is_full = len(found) > most
    if is_full and len(rows):
        rows = _nearest_rows(block, weight, overlaps(block, rows), well_apart)

    columns, missed = overlaps(block, rows), product(block, probes)
    add_product(missed, columns, product(rows, probes), -1.0, 1.0)
    lost = squared_norm(weighted(weight, missed, False))
    factor, norm, smallest = _normalised(columns, weight, diagonal)
    return columns, rows, factor, norm, lost / (lost + norm**2), smallest


@inner
def _nearest_rows(block: Array, weight: Array, columns: Array, well_apart: bool) -> Array:
    """The orthonormal rows that go with these columns, in single precision."""
    guess = weighted(weight, columns, False)
    if well_apart:
        rows = dagger_times(weighted(weight, guess, True), block)
        # The bond then drops far more than one pass leaves wrong.
        if cholesky_qr(rows, rows[:0], APART_IN_SINGLE, APART_IN_SINGLE):
            return rows
    upper, condition = gram_factor(guess, False, 1 / APART_IN_SINGLE)
    if not condition < np.inf:
        return block[:0]
    divide_columns(guess, upper)
    rows = dagger_times(weighted(weight, guess, True), block)
    return _parted(rows, APART_IN_SINGLE, ORTHOGONAL_IN_SINGLE)


@inner
def _pivoted_rows(theta: Array, cutoff: float, most: int) -> Array:
    """Up to `most` rows that span all but a relative weight `cutoff`, the heaviest first.

    Pivoted Cholesky needs about a tenth more of them than an eigensolver, and a tenth of the time.
    """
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
