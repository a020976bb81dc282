"""A sum of local operators applied to a dense vector, with no large matrix."""

import math
from collections.abc import Sequence

import numpy as np
from scipy.linalg.blas import get_blas_funcs

from ...arrays import Array
from ...model.exchange import reordered_vector, ring_order, split_by_hopping
from ...model.local import LocalOperator, local_sum, windows
from ...model.sites import Site
from ..vectors import BLOCK_DIMENSION, block_width
from .long_range import PairOperator

# A long vector is limited by memory traffic, so it is worked in pieces that stay in the cache.
_PIECE = 2**15
_MOST_HEADS = 16


class BlockOperator:
    """Hermitian local operators, summed into a few blocks that act as small matrix products.

    The spectrum lies within `centre` ± `radius`. The methods apply (operator − centre) / radius.
    """

    def __init__(
        self,
        operators: Sequence[LocalOperator],
        sites: int,
        site: Site,
        pairs: PairOperator | None = None,
    ) -> None:
        dimension = site.dimension
        inside = [op for op in operators if op.stop <= sites]
        closing = [op for op in operators if op.stop > sites]
        groups = [members for _, _, members in windows(inside, block_width(sites, dimension))]
        blocks = [local_sum(group, dimension) for group in groups + [[op] for op in closing]]
        bounds = np.array([np.linalg.eigvalsh(block.matrix)[[0, -1]] for block in blocks])
        self.centre = float(bounds.sum() / 2) + (pairs.centre if pairs else 0)
        self.radius = float(np.diff(bounds).sum() / 2) + (pairs.radius if pairs else 0)
        self._pairs = pairs

        self._length = dimension**sites
        self._sites, self._site = sites, site
        # The most sites past the closing bond for which a block is split by their states.
        heads = max(0, *(block.stop - sites for block in blocks))
        heads = min(heads, int(math.log(_MOST_HEADS + 0.5, dimension)))
        self._piece = dimension ** min(sites - heads, int(math.log(_PIECE + 0.5, dimension)))
        self._early: list[tuple[int, Array]] = []  # (states of the sites before, matrix)
        self._late: list[_Product] = []
        self._closing: list[tuple[list[list[_Product]], Array | None]] = []
        self._turned: list[tuple[int, Array]] = []  # (first site, matrix)
        for block, middle in zip(blocks, bounds.mean(axis=1), strict=True):
            matrix = (block.matrix - middle * np.eye(len(block.matrix))) / (self.radius or 1)
            matrix = matrix if np.any(matrix.imag) else np.ascontiguousarray(matrix.real)
            fits = dimension ** (sites - block.start) <= self._piece
            if block.stop > sites and (block.stop - sites > heads or not fits):
                self._turned.append((block.start, matrix))
            elif block.stop > sites:
                even, odd = split_by_hopping(matrix, sites - block.start, site)
                self._closing.append((_by_head(even, dimension ** (block.stop - sites)), None))
                if odd.any():
                    # A fermion that crosses the closing bond passes all the others on its way.
                    signs = -site.parity(sites)
                    self._closing.append((_by_head(odd, dimension ** (block.stop - sites)), signs))
            elif fits:
                self._late.append(_Product(matrix, dimension ** (sites - block.stop)))
            else:
                self._early.append((dimension**block.start, matrix))

    def add_shifted(self, vector: Array, factor: float, total: Array) -> None:
        """Add `factor` times the shifted operator on `vector` to `total`."""
        scratch = np.empty(self._piece, complex)
        if self._pairs:
            self._pairs.add_centred(vector, factor / (self.radius or 1), total)
        for start in range(0, self._length, self._piece):
            source, target = (array[start : start + self._piece] for array in (vector, total))
            for product in self._late:
                target += product.apply(source, factor, scratch)
            for rows, signs in self._closing:
                stride = self._length // len(rows)
                for head, product in enumerate(rows[start // stride]):
                    partner = head * stride + start % stride
                    image = product.apply(vector[partner : partner + self._piece], factor, scratch)
                    target += image if signs is None else image * signs[start : start + self._piece]
        for start, matrix in self._turned:
            # The whole ring is turned until the block lies at its head, and then turned back.
            there, back = (ring_order(n, self._sites) for n in (start, self._sites - start))
            turned = reordered_vector(vector, there, self._site).reshape(len(matrix), -1)
            total += reordered_vector(factor * (matrix @ turned), back, self._site)
        for before, matrix in self._early:
            # BLAS adds to its output in place, which saves a pass over the vector.
            gemm = get_blas_funcs("gemm", (matrix,))
            slabs = (a.view(matrix.dtype).reshape(before, len(matrix), -1) for a in (vector, total))
            for source, target in zip(*slabs, strict=True):
                gemm(factor, source.T, matrix.T, 1, target.T, overwrite_c=True)

    def shifted(self, vector: Array) -> Array:
        total = np.zeros_like(vector)
        self.add_shifted(vector, 1, total)
        return total


def _by_head(matrix: Array, heads: int) -> list[list["_Product"]]:
    """A closing block as one matrix on the last sites for each pair of states of the first."""
    legs = matrix.reshape(len(matrix) // heads, heads, -1, heads).transpose(1, 3, 0, 2)
    return [[_Product(part, 1) for part in row] for row in legs]


class _Product:
    """A matrix on the middle leg of (anything, block, `after`).

    A real matrix works on the real and imaginary parts as one more leg, at half the cost.
    """

    def __init__(self, matrix: Array, after: int) -> None:
        self._after = after * (2 if matrix.dtype.kind == "f" else 1)
        # Many tiny products are slow: make them one, from the right.
        self._from_right = len(matrix) * self._after <= 2 * BLOCK_DIMENSION
        self._matrix = np.kron(matrix.T, np.eye(self._after)) if self._from_right else matrix

    def apply(self, source: Array, factor: float, scratch: Array) -> Array:
        matrix, out = factor * self._matrix, scratch[: len(source)]
        shape = (-1, len(matrix)) if self._from_right else (-1, len(matrix), self._after)
        legs, result = (array.view(matrix.dtype).reshape(shape) for array in (source, out))
        left, right = (legs, matrix) if self._from_right else (matrix, legs)
        np.matmul(left, right, out=result)
        return out
