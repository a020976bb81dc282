"""Norm-weighted averages of lTPQ samples, with jackknife errors."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.special import logsumexp, softmax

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


def combine(function: Callable[..., Array], *estimates: Estimate) -> Estimate:
    replicas = zip(*(estimate.replicas for estimate in estimates), strict=True)
    return Estimate(
        function(*(estimate.value for estimate in estimates)),
        np.array([function(*values) for values in replicas]),
    )


def weighted_mean(values: Array, log_weights: Array) -> Estimate:
    """Estimate a local Gibbs average from samples along the first axis.

    Each sample counts by its squared norm. A random MPS is not a typical state, so the plain mean
    has a bias that more samples do not cure.
    """
    weights = softmax(log_weights)
    mean = np.tensordot(weights, values, axes=1)
    if len(weights) == 1:
        return Estimate(mean, mean[None])
    # One sample may carry all of the weight, to rounding. Its replica needs a sum of its own.
    heaviest = int(np.argmax(weights))
    odds = np.divide(weights, 1 - weights, out=np.zeros_like(weights), where=weights < 1)
    replicas = mean + (odds * (mean - values).T).T
    others = np.arange(len(weights)) != heaviest
    replicas[heaviest] = np.tensordot(softmax(log_weights[others]), values[others], axes=1)
    return Estimate(mean, replicas)


def log_mean_weight(log_weights: Array) -> Estimate:
    """Estimate log Z, as the log of the mean squared norm."""
    count = len(log_weights)
    value = np.asarray(logsumexp(log_weights) - np.log(count))
    if count == 1:
        return Estimate(value, value[None])
    before = np.logaddexp.accumulate(np.r_[-np.inf, log_weights[:-1]])
    after = np.logaddexp.accumulate(np.r_[-np.inf, log_weights[:0:-1]])[::-1]
    return Estimate(value, np.logaddexp(before, after) - np.log(count - 1))


def effective_samples(log_weights: Array) -> float:
    """(Σw)² / Σw²: how many equally weighted samples these are worth."""
    return float(1 / np.sum(softmax(log_weights) ** 2))
