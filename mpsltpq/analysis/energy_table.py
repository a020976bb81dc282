"""The equation of state as a monotone function of β on each site."""

import numpy as np
from scipy.interpolate import PchipInterpolator

from ..arrays import Array


class EnergyTable:
    """e(n; β), with the methods and the shapes of a `ChargeTable` that has no further charge.

    Each site keeps the stretch of the table round `beta` in which its energy falls with β.
    """

    def __init__(self, betas: Array, values: Array, errors: Array, beta: Array) -> None:
        self._betas, self._errors = betas, errors[:, 0]
        self.energy = PchipInterpolator(betas, values[:, 0])
        self._lowest, self._highest = self._falling_stretch(values[:, 0], beta)

    def _falling_stretch(self, energy: Array, beta: Array) -> tuple[Array, Array]:
        rises = np.diff(energy, axis=0) >= -1e-13 * np.abs(energy).max()
        interval, here = np.arange(len(rises))[:, None], self._interval(beta)
        first = np.where(rises & (interval <= here), interval + 1, 0).max(axis=0)
        last = np.where(rises & (interval >= here), interval, len(rises)).min(axis=0)
        return np.where(first < last, self._betas[first], np.nan), self._betas[last]

    def _interval(self, beta: Array) -> Array:
        return np.clip(np.searchsorted(self._betas, beta) - 1, 0, len(self._betas) - 2)

    def _cubic(self, beta: Array) -> tuple[Array, Array]:
        interval = self._interval(beta)
        return self.energy.c[:, interval, np.arange(beta.shape[-1])], beta - self._betas[interval]

    def covers(self, fields: Array) -> Array:
        return ((self._lowest <= fields) & (fields <= self._highest))[..., 0, :]

    def densities(self, fields: Array) -> Array:
        (a, b, c, d), x = self._cubic(fields)
        return ((a * x + b) * x + c) * x + d

    def errors(self, fields: Array) -> Array:
        return self._errors[self._interval(fields) + 1, np.arange(fields.shape[-1])]

    def slopes(self, fields: Array) -> Array:
        (a, b, c, _), x = self._cubic(fields[..., 0, :])
        return ((3 * a * x + 2 * b) * x + c)[..., None, None]

    def fields(self, densities: Array) -> Array:
        """The inverse, by bisection. NaN for an energy that the table does not reach."""
        low, high = (np.broadcast_to(end, densities.shape) for end in (self._lowest, self._highest))
        inside = (self.densities(high) <= densities) & (densities <= self.densities(low))
        for _ in range(52):
            middle = (low + high) / 2
            too_hot = self.densities(middle) > densities
            low, high = np.where(too_hot, middle, low), np.where(too_hot, high, middle)
        return np.where(inside, (low + high) / 2, np.nan)
