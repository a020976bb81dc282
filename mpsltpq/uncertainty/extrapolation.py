"""The limit of a curve in time, from runs at a ladder of bonds that were cut in two ways.

Curves are over windows that grow by a fixed factor, with `PER_OCTAVE` of them to each doubling.
Truncation damps the slow tail of a correlation in every run alike, so the gap between two runs is
only a part of the error. The rest shows in how the runs drift with the bond.
"""

import math
from typing import NamedTuple

import numpy as np

from ..arrays import Array
from .constants import (
    BIAS_TIMES_BOND,
    CORRECTION_SHARE,
    DOUBT_TIMES_BOND,
    NEGLIGIBLE_DRIFT,
    SLOWEST_TAIL,
    TRUSTED_SHARE,
)
from .estimate import Estimate

PER_OCTAVE = 4
# The time to which a window's integral is the plain one, as a share of its end.
INTEGRATED = 3 / 4
# In default steps, which follow the fastest swing of a current.
SHORTEST_WINDOW = 3
# In shortest windows: the lifetime of a quick current.
_QUICK_LIFETIME = 2


class Curve(NamedTuple):
    """At an infinite bond, over the windows."""

    value: Array
    error: Array
    last: Array  # at the largest bond

    @property
    def swing(self) -> Array:
        """How far either has moved since the window was half as long."""
        moves = [_within_an_octave(each) - each[:, None] for each in (self.value, self.last)]
        return np.abs(moves).max(axis=(0, 2))

    @property
    def blur(self) -> Array:
        """How much of that may be error."""
        return self.error - _within_an_octave(self.error).min(axis=1)


class Limit(NamedTuple):
    """At an infinite bond and time, as read from one `window`."""

    value: float
    bond_error: float
    time_error: float
    window: int

    @property
    def uncertainty(self) -> float:
        return float(np.hypot(self.bond_error, self.time_error))


def in_bond(bonds: Array, values: Array, is_integral: bool = True) -> Curve:
    """A straight line in 1/bond, through values over (way of cutting, bond, window)."""
    _, limit, shifts = line_in_bond(bonds, values)
    error = np.linalg.norm(shifts, axis=0)
    error = _within_an_octave(error).max(axis=1)  # at any one window it may vanish by chance
    # A cut operator is partly reflected, which makes a correlation negative at every bond alike.
    # So a fall that does not stand clear of the error may be false, and its error stays.
    falls = is_integral * np.maximum(-np.diff(np.abs(limit), prepend=0), 0)
    error = np.hypot(error, np.cumsum(falls * (falls < 2 * error)))
    return Curve(limit, error, values[:, -1].mean(axis=0))


def line_in_bond(bonds: Array, values: Array) -> tuple[Array, Array, Array]:
    """Its slope, its value at 1/bond = 0, and shifts that add in quadrature to the error of that.

    The law is empirical, so a share of its correction counts as error. The values also swing about
    the line as the bond grows, by amounts that fall in the same way, and their scatter counts too.
    The ways of cutting swing much alike, so only their mean counts as a measurement.
    """
    weights, means = (bonds / bonds[-1])[:, None], values.mean(axis=0)
    lines = np.stack([1 / bonds, np.ones(len(bonds))], axis=1)
    solution = np.linalg.pinv(weights * lines)
    slope, limit = fitted = solution @ (weights * means)
    gain = np.linalg.norm(solution[1]) / np.sqrt(len(bonds) - 2)
    scatter = gain * weights * (means - lines @ fitted)
    between = np.concatenate(weights * (values - means)) / np.sqrt(len(values) * len(bonds))
    return slope, limit, np.vstack([CORRECTION_SHARE * slope / bonds[-1], scatter, between])


def in_time(
    curve: Curve, scale: Array, by_kernel: Curve | None = None, most_left: float = TRUSTED_SHARE
) -> Limit | None:
    """The limit of a running integral, or None if over the share `most_left` may be to come.

    The same integral `by_kernel` has the same limit, and nears it far sooner for a slow current.
    That rests on the kernel having ended, so a share of all that it adds counts as error.
    """
    own = _by_doublings(curve, scale, most_left)
    if by_kernel is None:
        return own
    added = np.abs(by_kernel.value - curve.value)
    by_kernel = by_kernel._replace(error=np.maximum(by_kernel.error, curve.error))
    other = _by_doublings(by_kernel, scale, most_left, CORRECTION_SHARE * added)
    if not (own and other):
        return own or other
    best = min(own, other, key=lambda limit: limit.uncertainty)
    return best._replace(time_error=max(best.time_error, abs(own.value - other.value) / 2))


