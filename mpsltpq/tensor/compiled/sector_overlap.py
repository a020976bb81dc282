"""The parts of an overlap of two Hermitian operators in blocks."""

import numpy as np

from ...arrays import Array
from .blas import add_product, copy_into, dagger_times, divide_columns, overlaps, squared_norm
from .jit import entry, inner
from .rows import lifted_factor
from .sector_block import apply_gate, grid_of, joined_block
from .sector_layout import LIFT, block_starts, firsts, matrix_at, placed, sector_of
from .sector_split import with_weight
from .sector_update import assembled


@inner
def _matched(upper: Array, lower: Array) -> tuple[Array, Array]:
    """For each sector of the bra's leg, that of the ket's, and its size or else 0."""
    places, sizes = np.empty(upper.shape[1], np.int64), np.zeros(upper.shape[1], np.int64)
    for a in range(len(places)):
        places[a] = sector_of(lower, upper[0, a])
        if places[a] >= 0:
            sizes[a] = lower[1, places[a]]
    return places, sizes


@entry
def carried_right(
    matrices: Array, cell: Array, bra: tuple[Array, Array, Array], ket: tuple[Array, Array, Array]
) -> Array:
    """Σ bra† matrix ket over the cell. Each tensor is its left leg, its right leg and its data.

    `matrices` holds one over (bra, ket) for each sector of the bra's leg, one after another.
    """
    (left, right, upper), (ket_left, ket_right, lower) = bra, ket
    (before, rows), (after, columns) = _matched(left, ket_left), _matched(right, ket_right)
    sources, targets = firsts(left[1], rows), firsts(right[1], columns)
    partners, offsets, heights = placed(left, cell, right)
    bases, starts = firsts(heights, right[1]), block_starts(ket_left, cell, ket_right)[1]
    found, count = np.zeros(targets[-1], upper.dtype), len(heights)
    for b in range(count // 2, count):  # each negative sector mirrors a positive one
        half = np.zeros((heights[b], columns[b]), upper.dtype)
        for a in range(left.shape[1]):
            for s in range(len(cell)):
                if partners[a, s] == b and before[a] >= 0 and after[b] >= 0:
                    add_product(
                        half[offsets[a, s] : offsets[a, s] + left[1, a]],
                        matrix_at(matrices, sources[a], left[1, a], rows[a]),
                        matrix_at(lower, starts[before[a], s], rows[a], columns[b]),
                        1.0,
                        0.0,
                    )
        own = dagger_times(matrix_at(upper, bases[b], heights[b], right[1, b]), half)
        copy_into(found[targets[count - 1 - b] : targets[count - b]], np.conj(own), 1.0)
        copy_into(found[targets[b] : targets[b + 1]], own, 1.0)
    return found


@entry
def projections(
    legs: tuple, cells: tuple, mirrors: tuple, data: tuple, gate: tuple
) -> tuple[Array, Array, float, float]:
    """The data of `transfer.Projections`. The arguments are those of `sector_update.update`."""
    (left, old, right), (first, second, weight) = legs, data
    grid = grid_of(left, cells[0], cells[1], right, mirrors)
    block, old_rows = joined_block(grid, cells[0], old, cells[1], first, second, True)
    apply_gate(grid, mirrors, gate, block)
    bases, pieces = firsts(placed(left, cells[0], old)[2], old[1]), []
    square = outside = 0.0
    for m in range(grid.first_held, len(grid.widths)):
        own, rows = matrix_at(block, grid.bases[m], grid.middle[1, m], grid.widths[m]), old_rows[m]
        columns = matrix_at(first, bases[sector_of(old, grid.middle[0, m])], len(own), len(rows))
        columns = with_weight(grid, m, weight, columns, block)
        theta, copies = with_weight(grid, m, weight, own, block), 2 if m > grid.first_held else 1
        no_weight = np.zeros((len(rows), len(rows)), block.dtype)
        pieces.append((overlaps(own, rows), dagger_times(columns, theta), no_weight))
        square += copies * squared_norm(theta)
        if len(rows):
            divide_columns(columns, lifted_factor(columns, LIFT))
            add_product(theta, overlaps(theta, rows), rows, -1.0, 1.0)
            add_product(theta, columns, dagger_times(columns, theta), -1.0, 1.0)
        outside += copies * squared_norm(theta)
    found = assembled(grid, cells, mirrors, pieces, 1.0)
    return found[1], found[2], square, outside
