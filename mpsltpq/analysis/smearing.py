"""The paper's smearing kernel, on rings and on open chains."""

import numpy as np

from ..arrays import Array


def width_for(concentration: float, sites: int) -> float:
    """The width of a flat cell with the variance of the paper's kernel at this 1/σ²."""
    return sites / (2 * np.pi) * np.sqrt(12 / concentration)


def smeared(values: Array, width: float, cyclic: bool, is_current: bool = False) -> Array:
    """Convolve the last axis with exp(cos(2πn/N) / σ²), normalised.

    An open chain is mirrored into a ring of twice its length, with currents reversed in the
    mirror. Continuity then holds as on any ring, and nothing flows through the ends.
    """
    if not width:
        return values
    sites = values.shape[-1]
    if not cyclic and is_current:
        values = np.concatenate([values, 0 * values[..., :1], -values[..., :0:-1]], axis=-1)
    elif not cyclic:
        values = np.concatenate([values, values[..., ::-1]], axis=-1)
    period = values.shape[-1]
    concentration = (width_for(1, period) / max(width, 1e-3)) ** 2
    kernel = np.exp(concentration * (np.cos(2 * np.pi * np.arange(period) / period) - 1))
    spectrum = np.fft.rfft(values) * np.fft.rfft(kernel / kernel.sum())
    return np.fft.irfft(spectrum, period)[..., :sites]
