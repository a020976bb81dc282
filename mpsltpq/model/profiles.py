"""Named profiles: one number for each site."""

from __future__ import annotations

import numpy as np

from ..arrays import Array
from ..checks import MOST_SITES, positive_number, real_number, whole_number

__all__ = ["bump", "cosine", "ramp", "sine", "step"]


def sine(sites: int, *, mean: float, amplitude: float) -> Array:
    """mean + amplitude sin(2πn/N): the slowest diffusion mode of a ring.

    >>> sine(4, mean=1.5, amplitude=0.2)
    array([1.5, 1.7, 1.5, 1.3])
    """
    wave = np.sin(2 * np.pi * _positions(sites) / sites)
    return real_number("mean", mean) + real_number("amplitude", amplitude) * wave


def cosine(sites: int, *, mean: float, amplitude: float) -> Array:
    """mean + amplitude cos(π(n+½)/N): the slowest diffusion mode of an open chain."""
    wave = np.cos(np.pi * (_positions(sites) + 0.5) / sites)
    return real_number("mean", mean) + real_number("amplitude", amplitude) * wave


def step(sites: int, *, left: float, right: float, width: float = 0) -> Array:
    """`left` on the first half and `right` on the second, joined as tanh(distance / width).

    >>> step(4, left=0.5, right=3)
    array([0.5, 0.5, 3. , 3. ])
    """
    distance = _positions(sites) - (sites - 1) / 2
    sharp = real_number("width", width) == 0
    rise = np.sign(distance) if sharp else np.tanh(distance / positive_number("width", width))
    share = (1 + rise) / 2
    return real_number("left", left) * (1 - share) + real_number("right", right) * share


def _positions(sites: int) -> Array:
    return np.arange(whole_number("sites", sites, 2, MOST_SITES))


def bump(sites: int, *, background: float, height: float, width: float) -> Array:
    """background + height exp(−x² / 2 width²), where x is the distance from the chain's middle."""
    distance = (_positions(sites) - (sites - 1) / 2) / positive_number("width", width)
    shape = np.exp(-(np.minimum(np.abs(distance), 100) ** 2) / 2)
    return real_number("background", background) + real_number("height", height) * shape


def ramp(sites: int, *, left: float, right: float) -> Array:
    """A straight line from `left` on the first site to `right` on the last.

    >>> ramp(3, left=1, right=2)
    array([1. , 1.5, 2. ])
    """
    return np.linspace(
        real_number("left", left), real_number("right", right), len(_positions(sites))
    )
