"""The running integral of a matrix of correlations, and what it does at late times.

A correlation is over (time, charge, force), and C_ab(−t) = C_ba(t).
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from scipy.interpolate import CubicSpline, PPoly, make_interp_spline

from ...arrays import Array
from ...uncertainty.constants import BOUND, EVOLVED_SHARE
from ...uncertainty.estimate import Estimate, combine
from ...uncertainty.extrapolation import (
    PER_OCTAVE,
    SHORTEST_WINDOW,
    Curve,
    in_time,
    slowness,
    with_bond_bias,
)
from ...uncertainty.running_integrals import both_ways, running_integrals, window_weights
from ...uncertainty.trust import Quantity
from ..equation_of_state import MATRIX

# A single run cannot go on to later times, so it gives a plateau with a larger ± than `transport`
# would: while no more than this share may be still to come.
_MOST_LEFT = 0.25
# A Drude weight stands this many errors clear of zero.
_SIGMAS = 3
_OCTAVES = 4
_INTEGRABLE = (
    "the chain is integrable and truncation is not, so the integral for {} levels off too early"
)


def running_integral(times: Array, correlation: Array, in_cycles: bool = False) -> PPoly:
    """∫₀ᵗ of a correlation, for t of either sign. For a circuit, straight lines make it exact."""
    knots, values = both_ways(times, correlation)
    curve = CubicSpline(knots, values)
    if in_cycles:
        curve = PPoly(np.array([np.diff(values, axis=0), values[:-1]]), knots)
    integral = curve.antiderivative()
    integral.c[-1] -= integral(0.0)
    return integral


def on_finer_grid(times: Array, correlation: Array) -> tuple[Array, Array]:
    """Both on a grid twice as fine, by a spline of the fifth degree."""
    degree, finer = min(5, 2 * len(times) - 2), np.union1d(times, (times[1:] + times[:-1]) / 2)
    return finer, make_interp_spline(*both_ways(times, correlation), degree)(finer)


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
    """The limit of each entry of a matrix in time, or NaN where it has none."""

    mean: Estimate
    doubt: Array  # from what is still to come

    def where(self, kept: Array, otherwise: Array | float = np.nan) -> "Level":
        mean = combine(lambda m: np.where(kept, m, otherwise), self.mean)
        return Level(mean, np.where(kept, self.doubt, otherwise))


class LateTimes(NamedTuple):
    plateau: Level
    drude_weight: Level
    finding: str
    is_level: bool = False


class Circumstances(NamedTuple):
    """What is known of a run beside its correlation."""

    bond: int = 0  # that of `Ensemble`, if it truncates
    in_cycles: bool = False
    # Whether the chain conserves more than its energy and on-site charges. None is unknown.
    has_further_charges: Callable[[], bool | None] = lambda: None
    step: float = 1.0  # the default one of the chain


def late_times(
    times: Array,
    correlation: Estimate,
    trusted_time: float,
    smoothing: float,
    names: Sequence[str],
    run: Circumstances,
) -> LateTimes:
    """Take the trusted stretch to infinite time, as `transport` does.

    A current whose integral has a limit has a plateau, and a Drude weight of 0. One whose
    correlation has a limit has a Drude weight, if the chain conserves something to carry it.
    """
    if trusted_time < 3 * smoothing * (1 - 1e-9):
        nothing = combine(lambda c: np.nan * c[0], correlation)
        unknown = Level(nothing, nothing.value)
        reason = (
            f"it takes a trusted time of {3 * smoothing:.3g}, and this run has {trusted_time:g}"
        )
        return LateTimes(unknown, unknown, _no_plateau([reason]))
    step = 1.0 if run.in_cycles else float(np.diff(times).max()) / 2
    even = step * np.arange(int(trusted_time / step + 1e-9) + 1)
    ends = trusted_time * 2.0 ** (np.arange(-_OCTAVES * PER_OCTAVE, 1) / PER_OCTAVE)
    ends = np.maximum(ends, 2 * step)
    weights = window_weights(even, ends)
    weights[:, 0] /= 2
    series = combine(lambda c: running_integral(times, c, run.in_cycles)(even, 1), correlation)
    integrals = combine(lambda c: step * np.tensordot(weights, c, 1), series)
    late_means = combine(lambda c: running_integrals(c, step, ends).late_mean, series)
    _, by_kernel, _ = running_integrals(series.value, step, ends)
    by_kernel += (integrals.value - integrals.value.swapaxes(1, 2)) / 2

    plateau = _limits(_with_lost_tail(integrals, ends, run), by_kernel)
    drude = _limits(late_means, None)
    errors = np.hypot(drude.doubt, np.nan_to_num(Quantity(drude.mean, MATRIX).uncertainty))
    decays = np.isfinite(plateau.mean.value.diagonal())
    lasts = ~decays & (drude.mean.value > _SIGMAS * errors).diagonal()
    reasons = [
        f"the integral for {name} still changes by {_change(integrals.value[:, i, i]):.0%} from "
        f"time {trusted_time / 2:.3g} to {trusted_time:.3g}"
        for i, name in enumerate(names)
    ]
    if lasts.any() and run.has_further_charges() is False:
        lasts[:] = False
    if run.bond and decays.any() and run.has_further_charges():
        for i in np.flatnonzero(decays & (plateau.mean.value != 0).diagonal()).tolist():
            decays[i], reasons[i] = False, _INTEGRABLE.format(names[i])
    for i in np.flatnonzero(lasts).tolist():
        reasons[i] += f", as it has a Drude weight of {drude.mean.value[i, i]:.3g}"
    settled = np.isfinite(plateau.mean.value) & np.outer(decays, decays)
    drude = drude.where(np.outer(lasts, lasts), np.where(decays | decays[:, None], 0, np.nan))
    reasons = [reason for reason, own in zip(reasons, decays, strict=True) if not own]
    reasons = reasons or ["a cross term still changes"] * (not settled.all())
    finding = (
        _no_plateau(reasons) if reasons else f"The integral levels off by time {ends[-1]:.3g}."
    )
    if reasons and decays.any():
        level_ones = " and ".join(name for name, own in zip(names, decays, strict=True) if own)
        finding = (
            f"There is a plateau for {level_ones}, but the coefficients that need the rest are not "
            f"reported: {'; '.join(reasons)}."
        )
    return LateTimes(plateau.where(settled), drude, finding, not reasons)


def _limits(curves: Estimate, by_kernel: Array | None) -> Level:
    """Of curves over (window, charge, force). Each keeps the errors of the window that gave it."""
    errors = np.nan_to_num(Quantity(curves, ("window", *MATRIX)).uncertainty)
    errors, scales = np.maximum.accumulate(errors), np.array(list(map(_scales, curves.value)))
    windows, (tails, doubts) = np.zeros(errors.shape[1:], int), np.nan * errors[:2]
    for entry in np.ndindex(*windows.shape):
        own = (slice(None), *entry)
        values = curves.value[own]
        other = None if by_kernel is None else Curve(by_kernel[own], errors[own], by_kernel[own])
        scale = np.maximum(scales[own], np.abs(values))
        if limit := in_time(Curve(values, errors[own], values), scale, other, _MOST_LEFT):
            windows[entry], doubts[entry] = limit.window, limit.time_error
            tails[entry] = limit.value - values[limit.window]
    read = combine(lambda c: np.take_along_axis(c, windows[None], 0)[0] + tails, curves)
    return Level(read, doubts)


def _change(integral: Array) -> float:
    late = integral[-1 - PER_OCTAVE :]
    return float(np.ptp(late) / max(np.abs(late).max(), 1e-300))


def _with_lost_tail(integrals: Estimate, ends: Array, run: Circumstances) -> Estimate:
    """Truncation damps the slow tail in both runs alike, so their gap is only a part of it."""
    if "truncation" not in integrals.shifts:
        return integrals
    gap = BOUND / EVOLVED_SHARE * integrals.shifts["truncation"]
    widened = integrals._replace(shifts={**integrals.shifts, "truncation": gap})
    diagonal = np.einsum("waa->aw", integrals.value)
    own = [slowness(ends, each, each[-1], SHORTEST_WINDOW * run.step) for each in diagonal]
    return with_bond_bias(widened, run.bond, _scales(np.diag(own)))


def _no_plateau(reasons: Sequence[str]) -> str:
    return f"There is no plateau, so no coefficient is reported: {'; '.join(reasons)}."
