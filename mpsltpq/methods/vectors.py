"""Local operators acting on, and measured in, dense state vectors."""

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from ..arrays import Array
from ..model.local import LocalOperator, expectations, local_sum, windows
from ..tensor.train import split_exactly

if TYPE_CHECKING:
    from quimb.tensor import MatrixProductState

# Blocks of this dimension balance arithmetic against passes over the vector.
_BLOCK_DIMENSION = 32


class BlockOperator:
    """A sum of Hermitian local operators, applied as a few small matrix products.

    Its spectrum lies within `centre` ± `radius`. `shifted` applies (operator − centre) / radius.
    """

    def __init__(self, operators: Sequence[LocalOperator], sites: int, dimension: int) -> None:
        self._sites, self._dimension = sites, dimension
        groups = windows(operators, _block_width(sites, dimension))
        blocks = [local_sum(members, dimension) for _, _, members in groups]
        bounds = np.array([np.linalg.eigvalsh(block.matrix)[[0, -1]] for block in blocks])
        self.centre = float(bounds.sum() / 2)
        self.radius = float(np.diff(bounds).sum() / 2)
        self._blocks = []
        for block, middle in zip(blocks, bounds.mean(axis=1), strict=True):
            matrix = (block.matrix - middle * np.eye(len(block.matrix))) / (self.radius or 1)
            matrix = matrix if np.any(matrix.imag) else np.ascontiguousarray(matrix.real)
            self._blocks.append(LocalOperator(block.start, block.span, matrix))

    def add_shifted(self, vector: Array, factor: float, total: Array, scratch: Array) -> None:
        """Add factor × (operator − centre) / radius × vector to `total`, overwriting `scratch`."""
        for block in self._blocks:
            matrix = factor * block.matrix
            if block.stop > self._sites:
                source = _across_seam(vector, block.start, block.stop, self._sites, self._dimension)
                moved = np.ascontiguousarray(source).reshape(1, len(matrix), -1)
                _multiply(matrix, moved, scratch.reshape(moved.shape))
                target = _across_seam(total, block.start, block.stop, self._sites, self._dimension)
                target += scratch.reshape(target.shape)
            else:
                shape = (self._dimension**block.start, len(matrix), -1)
                _multiply(matrix, vector.reshape(shape), scratch.reshape(shape))
                total += scratch

    def shifted(self, vector: Array) -> Array:
        total = np.zeros_like(vector)
        self.add_shifted(vector, 1.0, total, np.empty_like(vector))
        return total


def _multiply(matrix: Array, source: Array, target: Array) -> None:
    """Apply a matrix to the middle leg of (before, block, after)."""
    after = source.shape[2]
    if after * len(matrix) <= 2 * _BLOCK_DIMENSION:
        # Many tiny products are slow: make them one, from the right.
        wide = np.kron(matrix, np.eye(after))
        np.matmul(source.reshape(-1, len(wide)), wide.T, out=target.reshape(-1, len(wide)))
    elif matrix.dtype.kind == "f":
        np.matmul(matrix, source.view(float), out=target.view(float))
    else:
        np.matmul(matrix, source, out=target)


def _across_seam(vector: Array, start: int, stop: int, sites: int, dimension: int) -> Array:
    """A view with legs (the last sites from `start`, the first sites, all the others)."""
    shape = (dimension ** (stop - sites), -1, dimension ** (sites - start))
    return vector.reshape(shape).transpose(2, 0, 1)


def _block_width(sites: int, dimension: int) -> int:
    return min(sites, int(math.log(_BLOCK_DIMENSION + 0.5, dimension)))


def vector_expectations(
    vector: Array, operators: Sequence[LocalOperator], sites: int, dimension: int
) -> Array:
    def reduced(start: int, stop: int) -> Array:
        size = dimension ** (stop - start)
        if stop > sites:
            legs = _across_seam(vector, start, stop, sites, dimension)
        else:
            legs = vector.reshape(dimension**start, size, -1).transpose(1, 0, 2)
        rows = legs.reshape(size, -1)
        return rows @ rows.conj().T

    return expectations(operators, reduced, dimension, _block_width(sites, dimension))


def vector_as_mps(vector: Array, sites: int, dimension: int) -> "MatrixProductState":
    tensors = split_exactly(vector.reshape(1, -1, 1), [dimension] * sites)
    return as_quimb_mps(tensors, cyclic=False)


def as_quimb_mps(tensors: Sequence[Array], cyclic: bool) -> "MatrixProductState":
    from quimb.tensor import MatrixProductState  # slow to import, and most runs never need it

    arrays = [np.array(tensor) for tensor in tensors]
    if not cyclic:
        arrays[0], arrays[-1] = arrays[0][0], arrays[-1][..., 0]
    return MatrixProductState(arrays, shape="lpr")
