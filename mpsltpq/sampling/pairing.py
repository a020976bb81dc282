"""Paired sampling: a twin of each sample at uniform β reveals most of its noise.

The estimate is plain − strength × (twin − equilibrium). The bracket has mean zero, so any strength
estimates the same average. One strength serves all sites and times, so energy stays conserved.
"""

import numpy as np
from scipy.ndimage import uniform_filter1d

from ..arrays import Array
from .jackknife import Estimate, combine

# Sites pooled for a local slope, so that a few samples are enough to find it.
_NEIGHBOURHOOD = 7


def paired(
    plain: Estimate, twin: Estimate, equilibrium: Array | float, strength: float
) -> Estimate:
    return combine(lambda own, twins: own - strength * (twins - equilibrium), plain, twin)


def pairing_strength(plain: Estimate, twin: Estimate) -> float:
    """The strength from 0 to 1 that gives the least noise, from the energies at time 0.

    That is the slope of the plain noise against the twin's. A region gets noisier once the
    strength passes twice its own slope, as where a profile is very cold, so that is a limit.
    """
    own = plain.replicas - plain.replicas.mean(axis=0)
    twins = twin.replicas - twin.replicas.mean(axis=0)
    covariance, variance = np.sum(own * twins, axis=0), np.sum(twins**2, axis=0)
    if not variance.any():
        return 1.0
    noisy = variance > 1e-12 * variance.max()
    covariance, variance = covariance[noisy], variance[noisy]
    local = uniform_filter1d(covariance, _NEIGHBOURHOOD) / uniform_filter1d(
        variance, _NEIGHBOURHOOD
    )
    return float(np.clip(min(covariance.sum() / variance.sum(), 2 * local.min()), 0, 1))
