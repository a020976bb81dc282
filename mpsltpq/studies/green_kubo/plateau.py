"""The running integral of a matrix of correlations, and what it does at late times.

A correlation is over (time, charge, force), and C_ab(−t) = C_ba(t).
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.interpolate import CubicSpline, PPoly, make_interp_spline

from ...arrays import Array
from ...uncertainty.constants import BOUND, EVOLVED_SHARE, SLOWEST_TAIL
from ...uncertainty.estimate import Estimate, combine
from ...uncertainty.extrapolation import still_to_come, with_bond_bias

# A plateau's highest and lowest values differ by no more than this share of it.
_FLATNESS = 0.1
# A Drude weight stands this many errors clear of zero.
_SIGMAS = 3
_POINTS = 41


def running_integral(times: Array, correlation: Array, in_cycles: bool = False) -> PPoly:
    """∫₀ᵗ of a correlation, for t of either sign. For a circuit, straight lines make it exact."""
    both_ways = np.concatenate([correlation[:0:-1].swapaxes(1, 2), correlation])
    curve = CubicSpline(np.r_[-times[:0:-1], times], both_ways)
    if in_cycles:
        curve = PPoly(np.array([np.diff(both_ways, axis=0), both_ways[:-1]]), curve.x)
    integral = curve.antiderivative()
    integral.c[-1] -= integral(0.0)
    return integral


def on_finer_grid(times: Array, correlation: Array) -> tuple[Array, Array]:
    """Both on a grid twice as fine, by a spline of the fifth degree."""
    both_ways = np.concatenate([correlation[:0:-1].swapaxes(1, 2), correlation])
    degree, finer = min(5, len(both_ways) - 1), np.union1d(times, (times[1:] + times[:-1]) / 2)
    return finer, make_interp_spline(np.r_[-times[:0:-1], times], both_ways, degree)(finer)


def smoothed(curve: PPoly, times: Array, smoothing: float) -> Array:
    """A correlation or its integral, once both currents are averaged over a time `smoothing`.

    The two averages make a triangular kernel. NaN where it reaches past the data.
    """
    twice = curve.antiderivative(2)
    values = (twice(times + smoothing) - 2 * twice(times) + twice(times - smoothing)) / smoothing**2
    values[times + smoothing > curve.x[-1] * (1 + 1e-12)] = np.nan
    return values


def first_peaks(times: Array, correlation: Array) -> Array:
    """A scale for the errors of the integral: its value where each current's own changes sign."""
    early = np.logical_and.accumulate(np.roll(correlation > 0, 1, axis=0)[1:], axis=0)
    peaks = (np.abs(running_integral(times, correlation)(times[1:])) * early).max(axis=0)
    return _scales(np.where(peaks > 0, peaks, 1))


def _scales(matrix: Array) -> Array:
    """The bound on each entry that the diagonal gives."""
    return np.sqrt(np.abs(np.outer(np.diagonal(matrix), np.diagonal(matrix))))


class Level(NamedTuple):
    """The late mean of a smoothed curve. Each entry is NaN unless it is level."""

    mean: Estimate
    doubt: Array  # from the curve's own variation

    def where(self, kept: Array, otherwise: Array | float = np.nan) -> "Level":
        mean = combine(lambda m: np.where(kept, m, otherwise), self.mean)
        return Level(mean, np.where(kept, self.doubt, otherwise))


class LateTimes(NamedTuple):
    plateau: Level
    drude_weight: Level
    finding: str
    is_level: bool = False


