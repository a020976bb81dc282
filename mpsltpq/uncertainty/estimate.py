"""A value with all that carries its errors, the averages that give one, and the errors' sizes."""

import math
from collections.abc import Callable, Mapping, Sequence
from types import MappingProxyType
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy.ndimage import correlate1d
from scipy.special import ndtr, softmax, stdtrit

from ..arrays import Array
from .constants import ENVELOPE, RESOLVED

# "input" is the noise in a table or a coefficient that an analysis was given. "other" is a study's
# own approximation, such as a finite difference. "window" is what local weights may leave out,
# "jumps" is what trajectories too rare to be drawn may do, and "transient" is
# how far a steady state may still be from steady.
PARTS = (
    *("window", "jumps", "truncation", "trotter", "couplings"),
    *("ring", "transient", "input", "other"),
)
_OF_SAMPLING = ("window", "jumps")
# A signal shows well once its peak stands this many error bars high.
_WELL_SHOWN = 5
# A mean square below this share of the noise's cannot be told from none.
_RESOLUTION = 0.25


class Estimate(NamedTuple):
    """A value from all samples, and its `replicas`, each of which leaves out one sample.

    `shifts` holds, for each kind of systematic error, a change of the value that is about as large
    as that error. A kind that is left out is absent, and NaN is unknown. `effective_samples` is the
    effective number of samples, and infinite if there is no noise. Any function of estimates from
    the same samples gets all of these through `combine`.
    """

    value: Array
    replicas: Array
    shifts: Mapping[str, Array] = MappingProxyType({})
    effective_samples: float = math.inf

    def shifted(self, shifts: Mapping[str, ArrayLike]) -> "Estimate":
        """With these added to its own."""
        total = dict(self.shifts)
        for part, shift in shifts.items():
            total[part] = total.get(part, np.zeros(np.shape(self.value))) + shift
        return self._replace(shifts=total)

    def without(self, part: str) -> "Estimate":
        """With one kind of systematic error left out."""
        return self._replace(shifts={p: s for p, s in self.shifts.items() if p != part})

    @property
    def error(self) -> Array:
        """The jackknife standard error. A single sample has none, and an exact value has 0."""
        count = len(self.replicas)
        if count < 2:
            return np.full(
                np.shape(self.value), 0.0 if self.effective_samples == math.inf else np.nan
            )
        return np.sqrt((count - 1) * np.var(self.replicas, axis=0))

    @property
    def unbiased(self) -> Array:
        """The value without the bias of order 1/samples that a nonlinear function gives it."""
        return self.value - (len(self.replicas) - 1) * (self.replicas.mean(axis=0) - self.value)


def debiased(estimate: Estimate) -> Estimate:
    """With its `unbiased` value. The replicas move along, so that the bias is not taken twice."""
    value = estimate.unbiased
    replicas = estimate.replicas + (value - estimate.replicas.mean(axis=0))
    return estimate._replace(value=value, replicas=replicas)


def noise_free(value: Array) -> Estimate:
    """A value that leaving out a sample cannot change."""
    return Estimate(value, value[None])


def combine(function: Callable[..., Array], *estimates: Estimate) -> Estimate:
    """An estimate that is free of noise serves every replica of the others."""
    value, count = function(*(e.value for e in estimates)), max(len(e.replicas) for e in estimates)
    replicas = [np.broadcast_to(e.replicas, (count, *np.shape(e.value))) for e in estimates]
    shifts = {}
    for part in dict.fromkeys(part for e in estimates for part in e.shifts):
        moved = [e.value + e.shifts.get(part, 0) for e in estimates]
        lost = (np.isnan(m) & np.isfinite(e.value) for m, e in zip(moved, estimates, strict=True))
        with np.errstate(invalid="ignore"):
            shifts[part] = np.nan * value if any(map(np.any, lost)) else function(*moved) - value
    mapped = np.array([function(*values) for values in zip(*replicas, strict=True)])
    return Estimate(value, mapped, shifts, min(e.effective_samples for e in estimates))


