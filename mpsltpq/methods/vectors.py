"""Dense state vectors: measuring them, and handing them to quimb."""

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from ..arrays import Array
from ..model.exchange import reordered_vector, ring_order
from ..model.local import LocalOperator, expectations
from ..model.sites import Site
from ..tensor.train import split_exactly

if TYPE_CHECKING:
    from quimb.tensor import MatrixProductState

# Blocks of this dimension balance arithmetic against passes over the vector.
BLOCK_DIMENSION = 32


def block_width(sites: int, dimension: int) -> int:
    return min(sites, int(math.log(BLOCK_DIMENSION + 0.5, dimension)))


def vector_expectations(
    vector: Array, operators: Sequence[LocalOperator], sites: int, site: Site
) -> Array:
    dimension = site.dimension

    def reduced(start: int, stop: int) -> Array:
        size = dimension ** (stop - start)
        if stop > sites:
            legs = reordered_vector(vector, ring_order(start, sites), site)
        else:
            legs = vector.reshape(dimension**start, size, -1).transpose(1, 0, 2)
        rows = legs.reshape(size, -1)
        return rows @ rows.conj().T

    return expectations(operators, reduced, dimension, block_width(sites, dimension))


def vector_applied(vector: Array, operator: LocalOperator, sites: int, site: Site) -> Array:
    """The ring is turned until the operator lies at its head, where no fermion has a string."""
    there, back = (ring_order(n, sites) for n in (operator.start, -operator.start))
    turned = reordered_vector(vector, there, site).reshape(len(operator.matrix), -1)
    return reordered_vector(operator.matrix @ turned, back, site)


def vector_transitions(
    bra: Array, ket: Array, operators: Sequence[LocalOperator], sites: int, site: Site
) -> Array:
    return np.array([np.vdot(bra, vector_applied(ket, op, sites, site)) for op in operators])


def vector_as_mps(vector: Array, sites: int, dimension: int) -> "MatrixProductState":
    tensors = split_exactly(vector.reshape(1, -1, 1), [dimension] * sites)
    return as_quimb_mps(tensors, cyclic=False)


def as_quimb_mps(tensors: Sequence[Array], cyclic: bool) -> "MatrixProductState":
    from quimb.tensor import MatrixProductState  # slow to import, and most runs never need it

    arrays = [np.array(tensor) for tensor in tensors]
    if not cyclic:
        arrays[0], arrays[-1] = arrays[0][0], arrays[-1][..., 0]
    return MatrixProductState(arrays, shape="lpr")
