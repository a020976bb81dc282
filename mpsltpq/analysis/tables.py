"""An equation of state, checked against a run and made into a smooth table for it."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import xarray as xr
from scipy.interpolate import PchipInterpolator, make_interp_spline

from ..arrays import Array
from ..errors import InputError
from ..model.conserved import Conserved
from ..model.periodic import repeating_ring
from ..model.system import System
from ..records.attributes import dims_of, in_label_order, require_result, system_of_result
from ..records.settings import first_difference
from ..records.spec import as_json
from ..uncertainty.estimate import widening
from ..uncertainty.variables import effective_samples_of, shift_name, shifts_of
from .coarse_grain import smeared
from .inputs import beyond_limit, first_fields, usable

_NEWTON_STEPS = 40
# A charge that has no axis in the table must stay put, within this many error bars.
_SIGMAS = 6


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


class Tabulated(NamedTuple):
    """`rows` are the places, among the chain's densities, of those that the table follows."""

    table: EnergyTable | ChargeTable
    rows: list[int]
    # The table as each kind of error may have moved it, or None where that is unknown.
    shifted: dict[str, EnergyTable | ChargeTable | None]


def table_for(eos: xr.Dataset, run: xr.Dataset, system: System) -> Tabulated:
    """The table is smeared as the run was."""
    if is_infinite := getattr(eos, "attrs", {}).get("study") == "thermodynamics":
        eos = _on_sites(eos, system)
    conserved, eos = system.conserved, in_label_order(eos)
    held = dims_of(eos, "site_energy")
    rows = [i for i, name in enumerate(conserved.field_names) if name in held or i == 0]
    axes = [conserved.field_names[i] for i in rows]
    if by_mu := [name for name in conserved.charges if f"{name}_mu" in held]:
        raise InputError(f"eos must be tabulated in βμ. Give {by_mu[0]!r} in beta_potentials.")
    order = tuple(dim for dim in held if dim in axes[1:])
    require_result("eos", eos, "equation_of_state", site_energy=("beta", *order, "site"))
    owner = system if is_infinite else system_of_result(eos)
    period = _shared_period(system, owner)
    if not np.array_equal(eos["site"], np.arange(owner.sites)):
        raise InputError("eos must have all of its sites. Give it whole.")
    # Only the densities are needed, and their uncertainty is carried on however large it is.
    sound = eos["truncation_error"].copy(data=~beyond_limit(eos))
    eos = eos.isel(beta=sound.values.reshape(eos.sizes["beta"], -1).all(axis=1))
    for axis in axes:
        if eos.sizes[axis] < 3:
            raise InputError(
                f"eos must have at least 3 trusted values of {axis}, not {eos.sizes[axis]}."
            )
        eos = eos.sortby(axis, ascending=axis == "beta")  # a charge's field is −βμ

    def tabulated(kind: Callable[[str], xr.DataArray]) -> Array:
        """Over (each axis, charge, site)."""
        by_charge = []
        for name in conserved.names:
            values = kind(name if period == 1 else f"site_{name}").transpose(*axes, ...).values
            values = values.reshape(*values.shape[: len(axes)], -1, period).mean(axis=-2)
            values = np.tile(values, system.sites // period)
            by_charge.append(smeared(values, run.attrs.get("smearing_width", 0), system.cyclic))
        return np.stack(by_charge, axis=-2)

    values, errors = tabulated(lambda name: eos[name]), tabulated(lambda name: eos[f"{name}_error"])
    for row in set(range(len(conserved.names))) - set(rows):
        _require_idle(run, conserved, row, values[..., row, :], errors[..., row, :])
    grids = [eos["beta"].values, *(-eos[axis].values for axis in axes[1:])]
    own_errors = errors[..., rows, :]

    def table(shift: Array | float) -> EnergyTable | ChargeTable:
        moved = (values + shift)[..., rows, :]
        if len(rows) == 1:
            return EnergyTable(grids[0], moved, own_errors, first_fields(run, conserved)[0])
        return ChargeTable(grids, moved, own_errors)

    shifts = {"input": widening(effective_samples_of(eos)) * errors} if errors.any() else {}
    for part in shifts_of(eos, "energy"):
        shifts[part] = tabulated(lambda n, p=part: eos.get(shift_name(n, p), np.nan * eos[n]))  # type: ignore[misc]
    shifted = {part: table(s) if np.isfinite(s).all() else None for part, s in shifts.items()}
    # A spline of higher order shows the error of interpolating.
    finer = ChargeTable(grids, values[..., rows, :], own_errors, degree=3 if len(rows) == 1 else 4)
    shifted.setdefault("other", finer)
    return Tabulated(table(0), rows, shifted)


def _on_sites(table: xr.Dataset, system: System) -> xr.Dataset:
    """A result of `thermodynamics`, as `equation_of_state` would give it for this ring."""
    require_result("eos", table, "thermodynamics", beta=("temperature",))
    if table["field"].ndim or table["field"]:
        raise InputError("eos must be for no field. Give a field as a term of the chain instead.")
    if not system.cyclic:
        raise InputError(
            "The ends of an open chain differ from the infinite chain of thermodynamics. Give eos "
            "as a result of equation_of_state, or run a ring."
        )
    own, other = (repeating_ring(each) for each in (system, system_of_result(table)))
    settings = (as_json(each.ring.settings()) for each in (own, other))
    if own.first != other.first or first_difference(*settings):
        raise InputError(f"eos is for {system_of_result(table)!r}, but the run is for {system!r}.")
    table = table.swap_dims(temperature="beta")
    if "site" not in table.dims:
        table = table.assign(site_energy=table["energy"].expand_dims("site"))
    sites = np.arange(system.sites)
    return table.isel(site=sites % table.sizes["site"]).assign_coords(site=sites)


def _require_idle(
    run: xr.Dataset, conserved: Conserved, row: int, values: Array, errors: Array
) -> None:
    """A charge can be left out where a symmetry pins it, in the table and in the run."""
    name, points = conserved.names[row], tuple(range(values.ndim - 1))
    slack = run.attrs["allowed_error"] * conserved.sizes[row] / conserved.sizes[0]
    slack += _SIGMAS * np.nan_to_num(errors).max()
    level, trusted = values.mean(axis=points), usable(run)
    noise = np.nan_to_num(run[f"{name}_error"].values, nan=np.inf).max()
    moved = np.abs(run[name].values[trusted] - level).max(initial=0) > slack + _SIGMAS * noise
    beta, given = first_fields(run, conserved)[[0, row]]
    proportional = np.linalg.matrix_rank(np.array([given, beta])) < 2
    if moved or np.abs(values - level).max() > slack or (given.any() and not proportional):
        raise InputError(
            f"The density of {name!r} varies, so eos must be tabulated over it too. Give "
            f"equation_of_state beta_potentials={{{name!r}: [...]}}, reaching past the run's."
        )


def _shared_period(system: System, tabulated: System) -> int:
    """The sites after which the table repeats. Refuses a table of another chain."""
    period, both = system.sites, [system, tabulated]
    if system.cyclic and tabulated.cyclic and system.period == tabulated.period:
        period = system.period
        both = [each.repeated(min(system.sites, tabulated.sites)) for each in both]
    if first_difference(*(as_json(each.settings()) for each in both)):
        raise InputError(
            f"eos is for {tabulated!r}, but the run is for {system!r}. Only a ring whose couplings "
            "repeat can use the table of another length."
        )
    return period
