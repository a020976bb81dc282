"""Cutting a two-cell block back into two tensors, keeping as much of its weight as possible."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import autoray as ar
import numpy as np

from ..arrays import Array
from ..errors import NumericalError
from .linalg import column_factor, dagger, eigh, orthonormal_rows, squared_norm, svd
from .train import Bond

# A Gram matrix squares the Schmidt values, so weights below this drown in its rounding.
_GRAM_RESOLUTION = 1e-14
# Halfway through a subspace iteration, vectors need only be well apart.
ROUGH = 1e-3


class Block(NamedTuple):
    """Two neighbouring tensors after their gate, with what surrounds them."""

    matrix: Array  # (left bond and first cell, second cell and right bond)
    shape: tuple[int, int, int, int]  # (left bond, first cell, second cell, right bond)
    left: Bond
    middle: Bond
    right: Bond
    old_rows: Array  # the second tensor before the gate: a first guess at the rows to keep

    def weighted(self, matrix: Array) -> Array:
        """Apply the left bond's weight to a matrix whose rows are those of the block."""
        return (self.left.weight @ matrix.reshape(self.shape[0], -1)).reshape(-1, matrix.shape[1])


class Split(NamedTuple):
    first: Array
    second: Array
    bond: Bond
    log_norm: float
    discarded: float = 0.0


@dataclass(frozen=True)
class Truncation:
    """Keep at most `max_bond` Schmidt values, and drop a tail that weighs less than `cutoff`."""

    max_bond: int
    cutoff: float

    def split(self, block: Block) -> Split:
        theta = block.weighted(block.matrix)
        total = checked_weight(theta)
        rank = min(self.max_bond, *theta.shape)
        if len(block.old_rows) == rank:
            # One round of subspace iteration. A gate is close to the identity, so the rows kept
            # before it are a good guess. If nothing need be dropped, the result is exact.
            columns = orthonormal_rows(dagger(theta @ dagger(block.old_rows)), ROUGH)
            rows = orthonormal_rows(columns @ theta)
            split = projected(block, dagger(rows), rows)
            smallest_pivot = float(abs(ar.do("diagonal", split.bond.weight)).min())
            if smallest_pivot**2 < self.cutoff:
                rows = leading_rows(split.bond.weight, rank, self.cutoff) @ rows
                split = projected(block, dagger(rows), rows)
        else:
            rows = leading_rows(theta, rank, self.cutoff)
            split = projected(block, dagger(rows), rows)
        return split._replace(discarded=max(0.0, 1 - math.exp(2 * split.log_norm) / total))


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
    return ar.do("ascontiguousarray", dagger(kept))


def _rank(descending_weights: Array, most: int, cutoff: float) -> int:
    tails = np.cumsum(np.maximum(ar.to_numpy(descending_weights)[::-1], 0))
    # The floor removes exact zeros, whose vectors are arbitrary.
    return min(most, max(1, int(np.sum(tails > max(cutoff, 1e-30) * tails[-1]))))


def projected(block: Block, columns: Array, rows: Array) -> Split:
    """Hastings' update: block ≈ (block columns) rows, so nothing is divided by a Schmidt value."""
    left, first_cell, second_cell, right = block.shape
    first = block.matrix @ columns
    weighted = block.weighted(first)
    norm = math.sqrt(checked_weight(weighted))
    first *= 1 / norm
    return Split(
        first=first.reshape(left, first_cell, -1),
        second=rows.reshape(-1, second_cell, right),
        bond=Bond(column_factor(weighted) * (1 / norm)),
        log_norm=math.log(norm),
    )
