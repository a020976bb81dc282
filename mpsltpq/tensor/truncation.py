"""Cutting a two-cell block back into two tensors, keeping as much of its weight as possible."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from ..arrays import Array, in_double, in_single
from ..errors import NumericalError
from .linalg import (
    cholesky_rows,
    column_factor,
    column_norms,
    dagger,
    eigh,
    orthonormal_rows,
    pivoted_rows,
    squared_norm,
    svd,
)
from .train import Bond

# A Gram matrix squares the Schmidt values, so weights below this drown in its rounding.
_GRAM_RESOLUTION = 1e-14
# In single precision, a smaller loss does not show in the norm and is measured by itself.
_SINGLE_RESOLUTION = 1e-6
# A full bond shrinks only once it is this far below the cutoff, or it would swing to and fro.
_SLACK = 1e-2
# Halfway through a subspace iteration, vectors need only be well apart.
ROUGH = 1e-3
# Rows lose orthogonality only where they carry next to no weight.
ORTHOGONALITY = 1e-7
# Rows chosen in single precision lose a further 1e-13 of the weight. Small bonds gain nothing.
_LOOSE_CUTOFF, LARGE_BOND = 1e-11, 40
# Beside a smallest Schmidt value of this size, the rounding of single precision does not show.
SINGLE_PIVOT = 3e-6

_Weigher: TypeAlias = Callable[[Array], Array]


class Block(NamedTuple):
    """Two neighbouring tensors after their gate, with what surrounds them."""

    matrix: Array  # (left bond and first cell, second cell and right bond)
    shape: tuple[int, int, int, int]  # (left bond, first cell, second cell, right bond)
    left: Bond
    middle: Bond
    right: Bond
    old_rows: Array  # the second tensor before the gate: a first guess at the rows to keep


class Split(NamedTuple):
    first: Any  # arrays, or block-sparse tensors
    second: Any
    bond: Bond
    log_norm: float
    discarded: float = 0.0


@dataclass(frozen=True)
class Truncation:
    """Keep at most `max_bond` Schmidt values, and drop a tail that weighs less than `cutoff`.

    Subspace iteration turns the rows of a full bond towards its Schmidt vectors, so its density
    matrix stays close to diagonal. With `diagonal_weights`, a large full bond keeps that diagonal
    alone. This saves a quarter of the work, and discards a few per cent more.
    """

    max_bond: int
    cutoff: float
    diagonal_weights: bool = False

    def split(self, block: Block) -> Split:
        theta = block.left.weighted(block.matrix)
        total = checked_weight(theta)
        rank = min(self.max_bond, *theta.shape)
        if len(block.old_rows) == rank:
            rows = self._iterated_rows(theta, block.old_rows)
            split = self._at_full_bond(block, rows)
        else:
            split = _on_rows(block, self._fresh_rows(theta, rank))
        discarded = 1 - math.exp(2 * split.log_norm) / total
        if theta.dtype.char in "fF" and discarded < _SINGLE_RESOLUTION:
            rows = split.second.reshape(len(split.second), -1)
            kept = block.left.weighted(
                split.first.reshape(-1, len(rows)) * math.exp(split.log_norm)
            )
            discarded = squared_norm(theta - kept @ rows) / total
        return Split(*split[:4], discarded=max(0.0, discarded))

    @property
    def squares_weights(self) -> bool:
        """Whether a Gram matrix resolves the cutoff."""
        return self.cutoff >= _GRAM_RESOLUTION

    def shrinks(self, smallest_pivot: float) -> bool:
        return smallest_pivot**2 < _SLACK * self.cutoff

    def _at_full_bond(self, block: Block, rows: Array) -> Split:
        if self.diagonal_weights and self.is_large_and_full(len(rows), block.matrix.shape):
            split = _on_rows(block, rows, column_norms)
            if not self.shrinks(float(split.bond.weight.min())):
                return split
        split = _on_rows(block, rows)
        if self.shrinks(float(abs(split.bond.weight.diagonal()).min())):
            return _on_rows(block, leading_rows(split.bond.weight, len(rows), self.cutoff) @ rows)
        return split

    def is_large_and_full(self, kept: int, shape: tuple[int, ...]) -> bool:
        """Whether weight is dropped anyway, so that a rough choice of what to drop will do."""
        return LARGE_BOND <= kept < min(shape) and self.hides_rounding

    @property
    def hides_rounding(self) -> bool:
        """Whether the cutoff drops far more than single precision rounds off."""
        return self.cutoff >= _LOOSE_CUTOFF

    def _fresh_rows(self, theta: Array, most: int) -> Array:
        """For a bond that is growing, and so has no guess of the right size."""
        if not self.squares_weights:
            return leading_rows(theta, most, self.cutoff)
        rows = pivoted_rows(theta, self.cutoff)
        kept = orthonormal_rows(rows[:most])
        return kept if len(rows) <= most else self._iterated_rows(theta, kept)

    def _iterated_rows(self, theta: Array, old_rows: Array) -> Array:
        """One round of subspace iteration, which is exact if nothing need be dropped.

        A gate is close to the identity, so the rows kept before it are a good guess. Where a full
        bond must drop weight anyway, single precision is enough to choose the rows. The state is
        still projected on them, and its loss counted, in its own precision.
        """
        if self.is_large_and_full(len(old_rows), theta.shape):
            theta, old_rows = in_single(theta), in_single(old_rows)
        columns = dagger(theta @ dagger(old_rows))
        rows = cholesky_rows(in_double(columns @ theta), ORTHOGONALITY)
        if rows is None:
            rows = orthonormal_rows(orthonormal_rows(in_double(columns), ROUGH) @ theta)
        return rows


def _on_rows(block: Block, rows: Array, weight_of: _Weigher = column_factor) -> Split:
    rows = rows.astype(block.matrix.dtype, copy=False)
    return projected(block, dagger(rows), rows, weight_of)


def checked_weight(theta: Array) -> float:
    total = squared_norm(theta)
    if not 0 < total < math.inf:
        raise NumericalError(f"the state has norm {math.sqrt(total)}")
    return total


def leading_rows(theta: Array, most: int, cutoff: float) -> Array:
    """The leading right singular vectors, without a tail of relative weight `cutoff`."""
    if cutoff < _GRAM_RESOLUTION:
        _, values, rows = svd(theta)
        return rows[: _rank(values**2, most, cutoff)]
    if theta.shape[0] < theta.shape[1]:
        weights, columns = eigh(theta @ dagger(theta))
        kept = columns[:, ::-1][:, : _rank(weights[::-1], most, cutoff)]
        return orthonormal_rows(dagger(kept) @ theta)
    weights, columns = eigh(dagger(theta) @ theta)
    kept = columns[:, ::-1][:, : _rank(weights[::-1], most, cutoff)]
    return dagger(kept).copy()


def _rank(descending_weights: Array, most: int, cutoff: float) -> int:
    tails = np.cumsum(np.maximum(descending_weights[::-1], 0))
    # The floor removes exact zeros, whose vectors are arbitrary.
    return min(most, max(1, int(np.sum(tails > max(cutoff, 1e-30) * tails[-1]))))


def projected(
    block: Block, columns: Array, rows: Array, weight_of: _Weigher = column_factor
) -> Split:
    """Hastings' update: block ≈ (block columns) rows, so nothing is divided by a Schmidt value."""
    left, first_cell, second_cell, right = block.shape
    first = block.matrix @ columns
    weighted = block.left.weighted(first)
    norm = math.sqrt(checked_weight(weighted))
    first *= 1 / norm
    return Split(
        first=first.reshape(left, first_cell, -1),
        second=rows.reshape(-1, second_cell, right),
        bond=Bond(weight_of(weighted) * (1 / norm)),
        log_norm=math.log(norm),
    )
