"""The update of one bond of a block-sparse MPS, and the gates that it takes."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ...arrays import Array, in_double, in_single
from ...errors import NumericalError
from ..matrix_product import Bond, MatrixProduct
from ..traces import traces_of, unit
from ..update import SINGLE_PIVOT, Split, Truncation

# Beside the largest entry of a gate, a smaller one than this is the rounding of a zero.
_ROUNDING = 1e-15
_NO_TRACE, _NO_ROWS = np.zeros(0), np.zeros((0, 0), complex)


class Entries(NamedTuple):
    rows: Array
    columns: Array
    values: Array


def entries_of(matrix: Array) -> Entries:
    sizes = np.abs(matrix)
    rows, columns = np.nonzero(sizes > _ROUNDING * sizes.max())
    return Entries(rows, columns, matrix[rows, columns])


class SparseGate(NamedTuple):
    """Matrices on the states of two cells, which act in turn, in compressed rows."""

    pointers: Array
    sources: Array
    entries: Array

    @classmethod
    def of(cls, matrix: Array) -> "SparseGate":
        return cls.of_entries(len(matrix), entries_of(matrix))

    @classmethod
    def of_entries(cls, size: int, *factors: Entries) -> "SparseGate":
        """Entries at the same place add up."""
        rows = np.concatenate([each.rows + k * size for k, each in enumerate(factors)])
        _, columns, values = map(np.concatenate, zip(*factors, strict=True))
        order = np.lexsort((columns, rows))
        firsts = size * np.arange(len(factors))[:, None] + np.arange(size + 1)
        pointers = np.searchsorted(rows[order], firsts).astype(np.int64)
        return cls(pointers, columns[order].astype(np.int64), values[order].astype(complex))


NO_GATE = SparseGate(np.zeros((0, 1), np.int64), np.zeros(0, np.int64), np.zeros(0, complex))


def sector_update(mps: MatrixProduct, i: int, gate: SparseGate, truncation: Truncation) -> Split:
    """As `update_bond`, for block-sparse tensors."""
    from ..compiled.sector_update import update

    first, second = mps.pair(i)
    left, middle, right = mps.bonds_round(i)
    near, traces = (_NO_ROWS, _NO_ROWS), (_NO_TRACE,) * 3
    if truncation.protected:
        near = (first.cell.near[0], second.cell.near[1])
        from_left, from_right = traces_of(right)
        traces = traces_of(left)[0], from_left / (from_left @ from_right), from_right
    (leg, columns, rows, weight), new, norm, total, reserved = update(
        (first.left, first.right, second.right),
        (first.steps, second.steps),
        (first.cell.mirror, second.cell.mirror),
        (in_double(first.data), in_double(second.data), left.weight),
        tuple(gate),
        near,
        traces,
        truncation.max_bond,
        truncation.cutoff,
        bool(middle.reserved),
        _drops_much(second.left[1].tolist(), middle.weight, truncation.max_bond),
        truncation.diagonal_weights and truncation.may_round,
    )
    if not (0 < total < math.inf and 0 < norm < math.inf):
        raise NumericalError(f"the state has norm {math.sqrt(total)}")
    bond = Bond(weight)
    if truncation.protected:
        bond = Bond(weight, unit(new[0]), unit(new[1]), reserved)
    if len(weight) < leg[1] @ leg[1]:  # only its diagonal was kept, so the bond drops much
        columns, rows = in_single(columns), in_single(rows)
    tensors = replace(first, right=leg, data=columns), replace(second, left=leg, data=rows)
    return Split(*tensors, bond, math.log(norm), max(0.0, 1 - norm**2 / total))


def _drops_much(sizes: Sequence[int], weight: Array, max_bond: int) -> bool:
    """Whether the bond is full, and the last pivot of its largest sector stands well clear."""
    power = 1 if len(weight) == sum(sizes) else 2
    end = sum(size**power for size in sizes[: sizes.index(max(sizes)) + 1])
    return sum(sizes) >= max_bond - 1 and bool(abs(weight[end - 1]) > SINGLE_PIVOT)
