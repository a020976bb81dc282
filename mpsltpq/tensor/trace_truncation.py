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

import numpy as np

from ..arrays import Array
from .linalg import identity, orthonormal_rows, squared_norm
from .traces import traces_of, unit
from .train import Bond
from .triangles import times
from .truncation import ROUGH, Block, Split, checked_weight, leading_rows, projected

# Shares of the weight. Below the first, the cutoff shrinks with what lies beside the identity.
FAINT, FAINTEST = 1e-5, 1e-12


@dataclass(frozen=True)
class TraceTruncation:
    """`site_operators` is the size of the basis next to the cut, of one site or more.

    Twice as many bond states are reserved.
    """

    max_bond: int
    cutoff: float
    site_operators: int

    def split(self, block: Block) -> Split:
        height, width = block.matrix.shape
        if min(height, width) <= self.max_bond:
            whole = width <= height
            rows = identity(width, block.matrix) if whole else orthonormal_rows(block.matrix)
            split, reserved = projected(block, rows.T, rows), 0
        else:
            split = self._truncated(block)
            reserved = sum(min(self.site_operators, cell) for cell in block.shape[1:3])
        left_trace = unit(traces_of(block.left)[0] @ split.first[:, 0, :])
        right_trace = unit(split.second[:, 0, :] @ traces_of(block.right)[1])
        return split._replace(bond=Bond(split.bond.weight, left_trace, right_trace, reserved))

    def _truncated(self, block: Block) -> Split:
        matrix, count = block.matrix, self.site_operators
        left_bond, first_cell, second_cell, _ = block.shape
        left, right = traces_of(block.right)
        count = min(count, second_cell)
        near_site = identity(second_cell, matrix)[:: second_cell // count, :, None]
        r = (near_site * right).reshape(count, -1).T
        w = (near_site * (left / (left @ right))).reshape(count, -1)
        lc = (traces_of(block.left)[0] @ matrix.reshape(left_bond, -1)).reshape(first_cell, -1)
        checked_weight(lc)
        protected = orthonormal_rows(np.concatenate([w, lc[: self.site_operators]]))
        rows = orthonormal_rows(np.concatenate([protected, self._free_rows(block, protected)]))
        return projected(block, rows.T + (r - rows.T @ (rows @ r)) @ (w @ rows.T), rows)

    def _free_rows(self, block: Block, protected: Array) -> Array:
        """Rows that span the leading part of what the protected ones leave."""

        def unprotected(rows: Array) -> Array:
            return rows - (rows @ protected.T) @ protected

        if block.middle.reserved and len(block.old_rows) == self.max_bond:
            # One round of subspace iteration, which weights only thin matrices.
            guess = unprotected(block.old_rows[block.middle.reserved :])
            columns = orthonormal_rows(block.left.weighted(block.matrix @ guess.T).T, ROUGH).T
            weight = block.left.weight
            lifted = times(weight.T, columns.reshape(len(weight), -1), lower=True)
            return unprotected(lifted.reshape(len(block.matrix), -1).T @ block.matrix)
        theta = block.left.weighted(block.matrix)
        rest, total = unprotected(theta), checked_weight(theta)
        beside_first = squared_norm(theta - (theta @ protected[:1].T) @ protected[:1])
        negligible = negligible_weight(self.cutoff, total, beside_first)
        cutoff = negligible / max(squared_norm(rest), negligible, 1e-300)
        return leading_rows(rest, self.max_bond - len(protected), cutoff)


def negligible_weight(cutoff: float, total: float, beside_identity: float) -> float:
    """Near infinite temperature the identity has almost all of the weight, and tells nothing."""
    return cutoff * min(total, max(beside_identity / FAINT, FAINTEST * total))
