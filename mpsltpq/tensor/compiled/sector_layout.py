"""Where the blocks of a tensor lie, and the small operations on whole tensors.

A leg is an array of two rows: the charges of its sectors in rising order, and their sizes. A block
joins a left sector a and a cell state s to the right sector of charge a + s. For each right sector
in turn, the data hold one matrix, in which its blocks lie one below another.
"""

import numpy as np

from ...arrays import Array
from .blas import add_product, copy_into, times_vector
from .jit import entry, inner
from .rows import lifted_factor

LIFT = 1e-15


@inner
def sector_of(leg: Array, charge: int) -> int:
    """−1 if there is none."""
    low, high = 0, leg.shape[1]
    while low < high:
        middle = (low + high) // 2
        if leg[0, middle] < charge:
            low = middle + 1
        else:
            high = middle
    return low if low < leg.shape[1] and leg[0, low] == charge else -1


@inner
def firsts(sizes: Array, others: Array) -> Array:
    """Where each of a row of matrices with these sides begins, and where the last one ends."""
    found = np.zeros(len(sizes) + 1, np.int64)
    for i in range(len(sizes)):
        found[i + 1] = found[i] + sizes[i] * others[i]
    return found


@inner
def placed(left: Array, cell: Array, right: Array) -> tuple[Array, Array, Array]:
    """For each (a, s) its right sector and its first row there; and each sector's height."""
    places = np.zeros((2, left.shape[1], len(cell)), np.int64)
    heights = np.zeros(right.shape[1], np.int64)
    for a in range(left.shape[1]):
        for s in range(len(cell)):
            places[0, a, s] = b = sector_of(right, left[0, a] + cell[s])
            if b >= 0:
                places[1, a, s] = heights[b]
                heights[b] += left[1, a]
    return places[0], places[1], heights


@inner
def matrix_at(data: Array, start: int, height: int, width: int) -> Array:
    return data[start : start + height * width].reshape(height, width)


@inner
def block_starts(left: Array, cell: Array, right: Array) -> tuple[Array, Array, int]:
    """For each (a, s) its right sector and where its block begins; and the size of the data."""
    partners, starts, heights = placed(left, cell, right)
    bases = firsts(heights, right[1])
    for a in range(left.shape[1]):
        for s in range(len(cell)):
            b = partners[a, s]
            if b >= 0:
                starts[a, s] = bases[b] + starts[a, s] * right[1, b]
    return partners, starts, bases[-1]


@entry
def dense_places(left: Array, cell: Array, right: Array) -> Array:
    """For each number in the data, its place in the flattened dense tensor."""
    partners, starts, size = block_starts(left, cell, right)
    places, offsets, row = np.empty(size, np.int64), np.zeros(right.shape[1] + 1, np.int64), 0
    for b in range(right.shape[1]):
        offsets[b + 1] = offsets[b] + right[1, b]
    for a in range(left.shape[1]):
        for s in range(len(cell)):
            b = partners[a, s]
            for i in range(left[1, a] if b >= 0 else 0):
                start = ((row + i) * len(cell) + s) * offsets[-1] + offsets[b]
                for j in range(right[1, b]):
                    places[starts[a, s] + i * right[1, b] + j] = start + j
        row += left[1, a]
    return places


@entry
def joined_data(
    left: Array, cell: Array, middle: Array, other: Array, right: Array, first: Array, second: Array
) -> tuple[Array, Array]:
    """The cell and the data of the contraction of two tensors."""
    both = np.empty(len(cell) * len(other), np.int64)
    for pair in range(len(both)):
        both[pair] = cell[pair // len(other)] + other[pair % len(other)]
    middles, first_starts, _ = block_starts(left, cell, middle)
    second_starts = block_starts(middle, other, right)[1]
    rights, starts, size = block_starts(left, both, right)
    data = np.zeros(size, first.dtype)
    for a in range(left.shape[1]):
        for pair in range(len(both)):
            s, t = divmod(pair, len(other))
            m, b = middles[a, s], rights[a, pair]
            if m >= 0 and b >= 0:
                add_product(
                    matrix_at(data, starts[a, pair], left[1, a], right[1, b]),
                    matrix_at(first, first_starts[a, s], left[1, a], middle[1, m]),
                    matrix_at(second, second_starts[m, t], middle[1, m], right[1, b]),
                    1.0,
                    0.0,
                )
    return both, data


@entry
def column_factors(left: Array, cell: Array, right: Array, data: Array) -> Array:
    """For each right sector, an upper R with R†R = matrix† matrix."""
    heights = placed(left, cell, right)[2]
    bases, starts = firsts(heights, right[1]), firsts(right[1], right[1])
    factors = np.zeros(starts[-1], data.dtype)
    for b in range(len(heights)):
        factor = lifted_factor(matrix_at(data, bases[b], heights[b], right[1, b]), LIFT)
        copy_into(factors[starts[b] : starts[b + 1]], factor, 1.0)
    return factors


@entry
def cell_density(left: Array, cell: Array, right: Array, data: Array) -> Array:
    """The tensor times its conjugate, summed over both bonds."""
    partners, starts, _ = block_starts(left, cell, right)
    density = np.zeros((len(cell), len(cell)), data.dtype)
    for a in range(left.shape[1]):
        for s in range(len(cell)):
            b = partners[a, s]
            for t in range(len(cell) if b >= 0 else 0):
                if partners[a, t] == b:
                    size = left[1, a] * right[1, b]
                    other = data[starts[a, t] : starts[a, t] + size]
                    density[s, t] += times_vector(matrix_at(data, starts[a, s], 1, size), other)[0]
    return density
