"""From the shifts of an estimate to the size of each of its errors, and to their total."""

from collections.abc import Sequence

import numpy as np
from scipy.ndimage import correlate1d
from scipy.special import ndtr, stdtrit

from ..arrays import Array
from .jackknife import Estimate

# "input" is the noise in a table or a coefficient that an analysis was given. "other" is a study's
# own approximation, such as a finite difference. "window" is what local weights may leave out,
# "jumps" is what trajectories too rare to be drawn may do, and "transient" is
# how far a steady state may still be from steady.
PARTS = ("window", "jumps", "truncation", "trotter", "ring", "transient", "input", "other")
_OF_SAMPLING = ("window", "jumps")
# A gap between two runs passes through zero where their errors do not, so its neighbours count.
_NEIGHBOURS = np.array([1, 2, 3, 2, 1]) / 9
_SHARE_OF_EARLIER = 0.7
# So that no exact method claims more digits than it has.
_ROUNDING = 1e-12
# A tensor train and its companions all drop amplitudes below about this, so no gap shows them.
_UNRESOLVED = 5e-8
_TRUSTED_SHARE = 0.1


def envelope(shift: Array, dims: Sequence[str]) -> Array:
    """The size of an error, from a shift over these dimensions. It never looks ahead in time."""
    size = np.abs(shift).astype(float)
    unknown = np.isnan(size)
    size = np.where(unknown, 0, size)
    if "site" in dims:
        around = correlate1d(size**2, _NEIGHBOURS, axis=dims.index("site"), mode="reflect")
        size = np.maximum(size, np.sqrt(around))
    if "time" in dims:
        by_time = np.moveaxis(size, dims.index("time"), 0)
        by_time[1:] = np.maximum(by_time[1:], _SHARE_OF_EARLIER * by_time[:-1])
    return np.where(unknown, np.nan, size)


def systematic(estimate: Estimate, dims: Sequence[str]) -> Array:
    """All but the sampling error, in quadrature."""
    size = np.abs(estimate.value)
    rounding = _ROUNDING * np.max(size, where=np.isfinite(size), initial=0)
    if estimate.shifts:
        rounding += _UNRESOLVED * size
    squares = (envelope(shift, dims) ** 2 for shift in estimate.shifts.values())
    return np.sqrt(sum(squares, np.where(np.isnan(size), np.nan, rounding**2)))


def widening(worth: float) -> float:
    """Student's factor: twice an error bar from so few samples then covers 95%, as it should."""
    return float(stdtrit(max(worth - 1, 1), ndtr(2)) / 2) if np.isfinite(worth) else 1.0


def lasting_shifts(estimate: Estimate) -> dict[str, Array]:
    """Those that more samples do not lower. A window widens until its gap is lost in the noise."""
    return {part: shift for part, shift in estimate.shifts.items() if part not in _OF_SAMPLING}


def within_signal(estimate: Estimate, dims: Sequence[str], signal: float, leading: int) -> Array:
    """Over the `leading` dimensions: whether the systematic error is small enough to be trusted."""
    return share_of_signal(estimate, dims, signal, leading) < _TRUSTED_SHARE


def share_of_signal(estimate: Estimate, dims: Sequence[str], signal: float, leading: int) -> Array:
    """The largest systematic error over the signal. An unknown part cannot be judged."""
    known = {part: np.nan_to_num(shift) for part, shift in lasting_shifts(estimate).items()}
    sizes = np.nan_to_num(systematic(estimate._replace(shifts=known), dims))
    return sizes.max(axis=tuple(range(leading, len(dims)))) / (signal or np.inf)
