"""The update of one bond of a block-sparse train, and the gates that it takes."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from ...arrays import Array
from ...errors import NumericalError
from ..traces import traces_of, unit
from ..train import Bond, Train
from ..truncation import LARGE_BOND, SINGLE_PIVOT, Split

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


@dataclass(frozen=True)
class SectorUpdate:
    """It cuts as `TraceTruncation` does if it `protects`, and otherwise as `Truncation` does."""

    max_bond: int
    cutoff: float
    protects: bool = False
    diagonal_weights: bool = False

    def __call__(self, train: Train, i: int, gate: Any) -> Split:
        from ..compiled.sector_update import update

        first, second = (train.tensors[(i + n) % len(train)] for n in range(2))
        left, middle, right = (train.bonds[(i + n) % len(train)] for n in range(3))
        near, traces = (_NO_ROWS, _NO_ROWS), (_NO_TRACE,) * 3
        if self.protects:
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
            self.max_bond,
            self.cutoff,
            bool(middle.reserved),
            self._drops_much(second.left[1].tolist(), middle.weight),
            self.diagonal_weights and self.max_bond >= LARGE_BOND,
        )
        if not (0 < total < math.inf and 0 < norm < math.inf):
            raise NumericalError(
                f"the state has norm {math.sqrt(total)} after the gate on bond {i}"
            )
        bond = Bond(weight, unit(new[0]), unit(new[1]), reserved) if self.protects else Bond(weight)
        tensors = replace(first, right=leg, data=columns), replace(second, left=leg, data=rows)
        return Split(*tensors, bond, math.log(norm), max(0.0, 1 - norm**2 / total))

    def _drops_much(self, sizes: Sequence[int], weight: Array) -> bool:
        """Whether the bond is full, and the last pivot of its largest sector stands well clear."""
        end = sum(size**2 for size in sizes[: sizes.index(max(sizes)) + 1])
        return sum(sizes) >= self.max_bond - 1 and bool(abs(weight[end - 1]) > SINGLE_PIVOT)
