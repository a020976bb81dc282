"""Sums of terms of any range, as matrix product operators in their regular form.

Each site has a tensor (left, right, ...). On every bond, state 0 means that no term has begun,
state 1 that it has ended, and each further state is a channel that carries terms across the bond:

    ⎛ 1  D  C ⎞    D: the terms on this site alone
    ⎜ 0  1  0 ⎟    C: those that begin here
    ⎝ 0  B  A ⎠    B: those that end here, and A: those that pass through

The entries are matrices, or coefficients in an orthonormal basis whose element 0 is the identity.
The canonical form is that of Parker, Cao and Zaletel (arXiv:1909.06341).
"""

import math
from collections.abc import Sequence
from itertools import pairwise
from typing import TypeAlias

import numpy as np
import scipy.linalg

from ..arrays import Array
from .linalg import svd
from .threads import blas_threads

MPO: TypeAlias = list[Array]
START, DONE, CHANNELS = 0, 1, slice(2, None)
ROUNDING = 1e-14


def empty(widths: Sequence[int], unit: Array) -> MPO:
    """No terms yet, and so many channels on each bond, with the two ends among them."""
    tensors = []
    for left, right in pairwise(widths):
        tensors.append(tensor := np.zeros((2 + left, 2 + right, *unit.shape), unit.dtype))
        tensor[START, START] = tensor[DONE, DONE] = unit
    return tensors


def of_pairs(couplings: Array, first: Array, between: Array, second: Array) -> MPO:
    """Σ couplings[m, n] first(m) between … between second(n), over m < n, in coefficients."""
    sites, floor = len(couplings), ROUNDING * np.abs(couplings).max()
    held, rows, openings = np.zeros((sites, 0)), [np.zeros((0, 0))] * sites, []
    for n in range(sites - 1, 0, -1):
        openings.append(held[n])
        columns, values, vectors = svd(np.c_[couplings[:n, n], held[:n]])
        held, rows[n] = (columns * values)[:, values > floor], vectors[values > floor]
    tensors = empty([*map(len, rows), 0], np.eye(1, len(first), dtype=complex)[0])
    for n, (tensor, opening) in enumerate(zip(tensors, [held[0], *openings[::-1]], strict=True)):
        tensor[START, CHANNELS] = np.outer(opening, first)
        if n:
            tensor[CHANNELS, DONE] = np.outer(rows[n][:, 0], second)
            tensor[CHANNELS, CHANNELS] = np.multiply.outer(rows[n][:, 1:], between)
    return tensors


def of_blocks(blocks: Sequence[tuple[int, Array]], sites: int, unit: Array) -> MPO:
    """Terms on neighbouring sites: each is a first site, and an array with a leg for each site."""
    widths, entries = [0] * (sites + 1), []
    for start, block in blocks:
        rest, rows, floor = block[None], slice(START, START + 1), ROUNDING * np.abs(block).max()
        for n in range(start, start + block.ndim) if floor else ():
            matrix, columns = rest.reshape(len(rest) * unit.size, -1), slice(DONE, DONE + 1)
            if n + 1 < start + block.ndim:
                matrix, values, rest = svd(matrix)
                matrix, rest = (matrix * values)[:, values > floor], rest[values > floor]
                columns = slice(2 + widths[n + 1], 2 + widths[n + 1] + len(rest))
                widths[n + 1] += len(rest)
            entries.append((n, rows, columns, matrix.reshape(-1, unit.size, matrix.shape[1])))
            rows = columns
    tensors = empty(widths, unit.astype(complex))
    for n, rows, columns, entry in entries:
        tensors[n][rows, columns] += entry.swapaxes(1, 2).reshape(len(entry), -1, *unit.shape)
    return tensors


def summed(*parts: MPO) -> MPO:
    tensors = []
    for own in zip(*parts, strict=True):
        shape = (2 + sum(t.shape[axis] - 2 for t in own) for axis in (0, 1))
        total, row, column = np.zeros((*shape, *own[0].shape[2:]), np.result_type(*own)), 2, 2
        total[START, START] = total[DONE, DONE] = own[0][START, START]
        for tensor in own:
            rows = slice(row, row + len(tensor) - 2)
            columns = slice(column, column + tensor.shape[1] - 2)
            total[START, DONE] += tensor[START, DONE]
            total[START, columns], total[rows, DONE] = tensor[START, 2:], tensor[2:, DONE]
            total[rows, columns], row, column = tensor[2:, 2:], rows.stop, columns.stop
        tensors.append(total)
    return tensors


def weighted(mpo: MPO, weights: Array | complex) -> MPO:
    """Each term times the weight of the site on which it begins."""
    tensors = []
    for tensor, weight in zip(mpo, np.broadcast_to(weights, len(mpo)), strict=True):
        tensors.append(tensor.astype(np.result_type(tensor, weight)))
        tensors[-1][START, DONE:] *= weight
    return tensors


def real_part(mpo: MPO) -> MPO:
    """Of every coefficient. Each channel becomes two."""
    tensors = []
    for tensor in mpo:
        down = np.concatenate([tensor, 1j * tensor[CHANNELS]])
        tensors.append(np.concatenate([down.real, down[:, CHANNELS].imag], axis=1))
    return tensors


