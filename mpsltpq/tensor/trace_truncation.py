"""Truncation of an operator train that keeps every operator on the three sites round the cut.

This is density matrix truncation (White, Zaletel, Mong and Refael, arXiv:1707.01506). For a block
C, with l and r the traces of all to the left and right of a bond, and 1 the identity on the site
next to the cut:

    L = lᵀ ⊗ 1            on the left bond:  L C is the trace of all left of that site
    R = 1 ⊗ r             on the right bond: C R is the trace of all right of that site
    W = 1 ⊗ lᵀ / (l·r)    on the right bond, so that W R = 1

The kept rows span W, L C and the leading part of the rest. With P the projector on them,
C' = C P + C (1 − P) R W has L C' = L C and C' R = C R. Keeping the rows of Rᵀ instead of W needs no
correction, but it puts the identity string into the kept basis, which is unstable on long chains.
"""

from dataclasses import dataclass

import autoray as ar

from ..arrays import Array
from .linalg import identity, orthonormal_rows, squared_norm
from .traces import traces_of, unit
from .train import Bond
from .truncation import Block, Split, checked_weight, iterated_rows, leading_rows, projected


@dataclass(frozen=True)
class TraceTruncation:
    """`site_operators` is the size of one site's basis. Twice as many bond states are reserved."""

    max_bond: int
    cutoff: float
    site_operators: int

    def split(self, block: Block) -> Split:
        matrix, reserved = block.matrix, 0
        theta = block.weighted(matrix)
        total = checked_weight(theta)
        if matrix.shape[1] <= min(self.max_bond, matrix.shape[0]):
            rows = identity(matrix.shape[1], matrix)
        elif matrix.shape[0] <= self.max_bond:
            rows = orthonormal_rows(matrix)
        else:
            matrix, rows = self._truncated(block, theta, total)
            reserved = 2 * self.site_operators
        split = projected(block, matrix, rows, total)
        left_trace = unit(traces_of(block.left)[0] @ split.first[:, 0, :])
        right_trace = unit(split.second[:, 0, :] @ traces_of(block.right)[1])
        return split._replace(bond=Bond(split.bond.weight, left_trace, right_trace, reserved))

    def _truncated(self, block: Block, theta: Array, total: float) -> tuple[Array, Array]:
        """A matrix whose projection on the returned rows is C'."""
        matrix, count = block.matrix, self.site_operators
        left_bond, first_cell, second_cell, _ = block.shape
        left, right = traces_of(block.right)
        near_site = identity(second_cell, matrix)[:: second_cell // count, :, None]
        r = (near_site * right).reshape(count, -1).T
        w = (near_site * (left / (left @ right))).reshape(count, -1)
        lc = (traces_of(block.left)[0] @ matrix.reshape(left_bond, -1)).reshape(first_cell, -1)
        protected = orthonormal_rows(ar.do("concatenate", [w, lc[:count]]))
        rest = theta - (theta @ protected.T) @ protected
        if block.middle.reserved and len(block.old_rows) == self.max_bond:
            free = iterated_rows(rest, block.old_rows[block.middle.reserved :])
        else:
            cutoff = self.cutoff * total / max(squared_norm(rest), self.cutoff * total, 1e-300)
            free = leading_rows(rest, self.max_bond - len(protected), cutoff)
        rows = orthonormal_rows(ar.do("concatenate", [protected, free]))
        return matrix + (matrix @ (r - rows.T @ (rows @ r))) @ w, rows
