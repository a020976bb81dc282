"""Paired sampling: a control variate of each sample, whose true mean is known, reveals most of its
noise.

The estimate is plain − strength × (control variate − equilibrium). The bracket has mean zero, so
any strength estimates the same average. With one strength for all sites and times, energy stays
conserved.
"""

from collections.abc import Sequence

import numpy as np
from scipy.ndimage import convolve1d

from ..arrays import Array
from .estimate import Estimate, combine

# Sites pooled into a region, so that a few samples are enough to judge it.
_NEIGHBOURHOOD = 7


def paired(
    plain: Estimate, control: Estimate, equilibrium: Estimate, strength: float | Array
) -> Estimate:
    return combine(lambda a, b, known: a - strength * (b - known), plain, control, equilibrium)


def scaled_down(above: Estimate, below: Estimate, equilibrium: Estimate, gain: float) -> Estimate:
    """The answer for a weak profile, from those for it times `gain` and times −`gain`.

    It lies on the parabola through the three. What the two runs get wrong alike, such as the
    Trotter error of the equilibrium state, falls by the square of the gain.
    """

    def parabola(plus: Array, minus: Array, known: Array) -> Array:
        return known + (plus - minus) / (2 * gain) + (plus + minus - 2 * known) / (2 * gain**2)

    return combine(parabola, above, below, equilibrium)


def pairing_strength(plain: Estimate, control: Estimate, sizes: Array) -> float:
    """The strength from 0 to 1 that does most for the region that gains least, at time 0.

    The estimates are densities over (charge, site), with these sizes. The strength is 1 for a
    gentle profile. Where a steep one is unlike its control variate it falls, so no region is made
    noisier.
    """
    own, controls = (
        (e.replicas - e.replicas.mean(axis=0)) / sizes[:, None] for e in (plain, control)
    )
    before, shared, added = (
        convolve1d(np.sum(product, axis=0), np.ones(_NEIGHBOURHOOD))
        for product in (own**2, own * controls, controls**2)
    )
    if not added.any():
        return 1.0
    before = before + 1e-12 * added.max()
    strengths = np.linspace(1, 0, 201)
    worst = [np.max((s * s * added - 2 * s * shared) / before) for s in strengths]
    return float(strengths[np.argmin(worst)])


def local_strengths(plain: Sequence[Estimate], controls: Sequence[Estimate], cyclic: bool) -> Array:
    """Over (time, site): the strength from 0 to 1 that leaves the least noise in each region.

    The estimates are densities and currents over (time, site), and each has the same say.
    """
    shared = added = np.zeros(plain[0].value.shape)
    for pair in zip(plain, controls, strict=True):
        own, control = (e.replicas - e.replicas.mean(axis=0) for e in pair)
        if size := np.mean(control**2):
            shared, added = (
                shared + np.sum(own * control, 0) / size,
                added + np.sum(control**2, 0) / size,
            )
    mode = "wrap" if cyclic else "constant"
    shared, added = (convolve1d(x, np.ones(_NEIGHBOURHOOD), mode=mode) for x in (shared, added))
    return np.clip(np.divide(shared, added, out=np.ones_like(added), where=added > 0), 0, 1)
