"""Norm-weighted averages of lTPQ samples, with jackknife errors."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import softmax

from ..arrays import Array


class Estimate(NamedTuple):
    """A value from all samples, and its `replicas`, each of which leaves out one sample.

    Any function of estimates from the same samples gets its error through `combine`.
    """

    value: Array
    replicas: Array

    @property
    def error(self) -> Array:
        """The jackknife standard error. NaN for a single sample."""
        count = len(self.replicas)
        if count < 2:
            return np.full(np.shape(self.value), np.nan)
        return np.sqrt((count - 1) * np.var(self.replicas, axis=0))

    @property
    def unbiased(self) -> Array:
        """The value without the bias of order 1/samples that a nonlinear function gives it."""
        return self.value - (len(self.replicas) - 1) * (self.replicas.mean(axis=0) - self.value)


def noise_free(value: Array) -> Estimate:
    """A value that leaving out a sample cannot change."""
    return Estimate(value, value[None])


def combine(function: Callable[..., Array], *estimates: Estimate) -> Estimate:
    replicas = zip(*(estimate.replicas for estimate in estimates), strict=True)
    return Estimate(
        function(*(estimate.value for estimate in estimates)),
        np.array([function(*values) for values in replicas]),
    )


def stacked(estimates: Sequence[Estimate], axis: int = 0) -> Estimate:
    values, replicas = zip(*estimates, strict=True)
    return Estimate(np.stack(values, axis), np.stack(replicas, axis + 1))


def weighted_mean(values: Array, log_weights: Array) -> Estimate:
    """Estimate a local Gibbs average from samples along the first axis.

    Each sample counts by its squared norm. A random MPS is not a typical state, so the plain mean
    has a bias that more samples do not cure.
    """
    weights = softmax(log_weights)
    mean = np.tensordot(weights, values, axes=1)
    if len(weights) == 1:
        return noise_free(mean)
    # One sample may carry all of the weight, to rounding. Its replica needs a sum of its own.
    heaviest = int(np.argmax(weights))
    odds = np.divide(weights, 1 - weights, out=np.zeros_like(weights), where=weights < 1)
    replicas = mean + (odds * (mean - values).T).T
    others = np.arange(len(weights)) != heaviest
    replicas[heaviest] = np.tensordot(softmax(log_weights[others]), values[others], axes=1)
    return Estimate(mean, replicas)


def log_mean(logs: Array) -> Estimate:
    """The log of the mean of exp(logs) along the first axis: log Z, if they are the log weights.

    The logs may be complex.
    """
    count = len(logs)
    value = np.asarray(_log_sum(logs) - np.log(count))
    if count == 1:
        return noise_free(value)
    # Only the largest term can be all of the sum, to rounding.
    largest = np.argmax(logs.real, axis=0)[None]
    shares = np.exp(logs - value) / count
    np.put_along_axis(shares, largest, 0, axis=0)
    sums = value + np.log(count) + np.log1p(-shares)
    others = logs.copy()
    np.put_along_axis(others, largest, -np.inf, axis=0)
    np.put_along_axis(sums, largest, _log_sum(others), axis=0)
    return Estimate(value, sums - np.log(count - 1))


def _log_sum(logs: Array) -> Array:
    largest = logs.real.max(axis=0)
    return largest + np.log(np.exp(logs - largest).sum(axis=0))


def effective_samples(log_weights: Array) -> float:
    """(Σw)² / Σw²: how many equally weighted samples these are worth."""
    return float(1 / np.sum(softmax(log_weights) ** 2))
