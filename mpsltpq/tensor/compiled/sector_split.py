"""Truncating the matrix of one sector, as `update_bond` does a dense block.

The old rows take one round of subspace iteration. Then rows are added one at a time, each from a
round of power iteration on what is left, for as long as they outweigh the lightest in any sector.
That is how a bond grows, and how its states move from one sector to another.
"""

import math
from typing import NamedTuple

import numpy as np

from ...arrays import Array
from .blas import (
    add_product,
    add_rows,
    converted,
    copy_into,
    dagger_times,
    divide_columns,
    overlaps,
    squared_norm,
    times_vector,
    weigh,
)
from .jit import inner
from .real_form import stored, unpaired, working
from .rows import (
    gram_schmidt,
    lifted_factor,
    make_orthogonal,
    orthonormal_after,
    project_off,
    stacked,
)
from .sector_block import Grid
from .sector_layout import LIFT, firsts, matrix_at

# With fewer rows, single precision gains less than the conversion costs.
_FEWEST_IN_SINGLE = 12


class Part(NamedTuple):
    """A sector, as a real matrix if it is the neutral one of an operator."""

    sector: int
    matrix: Array
    theta: Array  # with the weight of the left bond
    total: float
    rows: Array
    protected: int  # so many of the first rows
    columns: Array  # the matrix on the rows that it began with
    weights: Array  # of each row
    w: Array  # D and R† of `dmt_isometry`
    r: Array


@inner
def with_weight(grid: Grid, m: int, weight: Array, matrix: Array, like: Array) -> Array:
    """Apply the left bond's weight to a complex matrix that has the rows of a sector."""
    product, sizes = converted(matrix, matrix), grid.left[1]
    middles, row_starts, start = grid.middles, grid.row_starts, 0
    is_diagonal = len(weight) < firsts(sizes, sizes)[-1]
    for a in range(len(middles)):
        size = sizes[a]
        upper = matrix_at(weight, start, 1 if is_diagonal else size, size)
        start += upper.size
        for s in range(middles.shape[1]):
            first = row_starts[a, s]
            if middles[a, s] != m or (like.itemsize == 8 and first > grid.row_mirrors[first]):
                continue
            if is_diagonal:
                for i in range(size):
                    copy_into(product[first + i], product[first + i], upper[0, i].real)
            else:
                weigh(upper, product[first : first + size], False)
    return product


@inner
def _weighted_columns(grid: Grid, m: int, weight: Array, columns: Array) -> Array:
    own = unpaired(columns.shape[1])
    product = with_weight(grid, m, weight, stored(columns, grid.row_mirrors, own), columns)
    return working(product, grid.row_mirrors, own, columns)


@inner
def _beside_trace(near: Array, meets: Array, starts: Array, trace: Array, size: int) -> Array:
    """Operator ⊗ trace, as rows, for the `near` operators on the cell states that `meets` marks."""
    rows, count = np.zeros((len(near), size), near.dtype), 0
    for k in range(len(near)):
        found = False
        for s in range(near.shape[1]):
            if meets[s] and near[k, s] != 0:
                found = True
                for j in range(len(trace)):
                    rows[count, starts[s] + j] = near[k, s] * trace[j]
        count += found
    return rows[:count]


@inner
def protecting_rows(grid: Grid, m: int, near: tuple, traces: tuple) -> tuple[Array, Array, Array]:
    """L†, D and R† of `dmt_isometry` in this sector. The first of these is by columns."""
    a, b, height, width = (
        len(grid.middles) // 2,
        grid.right.shape[1] // 2,
        grid.middle[1, m],
        grid.widths[m],
    )
    on_left, on_right = (
        np.zeros(grid.middles.shape[1], np.int64),
        np.zeros(grid.rights.shape[1], np.int64),
    )
    for s in range(len(on_left)):
        on_left[s] = grid.middles[a, s] == m
    for t in range(len(on_right)):
        on_right[t] = grid.rights[m, t] == b
    by_rows = _beside_trace(near[0], on_left, grid.row_starts[a], traces[0], height)
    by_columns = np.empty((height, len(by_rows)), by_rows.dtype)
    for k in range(len(by_rows)):
        for i in range(height):
            by_columns[i, k] = by_rows[k, i]
    w = _beside_trace(near[1], on_right, grid.column_starts[m], traces[1], width)
    return by_columns, w, _beside_trace(near[1], on_right, grid.column_starts[m], traces[2], width)


@inner
def _iterated(theta: Array, guess: Array, lift: float) -> Array:
    columns = overlaps(theta, guess)
    divide_columns(columns, lifted_factor(columns, lift))
    return dagger_times(columns, theta)


