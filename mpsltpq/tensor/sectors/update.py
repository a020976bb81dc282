"""The update of one bond of a block-sparse MPS, and the gates that it takes."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from ...arrays import Array
from ...errors import NumericalError
from ..matrix_product import Bond, MatrixProduct
from ..traces import traces_of, unit
from ..update import SINGLE_PIVOT, Split, Truncation

# Beside the largest entry of a gate, a smaller one than this is the rounding of a zero.
_ROUNDING = 1e-15
_NO_TRACE, _NO_ROWS = np.zeros(0), np.zeros((0, 0), complex)


class SparseGate(NamedTuple):
    """Matrices on the states of two cells, which act in turn, in compressed rows."""

    pointers: Array
    sources: Array
    entries: Array

    @classmethod
    def of(cls, *factors: Any) -> "SparseGate":
        rows = scipy.sparse.vstack([without_rounding(each) for each in factors], format="csr")
        size, starts = rows.shape[1], rows.indptr.astype(np.int64)
        pointers = np.array([starts[k * size : (k + 1) * size + 1] for k in range(len(factors))])
        return cls(pointers, rows.indices.astype(np.int64), rows.data.astype(complex))


def without_rounding(matrix: Any) -> Any:
    sparse = scipy.sparse.csr_array(matrix, copy=True)
    sparse.data[np.abs(sparse.data) < _ROUNDING * np.abs(sparse.data).max(initial=0)] = 0
    sparse.eliminate_zeros()
    return sparse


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
        (first.data, second.data, left.weight),
        tuple(gate),
        near,
        traces,
        truncation.max_bond,
        truncation.cutoff,
        bool(middle.reserved),
        _drops_much(second.left[1].tolist(), middle.weight, truncation.max_bond),
        truncation.diagonal_weights and 0 < truncation.single_from <= truncation.max_bond,
    )
    if not (0 < total < math.inf and 0 < norm < math.inf):
        raise NumericalError(f"the state has norm {math.sqrt(total)}")
    bond = Bond(weight)
    if truncation.protected:
        bond = Bond(weight, unit(new[0]), unit(new[1]), reserved)
    tensors = replace(first, right=leg, data=columns), replace(second, left=leg, data=rows)
    return Split(*tensors, bond, math.log(norm), max(0.0, 1 - norm**2 / total))


def _drops_much(sizes: Sequence[int], weight: Array, max_bond: int) -> bool:
    """Whether the bond is full, and the last pivot of its largest sector stands well clear."""
    end = sum(size**2 for size in sizes[: sizes.index(max(sizes)) + 1])
    return sum(sizes) >= max_bond - 1 and bool(abs(weight[end - 1]) > SINGLE_PIVOT)