def late_times(
    times: Array,
    correlation: Estimate,
    trusted_time: float,
    smoothing: float,
    names: Sequence[str],
    bond: int = 0,
    in_cycles: bool = False,
) -> LateTimes:
    """Read the later half of the trusted stretch. `bond` is that of `Ensemble`, if it ran.

    A current whose smoothed integral is level there has a plateau, and a Drude weight of 0. One
    whose smoothed correlation is level has a Drude weight.
    """
    end = trusted_time - smoothing
    if end < 2 * smoothing * (1 - 1e-9):
        nothing = combine(lambda c: np.nan * c[0], correlation)
        unknown = Level(nothing, nothing.value)
        reason = (
            f"it takes a trusted time of {3 * smoothing:.3g}, and this run has {trusted_time:g}"
        )
        return LateTimes(unknown, unknown, _no_plateau([reason]))
    window, span = np.linspace(end / 2, end, _POINTS), f"from time {end / 2:.3g} to {end:.3g}"

    def level(derivative: int) -> tuple[Level, Array, Array]:
        """With which entries are level, and the share by which each changes."""

        def late(values: Array, moments: Array = window) -> Array:
            curve = running_integral(times, values, in_cycles).derivative(derivative)
            return smoothed(curve, moments, smoothing)

        values = combine(late, correlation)
        mean, variation = combine(lambda v: v.mean(axis=0), values), np.ptp(values.value, axis=0)
        flat = variation <= _FLATNESS * _scales(mean.value)
        change = variation / np.maximum(_scales(np.abs(values.value).max(axis=0)), 1e-300)
        if "truncation" in mean.shifts and not derivative:
            growth = np.ptp(late(correlation.value, window / 2), axis=0)
            mean = _with_lost_tail(mean, bond, variation, growth)
        doubt = variation / 2 if derivative else still_to_come(variation)
        return Level(mean, doubt), flat & np.outer(flat.diagonal(), flat.diagonal()), change

    (plateau, settled, change), (drude, steady, _) = level(0), level(1)
    decays = settled.diagonal()
    bound = drude.doubt + np.abs(drude.mean.shifts.get("truncation", 0))
    errors = np.hypot(np.nan_to_num(drude.mean.error), np.nan_to_num(bound))
    lasts = steady.diagonal() & ~decays & (drude.mean.value > _SIGMAS * errors).diagonal()
    either_decays = decays | decays[:, None]
    drude = drude.where(steady & np.outer(lasts, lasts), np.where(either_decays, 0, np.nan))
    reasons = [
        f"the smoothed integral for {name} still changes by {change[i, i]:.0%} {span}"
        + f", as it has a Drude weight of {drude.mean.value[i, i]:.3g}" * bool(lasts[i])
        for i, name in enumerate(names)
        if not decays[i]
    ]
    if not reasons and not settled.all():
        reasons = [f"a cross term still changes by {change[~settled].max():.0%} {span}"]
    finding = _no_plateau(reasons) if reasons else f"The smoothed integral is level {span}."
    if reasons and decays.any():
        level_ones = " and ".join(name for name, own in zip(names, decays, strict=True) if own)
        finding = (
            f"There is a plateau for {level_ones}, but the coefficients that need the rest are not "
            f"reported: {'; '.join(reasons)}."
        )
    return LateTimes(plateau.where(settled), drude, finding, not reasons)


def _with_lost_tail(plateau: Estimate, bond: int, variation: Array, growth: Array) -> Estimate:
    """Truncation damps the slow tail in both runs alike, so their gap is only a part of it.

    It makes an integral level too. So one that has not clearly slowed, from its `growth` in the
    half of the time before, may in truth grow on.
    """
    gap = BOUND / EVOLVED_SHARE * plateau.shifts["truncation"]
    gap = with_bond_bias(plateau._replace(shifts={"truncation": gap}), bond).shifts["truncation"]
    hidden = np.maximum(SLOWEST_TAIL * growth - variation, 0)
    hidden *= bool(bond) & (2 * np.abs(gap) > hidden)
    whole = np.copysign(np.hypot(gap, still_to_come(hidden)), gap)
    return plateau._replace(shifts={**plateau.shifts, "truncation": whole})


def _no_plateau(reasons: Sequence[str]) -> str:
    return f"There is no plateau, so no coefficient is reported: {'; '.join(reasons)}."