def _by_doublings(
    curve: Curve, scale: Array, most_left: float, least_error: Array | float = 0.0
) -> Limit | None:
    """From the window that gives the least uncertainty. None if the curve has not settled.

    What is still to come follows from how the changes shrink as the window doubles. It lies between
    the tail of an exponential and that of a power. `scale` is what errors are judged against.
    """
    (value, error, _), swing, blur = curve, curve.swing, curve.blur
    step = value - _an_octave_ago(value)
    most, before, blur_before = swing + blur, _an_octave_ago(swing), _an_octave_ago(blur)
    most_if_slowing = SLOWEST_TAIL * (before + blur_before) + NEGLIGIBLE_DRIFT * scale
    is_under_way = swing - 2 * error > most_if_slowing
    way = np.abs(np.diff(_within_an_octave(value))).sum(axis=1)
    keeps_its_way = way <= (1 + NEGLIGIBLE_DRIFT) * np.abs(step) + blur
    tail = keeps_its_way * step * sum(_tails(swing, before)) / 2
    # One small ratio may only show that a quick first rise has ended.
    slowest = most * _within_an_octave(_tails(most, before - blur_before)[1]).max(axis=1)
    time_error = CORRECTION_SHARE * np.maximum(slowest - np.abs(tail), np.abs(tail))
    time_error = np.maximum(time_error, least_error)
    # Truncation can make a curve level too, so less may be left of one that has not clearly slowed.
    allowed = most_left * scale / np.where(swing + 2 * error < SLOWEST_TAIL * before, 1, 2)
    allowed = np.clip(error, allowed, most_left * scale)
    # A level stretch is false if the curve is under way again later.
    first = max([2 * PER_OCTAVE, *np.flatnonzero(is_under_way) + 1])
    found = (
        _in_view_of_later(Limit(value[now] + tail[now], error[now], time_error[now], now), curve)
        for now in range(first, len(value))
        if slowest[now] <= allowed[now] and time_error[now] <= most_left * scale[now]
    )
    return min(found, key=lambda limit: limit.uncertainty, default=None)


def _tails(change: Array, before: Array) -> tuple[Array, Array]:
    """All later changes over this one, if a curve nears its limit as an exponential or a power."""
    ratio = np.full(len(change), SLOWEST_TAIL)
    np.divide(change, before, out=ratio, where=change < SLOWEST_TAIL * before)
    fall = (np.sqrt(1 + 4 * ratio) - 1) / 2  # of the exponential, in a quarter of the window
    return fall**2 / (1 - fall**2), ratio / (1 - ratio)


def _an_octave_ago(values: Array) -> Array:
    return _within_an_octave(values)[:, 0]


def _in_view_of_later(limit: Limit, curve: Curve) -> Limit:
    """No later window may lie further outside the way to the limit than its errors allow."""
    later, errors = (each[limit.window :] for each in curve[:2])
    low, high = sorted([later[0], limit.value])
    beyond = np.max(np.maximum(later - high, low - later) - errors)
    return limit._replace(time_error=max(limit.time_error, float(beyond)))


def _within_an_octave(values: Array) -> Array:
    """Over (window, each window from half of it up to itself)."""
    padded = np.pad(values, (PER_OCTAVE, 0), "edge")
    return np.lib.stride_tricks.sliding_window_view(padded, PER_OCTAVE + 1)


def still_to_come(swing: Array) -> Array:
    """The uncertainty in time of a mean over an octave, in which the curve has moved by `swing`."""
    return swing * (0.5 + CORRECTION_SHARE * SLOWEST_TAIL / (1 - SLOWEST_TAIL))


def time_to_reach(times: Array, integral: Array, whole: float) -> float:
    """When the integral first has 1 − 1/e of its limit, as an exponential's does after its time."""
    if not whole > 0:
        return np.nan
    highest = np.maximum.accumulate(integral[: len(times)])
    return float(np.interp((1 - 1 / math.e) * whole, np.r_[0, highest], np.r_[0, times]))


def slowness(windows: Array, integral: Array, whole: float, shortest: float) -> float:
    """A current's lifetime over that of a quick one, and at least 1.

    Truncation adds to the rate of decay, by much the same over a whole range of bonds. So it takes
    the more of a current, the longer that lives.
    """
    lifetime = time_to_reach(INTEGRATED * windows, np.abs(integral), abs(whole))
    return float(np.fmax(1, lifetime / (_QUICK_LIFETIME * shortest)))


def with_bond_bias(coefficient: Estimate, bond: int | None, slow: Array | float = 1) -> Estimate:
    """One from a single bond of `Ensemble`, whose gap from half of that bond may miss its bias."""
    if not bond or "truncation" not in coefficient.shifts:
        return coefficient
    share = np.maximum(BIAS_TIMES_BOND, DOUBT_TIMES_BOND * slow) / bond
    gap, least = coefficient.shifts["truncation"], share * coefficient.value
    shift = np.where(np.abs(gap) < np.abs(least), least, gap)
    return coefficient._replace(shifts={**coefficient.shifts, "truncation": shift})
