"""The whole update of a bond between two block-sparse tensors, as one compiled call."""

import math
from typing import Any

import numpy as np

from ...arrays import Array
from ..update import FAINT, FAINTEST
from .blas import copy_into, squared_norm
from .jit import entry, inner
from .sector_block import Grid, apply_gate, exchange_rows, grid_of, joined_block
from .sector_layout import block_starts, firsts, placed
from .sector_split import begun, finished, grown, protecting_rows

_REAL = np.zeros(0, np.float64), np.zeros(0, np.float32)
_COMPLEX = np.zeros(0, np.complex128), np.zeros(0, np.complex64)
# It removes exact zeros, whose vectors are arbitrary.
_LEAST_CUTOFF = 1e-30


@inner
def _ranked(weights: list[Array], protected: list[int]) -> list[tuple[float, int, int]]:
    """The weight, sector and number of each row that may be dropped, the heaviest first."""
    ranking = [(0.0, 0, 0) for _ in range(0)]
    for k in range(len(weights)):
        for j in range(protected[k], len(weights[k])):
            new, place = (weights[k][j], k, j), len(ranking)
            ranking.append(new)
            while place and ranking[place - 1][0] < new[0]:
                ranking[place] = ranking[place - 1]
                place -= 1
            ranking[place] = new
    return ranking


@inner
def _kept(ranking: list, protected: list[int], copies: Array, room: int, spare: float) -> list:
    """The rows of each sector: within `room`, and without a tail that weighs less than `spare`."""
    kept, stop = [[j for j in range(count)] for count in protected], len(ranking)  # noqa: C416
    while stop > 1:
        spare -= ranking[stop - 1][0] * copies[ranking[stop - 1][1]]
        if spare < 0:
            break
        stop -= 1
    for place in range(stop):
        _, k, j = ranking[place]
        if copies[k] <= room:
            room -= copies[k]
            kept[k].append(j)
    return [np.array(rows) for rows in kept]


@inner
def assembled(grid: Grid, cells: tuple, mirrors: tuple, pieces: list, scale: float) -> tuple:
    """The new leg, and the data of both tensors and of the weight."""
    count, skipped = len(grid.widths), grid.first_held
    sectors = [m for m in range(count) if len(pieces[abs(m - skipped)][1])]
    leg, weight_rows = np.empty((2, len(sectors)), np.int64), np.empty(len(sectors), np.int64)
    for n, m in enumerate(sectors):
        _, rows, factor = pieces[abs(m - skipped)]
        leg[0, n], leg[1, n], weight_rows[n] = grid.middle[0, m], len(rows), len(factor)
    lefts, first_starts, size = block_starts(grid.left, cells[0], leg)
    rights, starts, second_size = block_starts(leg, cells[1], grid.right)
    bases = firsts(placed(grid.left, cells[0], leg)[2], leg[1])
    squares = firsts(weight_rows, leg[1])
    first, second = np.empty(size, np.complex128), np.empty(second_size, np.complex128)
    weight = np.empty(squares[-1], np.complex128)
    for n, m in enumerate(sectors):
        if m >= skipped:
            columns, rows, factor = pieces[m - skipped]
            copy_into(first[bases[n] : bases[n + 1]], columns, scale)
            copy_into(weight[squares[n] : squares[n + 1]], factor, scale)
            exchange_rows(grid, m, rows, second, starts[n], True)
    half = len(sectors) // 2 if len(mirrors[0]) else 0
    for n in range(half):
        _conjugate(weight, squares[n], squares[-2 - n], weight_rows[n] * leg[1, n])
        for t in range(len(cells[1])):
            b = rights[n, t]
            if b >= 0:
                _conjugate(
                    second,
                    starts[n, t],
                    starts[-1 - n, mirrors[1][t]],
                    leg[1, n] * grid.right[1, b],
                )
    for a in range(len(lefts)):
        for s in range(len(cells[0])):
            n = lefts[a, s]
            if 0 <= n < half:
                source = first_starts[-1 - a, mirrors[0][s]]
                _conjugate(first, first_starts[a, s], source, grid.left[1, a] * leg[1, n])
    return leg, first, second, weight


@inner
def _conjugate(data: Array, target: int, source: int, count: int) -> None:
    for i in range(count):
        data[target + i] = data[source + i].conjugate()