@inner
def begun(
    grid: Grid,
    m: int,
    block: Array,
    weight: Array,
    old_rows: Array,
    protection: tuple,
    how: tuple,
    like: tuple,
) -> Part:
    """`protection` is from `protecting_rows`. `how` says whether the old rows began with protected
    ones, and whether single precision may choose. `like` has both precisions of this sector."""
    by_row, by_column, (double, single) = grid.row_mirrors, grid.column_mirrors, like
    own = matrix_at(block, grid.bases[m], grid.middle[1, m], grid.widths[m])
    matrix = working(own, by_row, by_column, double)
    theta = working(with_weight(grid, m, weight, own, double), by_row, by_column, double)
    left = working(protection[0], by_row, unpaired(protection[0].shape[1]), double)
    w = working(protection[1], unpaired(len(protection[1])), by_column, double)
    r = working(protection[2], unpaired(len(w)), by_column, double)
    rows = gram_schmidt(stacked(w, dagger_times(left, matrix)), 0)

    protected = len(rows)
    old = old_rows[protected * how[0] :][: min(len(theta), theta.shape[1] - protected)]
    if len(old):
        guess = converted(working(old, unpaired(len(old)), by_column, double), double)
        project_off(guess, rows)
        if how[1] and len(old) >= _FEWEST_IN_SINGLE:
            rough = _iterated(converted(theta, single), converted(guess, single), 1e-6)
            rows = orthonormal_after(rows, converted(rough, double))
        else:
            rows = orthonormal_after(rows, _iterated(theta, guess, LIFT))
    columns, weights = overlaps(matrix, rows), np.zeros(len(rows))
    weighted = _weighted_columns(grid, m, weight, columns)
    for i in range(len(weighted)):
        for j in range(len(rows)):
            weights[j] += weighted[i, j].real ** 2 + weighted[i, j].imag ** 2
    return Part(m, matrix, theta, squared_norm(theta), rows, protected, columns, weights, w, r)


@inner
def lightest(pool: Array) -> int:
    place = 0
    for i in range(len(pool)):
        if pool[i] < pool[place]:
            place = i
    return place


@inner
def grown(part: Part, pool: Array, copies: int, negligible: float) -> Part:
    """`pool` holds the heaviest weights of all sectors, in as many places as the bond has free."""
    theta, rows, weights, left = part.theta, part.rows, part.weights, part.total
    (height, width), count, seed = theta.shape, len(rows), 12345
    for j in range(count):
        left -= weights[j]
    while len(pool) and count < min(width, height + part.protected):
        bar = pool[lightest(pool)]
        if left + 1e-14 * part.total <= max(bar, negligible):
            break
        amounts, row = np.empty(height, theta.dtype), np.zeros(width, theta.dtype)
        for i in range(height):
            seed = seed * 48271 % 2147483647
            amounts[i] = math.sqrt(12) * (seed / 2147483647 - 0.5)
        # The mean of this is all the weight that is left, and no difference blurs it.
        add_rows(row, amounts, theta, 1.0)
        tail = make_orthogonal(row, rows[:count])
        amounts, row = times_vector(theta, row), np.zeros(width, theta.dtype)
        add_rows(row, amounts, theta, 1.0)
        if not tail or not make_orthogonal(row, rows[:count]):
            break
        gain = squared_norm(times_vector(theta, row))
        if gain <= bar or max(gain, tail) <= negligible:
            break
        if count == len(rows):
            spare = 2 + count - len(part.rows)
            rows = stacked(rows, np.zeros((spare, width), theta.dtype))
            weights = stacked(weights.reshape(-1, 1), np.zeros((spare, 1))).reshape(-1)
        copy_into(rows[count], row, 1.0)
        weights[count], count, left = gain, count + 1, left - gain
        for _ in range(copies):
            place = lightest(pool)
            pool[place] = max(pool[place], gain)
    unchanged = (part.sector, part.matrix, theta, part.total)
    return Part(
        *unchanged, rows[:count], part.protected, part.columns, weights[:count], part.w, part.r
    )


@inner
def finished(grid: Grid, part: Part, weight: Array, kept: Array, diagonal: bool) -> tuple:
    """The sector's two tensors and its weight, on the `kept` rows and in complex form."""
    matrix, began = part.matrix, part.columns.shape[1]
    rows = np.empty((len(kept), matrix.shape[1]), matrix.dtype)
    columns = np.empty((len(matrix), len(kept)), matrix.dtype)
    old, added = part.columns, overlaps(matrix, part.rows[began:])
    for j in range(len(kept)):
        copy_into(rows[j], part.rows[kept[j]], 1.0)
    for i in range(len(matrix)):
        for j in range(len(kept)):
            columns[i, j] = old[i, kept[j]] if kept[j] < began else added[i, kept[j] - began]
    if len(part.w):
        missing = overlaps(matrix, part.r)
        add_product(missing, columns, overlaps(rows, part.r), -1.0, 1.0)
        add_product(columns, missing, overlaps(part.w, rows), 1.0, 1.0)
    own = unpaired(len(kept))
    if diagonal:
        factor = np.zeros((1, len(kept)), matrix.dtype)
        for j in range(len(kept)):
            factor[0, j] = math.sqrt(part.weights[kept[j]])
    else:
        factor = lifted_factor(_weighted_columns(grid, part.sector, weight, columns), LIFT)
    return (
        stored(columns, grid.row_mirrors, own),
        stored(rows, own, grid.column_mirrors),
        stored(factor, unpaired(len(factor)), own),
    )
