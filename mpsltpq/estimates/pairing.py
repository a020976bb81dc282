"""Paired sampling: a twin of each sample at uniform β reveals most of its noise.

The estimate is plain − strength × (twin − equilibrium). The bracket has mean zero, so any strength
estimates the same average. One strength serves all sites and times, so energy stays conserved.
"""

import numpy as np
from scipy.ndimage import convolve1d

from ..arrays import Array
from .jackknife import Estimate, combine

# Sites pooled into a region, so that a few samples are enough to judge it.
_NEIGHBOURHOOD = 7


def paired(plain: Estimate, twin: Estimate, equilibrium: Estimate, strength: float) -> Estimate:
    return combine(lambda a, b, known: a - strength * (b - known), plain, twin, equilibrium)


def scaled_down(above: Estimate, below: Estimate, equilibrium: Estimate, gain: float) -> Estimate:
    """The answer for a weak profile, from those for it times `gain` and times −`gain`.

    It lies on the parabola through the three. What the two runs get wrong alike, such as the
    Trotter error of the equilibrium state, falls by the square of the gain.
    """

    def parabola(plus: Array, minus: Array, known: Array) -> Array:
        return known + (plus - minus) / (2 * gain) + (plus + minus - 2 * known) / (2 * gain**2)

    return combine(parabola, above, below, equilibrium)


def pairing_strength(plain: Estimate, twin: Estimate, sizes: Array) -> float:
    """The strength from 0 to 1 that does most for the region that gains least, at time 0.

    The estimates are densities over (charge, site), with these sizes. The strength is 1 for a
    gentle profile. Where a steep one is unlike its twin it falls, so no region is made noisier.
    """
    own, twins = ((e.replicas - e.replicas.mean(axis=0)) / sizes[:, None] for e in (plain, twin))
    before, shared, added = (
        convolve1d(np.sum(product, axis=0), np.ones(_NEIGHBOURHOOD))
        for product in (own**2, own * twins, twins**2)
    )
    if not added.any():
        return 1.0
    before = before + 1e-12 * added.max()
    strengths = np.linspace(1, 0, 201)
    worst = [np.max((s * s * added - 2 * s * shared) / before) for s in strengths]
    return float(strengths[np.argmin(worst)])
