"""Two neighbouring tensors as one matrix for each charge of the bond between them, and its gate.

Rows run over (left sector, first cell state, state in the sector), and columns over (second cell
state, state in the right sector). Of a Hermitian operator only the charges from 0 up are held,
since the others are their conjugates.
"""

from typing import NamedTuple

import numpy as np

from ...arrays import Array
from .blas import add_product, copy_into, product
from .jit import inner
from .real_form import complex_form, real_form, unpaired
from .sector_layout import block_starts, firsts, matrix_at, placed, sector_of

# A gate works on this many numbers of each pair of cell states at once, which stay in the cache.
_CHUNK = 192


class Grid(NamedTuple):
    left: Array
    right: Array
    middle: Array  # a leg with every possible charge. Its sizes are the heights
    widths: Array
    bases: Array  # where each matrix begins
    first_held: int
    middles: Array  # by (left sector, first cell state)
    row_starts: Array
    rights: Array  # by (middle sector, second cell state)
    column_starts: Array
    row_mirrors: Array  # of the neutral sector
    column_mirrors: Array


@inner
def _middle_leg(left: Array, cell: Array, other: Array, right: Array) -> Array:
    charges, count = np.empty(left.shape[1] * len(cell), np.int64), 0
    for k in range(len(charges)):
        charge, place = left[0, k // len(cell)] + cell[k % len(cell)], count
        while place and charges[place - 1] > charge:
            place -= 1
        for t in range(0 if place and charges[place - 1] == charge else len(other)):
            if sector_of(right, charge + other[t]) >= 0:
                for later in range(count, place, -1):
                    charges[later] = charges[later - 1]
                charges[place], count = charge, count + 1
                break
    leg = np.zeros((2, count), np.int64)
    for m in range(count):
        leg[0, m] = charges[m]
    return leg


@inner
def grid_of(left: Array, cell: Array, other: Array, right: Array, mirrors: tuple) -> Grid:
    """`mirrors` pairs the states of each cell of an operator, and is empty for a pure state."""
    middle = _middle_leg(left, cell, other, right)
    middles, row_starts, heights = placed(left, cell, middle)
    count = middle.shape[1]
    columns, widths = np.zeros((2, count, len(other)), np.int64), np.zeros(count, np.int64)
    zero = count // 2 if len(mirrors[0]) else 0
    for m in range(count):
        middle[1, m], heights[m] = heights[m], heights[m] * (m >= zero)
        for t in range(len(other)):
            columns[0, m, t] = b = sector_of(right, middle[0, m] + other[t])
            columns[1, m, t] = widths[m]
            widths[m] += right[1, b] if b >= 0 else 0
    row_mirrors, column_mirrors = unpaired(heights[zero]), unpaired(widths[zero])
    for s in range(len(mirrors[0])):
        for a in range(left.shape[1]):
            for i in range(left[1, a] if middles[a, s] == zero else 0):
                row_mirrors[row_starts[a, s] + i] = row_starts[-1 - a, mirrors[0][s]] + i
    for t in range(len(mirrors[1])):
        b = columns[0, zero, t]
        for j in range(right[1, b] if b >= 0 else 0):
            column_mirrors[columns[1, zero, t] + j] = columns[1, zero, mirrors[1][t]] + j
    sizes = (left, right, middle, widths, firsts(heights, widths), zero)
    return Grid(*sizes, middles, row_starts, columns[0], columns[1], row_mirrors, column_mirrors)


@inner
def exchange_rows(grid: Grid, m: int, rows: Array, data: Array, starts: Array, out: bool) -> None:
    """Between a sector of the second tensor as rows, and its blocks at these `starts`."""
    for t in range(len(starts)):
        b, first = grid.rights[m, t], grid.column_starts[m, t]
        width = grid.right[1, b]
        for i in range(len(rows) if b >= 0 else 0):
            own, block = rows[i, first : first + width], data[starts[t] + i * width :]
            for j in range(width):
                if out:
                    block[j] = own[j]
                else:
                    own[j] = block[j]


@inner
def joined_block(
    grid: Grid, cell: Array, old: Array, other: Array, first: Array, second: Array, hermitian: bool
) -> tuple[Array, list[Array]]:
    """The data of the block, and the rows of the second tensor in each sector."""
    block, bases = (
        np.zeros(grid.bases[-1], first.dtype),
        firsts(placed(grid.left, cell, old)[2], old[1]),
    )
    starts, old_rows = block_starts(old, other, grid.right)[1], []
    for m in range(len(grid.widths)):
        o = sector_of(old, grid.middle[0, m]) if m >= grid.first_held else -1
        rows = np.empty((old[1, o] if o >= 0 else 0, grid.widths[m]), first.dtype)
        old_rows.append(rows)
        if len(rows):
            exchange_rows(grid, m, rows, second, starts[o], False)
            columns = matrix_at(first, bases[o], grid.middle[1, m], len(rows))
            whole = matrix_at(block, grid.bases[m], len(columns), grid.widths[m])
            if hermitian and m == grid.first_held:
                own, by_row, by_column = unpaired(len(rows)), grid.row_mirrors, grid.column_mirrors
                real = product(real_form(columns, by_row, own), real_form(rows, own, by_column))
                copy_into(whole, complex_form(real, by_row, by_column), 1.0)
            else:
                add_product(whole, columns, rows, 1.0, 1.0)
    return block, old_rows


@inner
def _members(grid: Grid, mirrors: tuple, a: int, b: int, found: Array) -> int:
    """For each pair of cell states that joins a to b: its number, the start of its part of the
    block, the stride, and the start of its mirror. A start is −1 where that part is not held."""
    middles, rights, rows, columns = grid.middles, grid.rights, grid.row_starts, grid.column_starts
    bases, widths, count, others = grid.bases, grid.widths, 0, rights.shape[1]
    for s in range(middles.shape[1]):
        m = middles[a, s]
        for t in range(others if m >= 0 else 0):
            if rights[m, t] == b:
                found[count, 0], found[count, 1], found[count, 3] = s * others + t, -1, -1
                found[count, 2] = widths[m]
                if m >= grid.first_held:
                    found[count, 1] = bases[m] + rows[a, s] * widths[m] + columns[m, t]
                if len(mirrors[0]) and m <= grid.first_held:
                    row, column = rows[-1 - a, mirrors[0][s]], columns[-1 - m, mirrors[1][t]]
                    found[count, 3] = bases[-2 - m] + row * widths[m] + column
                count += 1
    return count


@inner
def apply_gate(grid: Grid, mirrors: tuple, gate: tuple, block: Array) -> None:
    """`gate` is a product of sparse matrices on the pairs of cell states, stored by rows."""
    pointers, sources, entries = gate
    lefts, rights, pairs = grid.left.shape[1], grid.right.shape[1], pointers.shape[1] - 1
    found, slots = np.empty((pairs, 4), np.int64), np.zeros(pairs, np.int64)
    room = np.empty(0)
    for index in range(lefts * rights // 2 if len(mirrors[0]) else 0, lefts * rights):
        a, b = divmod(index, rights)
        count, height, width = (
            _members(grid, mirrors, a, b, found),
            grid.left[1, a],
            grid.right[1, b],
        )
        step = min(height, max(1, _CHUNK // width))
        if len(room) < 4 * count * step * width:
            room = np.empty(4 * count * step * width)
        for k in range(count):
            slots[found[k, 0]] = k + 1
        for top in range(0, height if count else 0, step):
            size = min(step, height - top) * width
            parts = room[: 4 * count * size].reshape(2, count, 2, size)
            _exchange(block, found, top, width, parts[0], False)
            for factor in range(len(pointers)):
                before, after = parts[factor % 2], parts[1 - factor % 2]
                _multiply(pointers[factor], sources, entries, found, slots, before, after)
            _exchange(block, found, top, width, parts[len(pointers) % 2], True)
        for k in range(count):
            slots[found[k, 0]] = 0


@inner
def _exchange(block: Array, found: Array, top: int, width: int, parts: Array, out: bool) -> None:
    """Real and imaginary parts are held apart, so that their arithmetic is on whole vectors."""
    for k in range(len(parts)):
        for side in range(2):
            if found[k, 1 + 2 * side] < 0 or (side and not out and found[k, 1] >= 0):
                continue
            sign = 1.0 - 2 * side
            for i in range(parts.shape[2] // width):
                start = np.uint64(found[k, 1 + 2 * side] + (top + i) * found[k, 2])
                first = np.uint64(i * width)
                for j in range(np.uint64(width)):
                    if out:
                        block[start + j] = complex(
                            parts[k, 0, first + j], sign * parts[k, 1, first + j]
                        )
                    else:
                        parts[k, 0, first + j] = block[start + j].real
                        parts[k, 1, first + j] = sign * block[start + j].imag


@inner
def _multiply(
    pointers: Array,
    sources: Array,
    entries: Array,
    found: Array,
    slots: Array,
    old: Array,
    new: Array,
) -> None:
    size = old.shape[2]
    for k in range(len(new)):
        for j in range(size):
            new[k, 0, j] = new[k, 1, j] = 0
        for e in range(pointers[found[k, 0]], pointers[found[k, 0] + 1]):
            if slots[sources[e]]:  # any other entry changes the charge, and is rounding
                n, x, y = np.uint64(slots[sources[e]] - 1), entries[e].real, entries[e].imag
                for j in range(size):
                    real, imaginary = old[n, 0, j], old[n, 1, j]
                    new[k, 0, j] += x * real - y * imaginary
                    new[k, 1, j] += x * imaginary + y * real