def compressed(mpo: MPO, floor: float) -> tuple[MPO, float]:
    """Without the channels that carry less than `floor`, and the rms of what each bond lost.

    It takes coefficients. Every term stays with the site on which it begins, and the right half of
    each channel is left traceless and of norm 1.
    """
    tensors, lost = [tensor.copy() for tensor in mpo], 0.0
    for n in range(len(tensors) - 1, 0, -1):
        tensor, before = tensors[n], tensors[n - 1]
        before[:, DONE] += np.tensordot(tensor[CHANNELS, DONE, 0], before[:, CHANNELS], (0, 1))
        tensor[CHANNELS, DONE, 0] = 0
        if len(tensor) > 2:
            columns, values, rows = svd(tensor[CHANNELS].reshape(len(tensor) - 2, -1))
            kept = values > ROUNDING * values[0]
            tensors[n] = np.concatenate([tensor[:2], rows[kept].reshape(-1, *tensor.shape[1:])])
            tensors[n][CHANNELS, START] = 0
            tensors[n - 1] = _turned(before, (columns * values)[:, kept])
    values = np.zeros(0)
    for n in range(len(tensors) - 1):
        into = tensors[n][:, CHANNELS] * np.r_[1, 0, values][:, None, None]
        if into.size:
            _, values, rows = svd(into.swapaxes(1, 2).reshape(-1, into.shape[1]))
            lost += np.sum(values[values <= floor] ** 2)
            values, rows, after = values[values > floor], rows[values > floor], tensors[n + 1]
            tensors[n] = _turned(tensors[n], rows.conj().T)
            tensors[n + 1] = np.concatenate([after[:2], np.tensordot(rows, after[CHANNELS], 1)])
        else:
            values = np.zeros(0)
    return tensors, math.sqrt(lost / len(tensors))


def _turned(tensor: Array, matrix: Array) -> Array:
    """With the channels of its right bond in another basis."""
    return np.concatenate([tensor[:, :2], matrix.T @ tensor[:, CHANNELS]], axis=1)


def connected(mpo: MPO) -> tuple[MPO, complex]:
    """The same sum of coefficients as traceless terms, with the constant that is left over.

    A term whose left half is the identity moves to the site on which it truly begins.
    """
    tensors, traces, constant = [], np.zeros(0), 0.0
    for tensor in mpo:
        tensors.append(tensor := tensor.copy())
        tensor[START, DONE:] += np.tensordot(traces, tensor[CHANNELS, DONE:], 1)
        traces, constant = tensor[START, CHANNELS, 0].copy(), constant + tensor[START, DONE, 0]
        tensor[START, DONE:, 0] = 0
    return tensors, constant


def largest_crossing(mpo: MPO) -> float:
    """The norm of the terms across a bond and on the site before it, once it is `compressed`."""
    held, sizes = np.zeros((0, 0)), []
    for tensor in connected(mpo)[0]:
        passing = np.tensordot(held, tensor[CHANNELS, CHANNELS], 1)
        rows = np.concatenate([tensor[None, START, CHANNELS], passing]).swapaxes(1, 2)
        held = np.asarray(np.linalg.qr(np.concatenate(rows), "r")) if rows.size else held[:0, :0]
        sizes.append(math.hypot(np.linalg.norm(held), np.linalg.norm(tensor[START, DONE])))
    return max(sizes)


def as_plain(mpo: MPO) -> list[Array]:
    """With its ends closed: an ordinary MPS, or an ordinary MPO."""
    tensors = [mpo[0][: START + 1], *mpo[1:]]
    return [*tensors[:-1], tensors[-1][:, DONE : DONE + 1]]


def from_plain(tensors: Sequence[Array]) -> MPO:
    """Undo `as_plain`, as one term on all sites. `connected` and `compressed` take that apart."""
    widths = [0, *map(len, tensors[1:]), 0]
    mpo = empty(widths, np.eye(1, tensors[0].shape[2], dtype=tensors[0].dtype)[0])
    for n, (tensor, own) in enumerate(zip(mpo, tensors, strict=True)):
        rows = CHANNELS if n else slice(START, START + 1)
        tensor[rows, CHANNELS if n < len(tensors) - 1 else slice(DONE, DONE + 1)] = own
    return mpo


def first_order_exponential(generator: MPO, duration: complex) -> list[Array]:
    """An MPO for exp(duration × generator), which holds matrices.

    It has every product of terms that share no bond, so its error per site does not grow with the
    length (Zaletel and others, arXiv:1407.1832). Each product is of whole terms, so it conserves
    whatever each of those does. State 0 of a bond is the one that no term crosses.
    """
    # SciPy has a BLAS of its own. Once woken, its threads would take the cores from NumPy's.
    with blas_threads(1):
        halves = scipy.linalg.expm(np.array([duration / 2 * t[START, DONE] for t in generator]))
    tensors = []
    for tensor, half in zip(generator, halves, strict=True):
        opening, closing = duration * tensor[START, None, 2:], tensor[CHANNELS, DONE, None]
        through = tensor[CHANNELS, CHANNELS] + (opening @ closing + closing @ opening) / 2
        free = np.concatenate([tensor[None, START, :1], opening], axis=1)
        whole = np.concatenate([free, np.concatenate([closing, through], axis=1)])
        tensors.append(half @ whole @ half)
    return tensors