@inner
def _new_traces(neutral: tuple, protection: tuple) -> Array:
    """The first operator of each protected set is the identity."""
    (columns, rows, _), (left, _, right) = neutral, protection
    traces = np.zeros((2, len(rows)))
    for j in range(len(rows) if len(right) else 0):
        for i in range(len(columns)):
            traces[0, j] += (left[i, 0].conjugate() * columns[i, j]).real
        for i in range(rows.shape[1]):
            traces[1, j] += (rows[j, i] * right[0, i].conjugate()).real
    return traces


@entry
def update(
    legs: tuple,
    cells: tuple,
    mirrors: tuple,
    data: tuple,
    gate: tuple,
    near: tuple,
    traces: tuple,
    max_bond: int,
    cutoff: float,
    was_reserved: bool,
    single: bool,
    diagonal_weights: bool,
) -> tuple[Any, ...]:
    """Gives `assembled`, the new traces, the norm, the weight before the cut, and the reserved.

    `data` is of the two tensors and the left weight. `near` holds the operators that each cell
    protects, if any. `traces` has the left one of the left bond, and both of the right bond.
    """
    (left, old, right), hermitian = legs, len(mirrors[0]) > 0
    grid = grid_of(left, cells[0], cells[1], right, mirrors)
    block, old_rows = joined_block(grid, cells[0], old, cells[1], data[0], data[1], hermitian)
    if len(gate[0]):
        apply_gate(grid, mirrors, gate, block)

    zero, count, rank = grid.first_held, len(grid.widths), 0
    for m in range(count):
        rank += min(grid.middle[1, m], grid.widths[m])
    active = near
    if len(near[0]) and rank <= max_bond:  # all is kept, so nothing needs protecting
        active, cutoff = (near[0][:0], near[1][:0]), 0.0
    how, weight = (was_reserved, single and rank > max_bond), data[2]
    protections = [protecting_rows(grid, m, active, traces) for m in range(zero, count)]
    real = [
        begun(grid, m, block, weight, old_rows[m], protections[0], how, _REAL)
        for m in range(zero, zero + hermitian)
    ]
    others = [
        begun(grid, m, block, weight, old_rows[m], protections[m - zero], how, _COMPLEX)
        for m in range(zero + hermitian, count)
    ]

    copies, total, room = np.empty(count - zero, np.int64), 0.0, min(max_bond, 2 * rank)
    protected, weights = [0 for _ in range(0)], [np.zeros(0) for _ in range(0)]
    for each in real:
        protected.append(each.protected)
        weights.append(each.weights)
        total += each.total
    for other in others:
        protected.append(other.protected)
        weights.append(other.weights)
        total += other.total * (1 + hermitian)
    reserved = 0
    for k in range(len(copies)):
        copies[k] = 2 if hermitian and k else 1
        reserved += copies[k] * protected[k]
    negligible, room = max(cutoff, _LEAST_CUTOFF) * total, room - reserved
    if reserved:  # near infinite temperature the identity has almost all of the weight
        negligible *= min(1.0, max((1 - weights[0][0] / total) / FAINT, FAINTEST))

    pool, filled = np.zeros(max(room, 0) if 0 < total < math.inf else 0), 0
    for own, k, _ in _ranked(weights, protected):
        for _ in range(min(copies[k], len(pool) - filled)):
            pool[filled], filled = own, filled + 1
    share = negligible / (2 * old.shape[1] + 2)
    for k in range(len(real)):
        real[k] = grown(real[k], pool, copies[k], share)
        weights[k] = real[k].weights
    for k in range(len(real), len(copies)):
        others[k - len(real)] = other = grown(others[k - len(real)], pool, copies[k], share)
        weights[k] = other.weights

    kept = _kept(_ranked(weights, protected), protected, copies, room, negligible / 2)
    diagonal = diagonal_weights and how[1]
    pieces = [finished(grid, each, weight, kept[0], diagonal) for each in real]
    for other in others:
        pieces.append(finished(grid, other, weight, kept[other.sector - zero], diagonal))
    norm = 0.0
    for k in range(len(pieces)):
        norm += copies[k] * squared_norm(pieces[k][2])
    norm = math.sqrt(norm)
    new_traces = _new_traces(pieces[0], protecting_rows(grid, zero, near, traces))
    return assembled(grid, cells, mirrors, pieces, 1 / norm), new_traces, norm, total, reserved
