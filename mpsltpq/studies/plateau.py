"""The running integral of a correlation, and its plateau as the paper finds it."""

from typing import NamedTuple

import numpy as np
from scipy.interpolate import CubicSpline, PPoly

from ..arrays import Array
from ..errors import warn_inaccurate
from ..sampling.jackknife import Estimate, combine

# A plateau's highest and lowest values differ by no more than this share of it.
_FLATNESS = 0.1
_POINTS = 41


def running_integral(times: Array, correlation: Array) -> PPoly:
    """∫₀ᵗ of a correlation that is even in time, for t of either sign."""
    even = CubicSpline(np.r_[-times[:0:-1], times], np.r_[correlation[:0:-1], correlation])
    integral = even.antiderivative()
    integral.c[-1] -= integral(0.0)
    return integral


def smoothed(integral: PPoly, times: Array, smoothing: float) -> Array:
    """The running integral once both currents are averaged over a time `smoothing`.

    The two averages make a triangular kernel. NaN where it reaches past the data.
    """
    twice = integral.antiderivative(2)
    values = (twice(times + smoothing) - 2 * twice(times) + twice(times - smoothing)) / smoothing**2
    return np.where(times + smoothing <= integral.x[-1] * (1 + 1e-12), values, np.nan)


def first_peak(times: Array, correlation: Array) -> float:
    """The running integral where the correlation first changes sign: a scale for its errors."""
    falls = np.flatnonzero(correlation <= 0)
    early = times[: falls[0] + 1] if falls.size else times
    return float(np.abs(running_integral(times, correlation)(early)).max())


class Plateau(NamedTuple):
    level: Estimate
    doubt: float  # from the plateau's own variation, and from truncation
    finding: str


def find_plateau(
    times: Array, correlation: Estimate, truncation: Array, trusted_time: float, smoothing: float
) -> Plateau:
    """The mean of the smoothed integral over the later half of its trusted stretch, if it is level.

    Otherwise the level is NaN, with a warning. `truncation` is the correlation's estimated error.
    """
    end = trusted_time - smoothing

    def late(values: Array) -> Array:
        return smoothed(
            running_integral(times, values), np.linspace(end / 2, end, _POINTS), smoothing
        )

    if end < 2 * smoothing * (1 - 1e-9):
        reason = (
            f"it takes a trusted time of {3 * smoothing:.3g}, and this run has {trusted_time:g}"
        )
    else:
        values, span = combine(late, correlation), f"from time {end / 2:.3g} to {end:.3g}"
        variation = float(np.ptp(values.value))
        if variation <= _FLATNESS * abs(values.value.mean()):
            doubt = variation / 2 + abs(late(truncation).mean())
            return Plateau(
                combine(np.mean, values), doubt, f"The smoothed integral is level {span}."
            )
        share = variation / np.abs(values.value).max()
        reason = f"the smoothed integral still changes by {share:.0%} {span}"
    finding = f"There is no plateau, so no conductivity is reported: {reason}."
    warn_inaccurate(finding)
    return Plateau(combine(lambda c: np.asarray(np.nan), correlation), np.nan, finding)
