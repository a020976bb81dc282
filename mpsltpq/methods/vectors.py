"""Dense vectors and states of one's own: reading them, and laying them out as an MPS."""

import math
from collections.abc import Sequence
from itertools import pairwise

import numpy as np

from ..arrays import Array, QuimbMPS
from ..errors import InputError
from ..model.exchange import reordered_vector, ring_order
from ..model.local import LocalOperator, expectations
from ..model.protocols.dynamics import OwnState
from ..model.sites import Site
from ..tensor.canonical import canonicalise
from ..tensor.layout import Layout
from ..tensor.matrix_product import MatrixProduct, joined, split_exactly
from .memory import require_memory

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
    if operator.start >= 0 and operator.stop <= sites and not site.is_fermionic:
        legs = vector.reshape(site.dimension**operator.start, len(operator.matrix), -1)
        if legs.shape[2] >= BLOCK_DIMENSION:  # it need not be turned for the product to be quick
            return (operator.matrix @ legs).ravel()
    there, back = (ring_order(n, sites) for n in (operator.start, -operator.start))
    turned = reordered_vector(vector, there, site).reshape(len(operator.matrix), -1)
    return reordered_vector(operator.matrix @ turned, back, site)


def vector_transitions(
    bra: Array, ket: Array, operators: Sequence[LocalOperator], sites: int, site: Site
) -> Array:
    return np.array([np.vdot(bra, vector_applied(ket, op, sites, site)) for op in operators])


def vector_pair_means(
    vector: Array, firsts: Sequence[LocalOperator], seconds: Sequence[LocalOperator], site: Site
) -> Array:
    kets = (vector_applied(vector, second, len(firsts), site) for second in seconds)
    return np.transpose([vector_transitions(vector, k, firsts, len(firsts), site) for k in kets])


def vector_as_mps(vector: Array, sites: int, dimension: int) -> QuimbMPS:
    tensors = split_exactly(vector.reshape(1, -1, 1), [dimension] * sites)
    return as_quimb_mps(tensors, cyclic=False)


def as_quimb_mps(tensors: Sequence[Array], cyclic: bool) -> QuimbMPS:
    from quimb.tensor import MatrixProductState  # slow to import, and most runs never need it

    arrays = [np.array(tensor) for tensor in tensors]
    if not cyclic:
        arrays[0], arrays[-1] = arrays[0][0], arrays[-1][..., 0]
    return MatrixProductState(arrays, shape="lpr")


def tensors_of(state: OwnState) -> Sequence[Array]:
    if not state.tensors:
        raise InputError("A result keeps only a fingerprint of its state. Give the state itself.")
    return state.tensors


def require_pure(state: OwnState) -> None:
    if state.mixed:
        raise InputError("The state is mixed, and only Ensemble can evolve it. Use that method.")


def whole_vector(tensors: Sequence[Array]) -> Array:
    """The vector of an MPS, with its closing bond."""
    size = math.prod(tensor.shape[1] for tensor in tensors)
    bond = max(max(tensor.shape[::2]) for tensor in tensors)
    require_memory(32 * size * len(tensors[0]) * min(bond, 16), "The state", "Use an open MPS.")
    return np.einsum("aia->i", joined(tensors))


def by_site(tensors: Sequence[Array], dimension: int, is_open: bool) -> list[Array]:
    """One tensor for each site. For an open MPS, the closing bond is carried through."""
    found = []
    for tensor in tensors:
        found += split_exactly(tensor, [dimension] * round(math.log(tensor.shape[1], dimension)))
    if is_open and (closing := len(found[0])) > 1:
        unit = np.eye(closing)
        found = [
            np.einsum("xy,aib->xaiyb", unit, t).reshape(closing * len(t), dimension, -1)
            for t in found
        ]
        found[0] = np.tensordot(unit.ravel(), found[0], 1)[None]
        found[-1] = (found[-1] @ unit.ravel())[..., None]
    return found


def as_matrix_product(tensors: Sequence[Array], layout: Layout) -> MatrixProduct:
    """From one tensor for each site in the layout's order, to a canonical MPS of norm 1."""
    ends = np.cumsum([0, *map(len, layout.cells)])
    mps = MatrixProduct.of([joined(tensors[a:b]) for a, b in pairwise(ends)])
    canonicalise(mps)
    mps.log_scale, mps.local_log_norms = 0.0, 0 * mps.local_log_norms
    return mps
