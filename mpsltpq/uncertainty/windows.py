"""Local weights: each site counts a sample by the part of its weight that arose nearby.

A sample's log weight is a sum of one term ℓ(m) for each site. Terms far from site n say nothing of
what is measured there and only add noise, so site n weighs a sample by exp Σ ℓ(m) over its window.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import fdtrc

from ..arrays import Array, Arrays
from .estimate import Estimate, combine, debiased, log_mean, weighted_mean

# The narrowest reach, at time 0, and the factor from one window to the next.
LEAST_REACH, _GROWTH = 4, 1.5
# The chance that noise alone widens a window, and the least mean square of a gap that does so, in
# units of its variance.
_FALSE_ALARM, _LEAST_EXCESS = 0.05, 2.0
# About this many neighbouring sites share their noise.
_CORRELATED_SITES = 3
# A wider window is taken anyway while it costs less than this share of the samples.
_SMALL_COST = 0.1


def log_weights(values: Arrays) -> Array:
    """Over (sample, ..., site) where the weights are local, and otherwise without the sites."""
    return values.get("site_log_z", values["log_z"])


def is_site_weight(name: str) -> bool:
    return name in ("site_log_z", "site_later_log_z")


@dataclass(frozen=True)
class Window:
    """The sites within `reach` of each site. All `logs` are as `log_weights` gives them."""

    sites: int
    cyclic: bool
    reach: int
    anchor: int | None = None  # a site whose window is joined to that of every other

    @property
    def width(self) -> int:
        return min(2 * self.reach + 1, self.sites)

    @property
    def is_whole(self) -> bool:
        return self.width == self.sites

    @property
    def doubled(self) -> "Window":
        return replace(self, reach=2 * self.reach)

    def summed(self, values: Array) -> Array:
        """Over each site's window, along the last axis."""
        if self.is_whole:
            return values.sum(axis=-1, keepdims=True)
        if self.anchor is None:
            return self._run(values, self.reach, self.reach)
        near = self._run(np.eye(1, self.sites, self.anchor), self.reach, self.reach)[0]
        shared = np.sum(values * near, axis=-1, keepdims=True)
        return shared + self._run(values * (1 - near), self.reach, self.reach)

    def mean(self, values: Array, logs: Array) -> Estimate:
        """The local Gibbs average of values over (sample, ..., site)."""
        if logs.ndim == 1:
            return weighted_mean(values, logs)
        spare = tuple(range(logs.ndim - 1, values.ndim - 1))
        return self.corrected(weighted_mean(values, np.expand_dims(self.summed(logs), spare)))

    def log_z(self, logs: Array) -> Estimate:
        """log ⟨w⟩ = Σ log ⟨exp ℓ(n)⟩, each mean weighted by a window of the sites before n."""
        if logs.ndim == 1 or self.is_whole:
            return log_mean(logs if logs.ndim == 1 else logs.sum(axis=-1))
        with_site = self._run(logs, 2 * self.reach, 0)
        means = log_mean(with_site), log_mean(with_site - logs)
        return debiased(combine(lambda a, b: np.sum(a - b), *means))

    def corrected(self, estimate: Estimate) -> Estimate:
        """A bias of order 1/samples is lost in one site's noise, but adds up along the chain."""
        return estimate if self.is_whole else debiased(estimate)

    def _run(self, values: Array, before: int, after: int) -> Array:
        padding = [(0, 0)] * (values.ndim - 1) + [(before + 1, after)]
        totals = np.pad(values, padding, "wrap" if self.cyclic else "constant").cumsum(axis=-1)
        return totals[..., -self.sites :] - totals[..., : self.sites]


def chosen_window(least: Window, estimator: Callable[[Window], Sequence[Estimate]]) -> Window:
    """The first window from `least` on that agrees with its double, or a wider one at little cost.

    `estimator` gives what is to be judged, with the sites last.
    """
    ladder = _ladder(least)
    for window in ladder:
        own = estimator(window)
        if window.is_whole or not _differ(own, estimator(window.doubled), window):
            break
    for wider in ladder:
        if not all(map(_costs_little, estimator(wider), own)):
            break
        window = wider
    return window


def _ladder(window: Window) -> Iterator[Window]:
    yield window
    while not window.is_whole:
        yield (window := replace(window, reach=math.ceil(_GROWTH * window.reach)))


def _costs_little(wide: Estimate, narrow: Estimate) -> bool:
    keeps = 1 - _SMALL_COST
    noisier = keeps * np.sum(wide.error**2) > np.sum(narrow.error**2)
    return wide.effective_samples >= keeps * narrow.effective_samples and not noisier


def _differ(narrow: Sequence[Estimate], wide: Sequence[Estimate], window: Window) -> bool:
    """A bias is mostly smooth and far below one site's noise, so gaps are pooled in blocks too."""
    chances = [
        _chance_of_gap(a, b, block).ravel()
        for a, b in zip(narrow, wide, strict=True)
        for block in (1, window.width, window.sites)
    ]
    return bool(np.concatenate(chances).min() < _FALSE_ALARM / sum(map(len, chances)))


def _chance_of_gap(narrow: Estimate, wide: Estimate, block: int) -> Array:
    """That noise alone parts two estimates this far, by an F test on their sums over blocks."""
    starts = np.arange(0, narrow.value.shape[-1], block)
    gap = combine(lambda a, b: np.add.reduceat(a - b, starts, axis=-1), narrow, wide)
    variances = gap.error**2
    with np.errstate(divide="ignore", invalid="ignore"):
        excess = np.sum(np.abs(gap.value) ** 2, axis=-1) / variances.sum(axis=-1)
        # Satterthwaite's count of the blocks that matter.
        blocks = variances.sum(axis=-1) ** 2 / np.sum(variances**2, axis=-1)
    blocks = np.maximum(blocks * min(1, block / _CORRELATED_SITES), 1)
    chance = fdtrc(blocks, blocks * (len(gap.replicas) - 1), excess)
    return np.where(excess > _LEAST_EXCESS, np.nan_to_num(chance, nan=1), 1)
