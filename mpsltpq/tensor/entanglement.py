"""Entanglement entropies, from Schmidt values."""

import math

import numpy as np
from scipy.special import entr

from ..arrays import Array


def entropies_within(block: Array, dimension: int) -> list[float]:
    """After each site of a block (left, sites, right) whose two bonds are orthonormal."""
    found = []
    for site in range(1, round(math.log(block.shape[1], dimension)) + 1):
        matrix = block.reshape(len(block) * dimension**site, -1)
        weights = np.linalg.svd(matrix, compute_uv=False) ** 2
        found.append(float(entr(weights / weights.sum()).sum()))
    return found