def stacked(estimates: Sequence[Estimate], axis: int = 0) -> Estimate:
    parts = dict.fromkeys(part for e in estimates for part in e.shifts)
    return Estimate(
        np.stack([e.value for e in estimates], axis),
        np.stack([e.replicas for e in estimates], axis + 1),
        {p: np.stack([e.shifts.get(p, 0 * e.value) for e in estimates], axis) for p in parts},
        min(e.effective_samples for e in estimates),
    )


def weighted_mean(values: Array, log_weights: Array) -> Estimate:
    """Estimate a local Gibbs average from samples along the first axis.

    Each sample counts by its squared norm. A random MPS is not a typical state, so the plain mean
    has a bias that more samples do not cure. The weights may differ along the further axes.
    """
    logs = np.expand_dims(log_weights, tuple(range(log_weights.ndim, values.ndim)))
    weights = softmax(logs, axis=0)
    mean = np.asarray(np.sum(weights * values, axis=0))
    if len(weights) == 1:
        return Estimate(mean, mean[None], effective_samples=1)
    # One sample may carry all of the weight, to rounding. Its replica needs a sum of its own.
    heaviest = np.zeros(logs.shape, bool)
    np.put_along_axis(heaviest, np.argmax(logs, axis=0)[None], True, axis=0)
    without = np.sum(softmax(np.where(heaviest, -np.inf, logs), axis=0) * values, axis=0)
    odds = np.divide(weights, 1 - weights, out=np.zeros_like(weights), where=weights < 1)
    replicas = np.where(heaviest, without, mean + odds * (mean - values))
    return Estimate(mean, replicas, effective_samples=effective_samples(log_weights))


def log_mean(logs: Array) -> Estimate:
    """The log of the mean of exp(logs) along the first axis: log Z, if they are the log weights.

    The logs may be complex.
    """
    count = len(logs)
    value = np.asarray(_log_sum(logs) - np.log(count))
    if count == 1:
        return Estimate(value, value[None], effective_samples=1)
    # Only the largest term can be all of the sum, to rounding.
    largest = np.argmax(logs.real, axis=0)[None]
    shares = np.exp(logs - value) / count
    np.put_along_axis(shares, largest, 0, axis=0)
    sums = value + np.log(count) + np.log1p(-shares)
    others = logs.copy()
    np.put_along_axis(others, largest, -np.inf, axis=0)
    np.put_along_axis(sums, largest, _log_sum(others), axis=0)
    return Estimate(value, sums - np.log(count - 1), effective_samples=effective_samples(logs.real))


def _log_sum(logs: Array) -> Array:
    largest = logs.real.max(axis=0)
    return largest + np.log(np.exp(logs - largest).sum(axis=0))


def effective_samples(log_weights: Array) -> float:
    """(Σw)² / Σw²: how many equally weighted samples these are worth, where that is least."""
    return float(np.min(1 / np.sum(softmax(log_weights, axis=0) ** 2, axis=0)))


def at_least(shift: Array, floor: Array) -> Array:
    """A shift of the same sign or phase, and no smaller than this."""
    size = np.abs(shift)
    phases = np.divide(shift, size, out=np.ones_like(shift), where=size > 0)
    return phases * np.maximum(size, floor)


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


def sampling(estimate: Estimate, dims: Sequence[str]) -> Array:
    """The standard error, widened for the number of samples.

    From a few samples, one site's error bar may be far too small by chance. So what the widening
    adds goes by the bars round it.
    """
    error, excess = estimate.error, widening(estimate.effective_samples) ** 2 - 1
    return np.sqrt(error**2 + excess * envelope(error, dims) ** 2 * (error != 0))


def widening(effective_samples: float) -> float:
    """Student's factor: twice an error bar from so few samples then covers 95%, as it should."""
    return (
        float(stdtrit(max(effective_samples - 1, 1), ndtr(2)) / 2)
        if np.isfinite(effective_samples)
        else 1.0
    )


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
