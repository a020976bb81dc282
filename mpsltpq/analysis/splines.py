"""The equation of state as a smooth function of the fields on each site."""

from collections.abc import Sequence

import numpy as np
from scipy.interpolate import PchipInterpolator, make_interp_spline

from ..arrays import Array

_NEWTON_STEPS = 40


class ChargeTable:
    """c(n; λ) by splines. `values` and `errors` are over (each axis of λ, charge, site).

    Fields and densities have (charge, site) as their last axes.
    """

    def __init__(
        self, axes: Sequence[Array], values: Array, errors: Array, degree: int = 3
    ) -> None:
        self._values, self._errors = values, errors
        self._splines = [
            make_interp_spline(axis, np.eye(len(axis)), _degree(degree, len(axis))) for axis in axes
        ]
        self._lowest, self._highest = (np.array([[axis[end]] for axis in axes]) for end in (0, -1))

    def covers(self, fields: Array) -> Array:
        return np.all((self._lowest <= fields) & (fields <= self._highest), axis=-2)

    def densities(self, fields: Array) -> Array:
        return self._at(self._values, fields)

    def errors(self, fields: Array) -> Array:
        return np.abs(self._at(self._errors, fields))

    def slopes(self, fields: Array) -> Array:
        """dc_a/dλ_b, over (site, a, b)."""
        columns = [self._at(self._values, fields, b) for b in range(len(self._splines))]
        return np.stack(columns, axis=-1).swapaxes(-2, -3)

    def fields(self, densities: Array) -> Array:
        """The inverse, by Newton's method. NaN for densities that the table does not reach."""
        width = self._highest - self._lowest
        fields = np.broadcast_to(self._lowest + width / 2, densities.shape)
        for _ in range(_NEWTON_STEPS):
            step = field_change(self.slopes(fields), densities - self.densities(fields)) / width
            settled = np.all(np.abs(step) < 1e-9, axis=-2, keepdims=True)
            if settled.all():
                break
            step = np.clip(np.nan_to_num(step), -0.25, 0.25) * width
            fields = np.clip(fields + step, self._lowest, self._highest)
        return np.where(settled, fields, np.nan)

    def _at(self, table: Array, fields: Array, derivative: int | None = None) -> Array:
        """Each site is read at its own fields, one profile at a time to bound the memory."""
        if fields.ndim > 2:
            return np.array([self._at(table, each, derivative) for each in fields])
        for axis, (spline, row) in enumerate(zip(self._splines, fields, strict=True)):
            table = np.einsum("ng,g...n->...n", spline(row, int(axis == derivative)), table)
        return table


def _degree(wanted: int, points: int) -> int:
    """Too few points for one degree above the cubic get one below, so that the two still differ."""
    return min(wanted, points - 1) if wanted <= 3 or points > 4 else points - 2


def field_change(slopes: Array, change: Array) -> Array:
    """δλ from δc over (charge, site). NaN on a site whose densities do not fix its fields."""
    scale = np.abs(np.diagonal(slopes, axis1=-2, axis2=-1)).prod(axis=-1)
    with np.errstate(invalid="ignore"):
        fixed = (np.abs(np.linalg.det(slopes)) > 1e-9 * scale)[..., None, None]
    inverse = np.linalg.inv(np.where(fixed, slopes, np.eye(slopes.shape[-1])))
    return np.einsum("...nab,...bn->...an", np.where(fixed, inverse, np.nan), change)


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
