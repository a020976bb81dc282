"""A few neighbouring sites, cut out of the chain and solved exactly."""

from collections.abc import Sequence

import numpy as np

from ..arrays import Array
from .conserved import Conserved
from .local import LocalOperator


def inside(operators: Sequence[LocalOperator], patch: range, dimension: int) -> list[Array]:
    """The operators that lie within the patch, as matrices on all of it."""
    fitting = (op for op in operators if patch.start <= op.start and op.stop <= patch.stop)
    return [op.padded(patch.start, patch.stop, dimension) for op in fitting]


def patch_spectrum(conserved: Conserved, fields: Array, patch: range) -> tuple[Array, Array]:
    """The levels and the states of K."""
    return np.linalg.eigh(
        sum(inside(conserved.weighted(fields), patch, conserved.energy.dimension))
    )


def patch_gibbs(conserved: Conserved, fields: Array, patch: range) -> Array:
    levels, states = patch_spectrum(conserved, fields, patch)
    weights = np.exp(levels[0] - levels)
    return states * (weights / weights.sum()) @ states.conj().T
