"""The size of each error of an estimate, their total, and whether a signal shows through them."""

import math
from collections.abc import Sequence

import numpy as np
from scipy.ndimage import correlate1d
from scipy.special import ndtr, stdtrit

from ..arrays import Array
from .constants import ENVELOPE, RESOLVED
from .estimate import Estimate

# "input" is the noise in a table or a coefficient that an analysis was given. "other" is a study's
# own approximation, such as a finite difference. "window" is what local weights may leave out,
# "jumps" is what trajectories too rare to be drawn may do, and "transient" is
# how far a steady state may still be from steady.
PARTS = ("window", "jumps", "truncation", "trotter", "ring", "transient", "input", "other")
_OF_SAMPLING = ("window", "jumps")
# A signal shows well once its peak stands this many error bars high.
_WELL_SHOWN = 5
# A mean square below this share of the noise's cannot be told from none.
_RESOLUTION = 0.25


def envelope(shift: Array, dims: Sequence[str]) -> Array:
    """The size of an error, from a shift over these dimensions. It never looks ahead in time."""
    size, (neighbours, earlier) = np.abs(shift).astype(float), ENVELOPE
    unknown = np.isnan(size)
    size = np.where(unknown, 0, size)
    if "site" in dims:
        weights = np.divide(neighbours, sum(neighbours))
        around = correlate1d(size**2, weights, axis=dims.index("site"), mode="reflect")
        size = np.maximum(size, np.sqrt(around))
    if "time" in dims:
        by_time = np.moveaxis(size, dims.index("time"), 0)
        by_time[1:] = np.maximum(by_time[1:], earlier * by_time[:-1])
    return np.where(unknown, np.nan, size)


def systematic(estimate: Estimate, dims: Sequence[str]) -> Array:
    """All but the sampling error, in quadrature."""
    size = np.abs(estimate.value)
    rounding = RESOLVED[0] * np.max(size, where=np.isfinite(size), initial=0)
    if estimate.shifts:
        rounding += RESOLVED[1] * size
    squares = (envelope(shift, dims) ** 2 for shift in estimate.shifts.values())
    return np.sqrt(sum(squares, np.where(np.isnan(size), np.nan, rounding**2)))


def widening(worth: float) -> float:
    """Student's factor: twice an error bar from so few samples then covers 95%, as it should."""
    return float(stdtrit(max(worth - 1, 1), ndtr(2)) / 2) if np.isfinite(worth) else 1.0


def lasting_shifts(estimate: Estimate) -> dict[str, Array]:
    """Those that more samples do not lower. A window widens until its gap is lost in the noise."""
    return {part: shift for part, shift in estimate.shifts.items() if part not in _OF_SAMPLING}


def samples_to_show(sizes: Array, errors: Array, samples: int) -> int:
    """0 if some value stands clear of the noise, or else about the samples that it takes."""
    known = np.isfinite(sizes) & np.isfinite(errors)
    sizes, errors = sizes[known], errors[known]
    if not errors.any():
        return 0
    # A single error bar from a few samples may be small by chance.
    typical = float(np.sqrt(np.mean(errors**2)))
    by_chance = math.sqrt(2 * math.log(max(sizes.size, 8)))
    if np.any(sizes > (1 + by_chance) * np.maximum(errors, typical)):
        return 0
    peak_squared = 2 * max(float(np.mean(sizes**2)) - typical**2, _RESOLUTION * typical**2)
    needed = max(samples * _WELL_SHOWN**2 * typical**2 / peak_squared, 2 * samples)
    digits = 10 ** int(math.log10(needed))
    return digits * math.ceil(needed / digits)
