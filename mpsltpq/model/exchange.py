"""The signs that fermions pick up when sites change their order.

Matrices and vectors are in the Jordan–Wigner form along their own order of sites. Every term keeps
the fermion parity, so on neighbouring sites it needs no string. Only reordering brings in signs: to
fold a ring, or to reach across its closing bond. For other sites all of this is a plain transpose.
"""

from collections.abc import Sequence

import numpy as np

from ..arrays import Array
from .sites import Site


def reordered_vector(vector: Array, axes: Sequence[int], site: Site) -> Array:
    """The vector with its sites in the order `axes`."""
    legs = vector.reshape([site.dimension] * len(axes))
    if site.is_fermionic:
        legs = legs * _exchange_signs(axes, site)
    return legs.transpose(axes).reshape(-1)


def reordered_matrix(matrix: Array, axes: Sequence[int], site: Site) -> Array:
    if site.is_fermionic:
        signs = _exchange_signs(axes, site).ravel()
        matrix = matrix * signs * signs[:, None]
    legs = matrix.reshape([site.dimension] * (2 * len(axes)))
    return legs.transpose([*axes, *(len(axes) + axis for axis in axes)]).reshape(matrix.shape)


def _exchange_signs(axes: Sequence[int], site: Site) -> Array:
    """−1 for each pair of odd sites that trade places, over the sites in their old order."""
    odd = np.meshgrid(*[np.array(site.odd)] * len(axes), indexing="ij", sparse=True)
    flipped = np.zeros([site.dimension] * len(axes), bool)
    for place, axis in enumerate(axes):
        overtaken = np.zeros((), bool)
        for other in axes[place + 1 :]:
            if other < axis:
                overtaken = overtaken ^ odd[other]
        flipped ^= odd[axis] & overtaken
    return 1 - 2 * flipped.astype(np.int8)


def split_by_hopping(matrix: Array, first_sites: int, site: Site) -> tuple[Array, Array]:
    """The parts of an operator that move an even and an odd number of fermions past a cut."""
    signs = np.repeat(site.parity(first_sites), len(matrix) // site.dimension**first_sites)
    keeps_parity = signs == signs[:, None]
    return matrix * keeps_parity, matrix * ~keeps_parity


def ring_order(start: int, sites: int) -> list[int]:
    """The order of a ring's sites from `start` on."""
    return [n % sites for n in range(start, start + sites)]
