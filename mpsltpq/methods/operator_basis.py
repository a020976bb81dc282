"""A Hermitian basis in which a density operator has real coefficients."""

import math
from functools import cache

import numpy as np

from ..arrays import Array
from .memory import require_memory


@cache
def site_basis(dimension: int) -> Array:
    """Hermitian matrices with Tr(a b) = δ_ab. The first is proportional to the identity."""
    unit = np.eye(dimension)
    basis = [unit]
    for j in range(1, dimension):
        basis.append(np.diag(np.r_[np.ones(j), -j, np.zeros(dimension - j - 1)]))
        for i in range(j):
            hop = np.outer(unit[i], unit[j])
            basis += [hop + hop.T, 1j * (hop.T - hop)]
    return np.array([matrix / np.linalg.norm(matrix) for matrix in basis])


def as_matrix(coefficients: Array, dimension: int) -> Array:
    """The operator that has these coefficients, on as many sites as they imply."""
    sites = round(math.log(coefficients.size, dimension**2))
    legs = coefficients.reshape([dimension**2] * sites)
    for _ in range(sites):
        legs = np.tensordot(legs, site_basis(dimension), axes=(0, 0))
    size = dimension**sites
    return legs.transpose(*range(0, 2 * sites, 2), *range(1, 2 * sites, 2)).reshape(size, size)


def two_sided(gate: Array, dimension: int) -> Array:
    """The real matrix that takes the coefficients of ρ to those of gate ρ gate†."""
    require_memory(40 * len(gate) ** 4, "A gate on the density operator", "Use MPS or Dense.")
    basis = _product_basis(dimension, round(math.log(len(gate), dimension)))
    images = (gate @ basis @ gate.conj().T).reshape(len(basis), -1)
    return basis.reshape(len(basis), -1).view(float) @ images.view(float).T


@cache
def _product_basis(dimension: int, sites: int) -> Array:
    return np.array([as_matrix(row, dimension) for row in np.eye(dimension ** (2 * sites))])
