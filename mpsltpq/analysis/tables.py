"""A result of `equation_of_state`, checked against a run and made into a table for it."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import xarray as xr

from ..arrays import Array
from ..errors import InputError
from ..model.conserved import Conserved
from ..model.system import System
from ..records.attributes import as_json, dims_of, in_label_order, require_result, system_of_result
from ..records.comparison import first_difference
from ..uncertainty.sizes import widening
from ..uncertainty.variables import shift_name, shifts_of, worth_of
from .coarse_grain import smeared
from .inputs import first_fields, usable
from .splines import ChargeTable, EnergyTable

# A charge that has no axis in the table must stay put, within this many error bars.
_SIGMAS = 6


class Tabulated(NamedTuple):
    """`rows` are the places, among the chain's densities, of those that the table follows."""

    table: EnergyTable | ChargeTable
    rows: list[int]
    # The table as each kind of error may have moved it, or None where that is unknown.
    shifted: dict[str, EnergyTable | ChargeTable | None]


def table_for(eos: xr.Dataset, run: xr.Dataset, system: System) -> Tabulated:
    """The table is smeared as the run was."""
    conserved, eos = system.conserved, in_label_order(eos)
    held = dims_of(eos, "site_energy")
    rows = [i for i, name in enumerate(conserved.field_names) if name in held or i == 0]
    axes = [conserved.field_names[i] for i in rows]
    if by_mu := [name for name in conserved.charges if f"{name}_mu" in held]:
        raise InputError(f"eos must be tabulated in βμ. Give {by_mu[0]!r} in beta_potentials.")
    order = tuple(dim for dim in held if dim in axes[1:])
    require_result("eos", eos, "equation_of_state", site_energy=("beta", *order, "site"))
    period = _shared_period(system, system_of_result(eos))
    if not np.array_equal(eos["site"], np.arange(system_of_result(eos).sites)):
        raise InputError("eos must have all of its sites. Give it whole.")
    # Only the densities are needed, and their uncertainty is carried on however large it is.
    sound = ~(eos["truncation_error"] > eos.attrs["allowed_error"])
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

    shifts = {"input": widening(worth_of(eos)) * errors} if errors.any() else {}
    for part in shifts_of(eos, "energy"):
        shifts[part] = tabulated(lambda n, p=part: eos.get(shift_name(n, p), np.nan * eos[n]))  # type: ignore[misc]
    shifted = {part: table(s) if np.isfinite(s).all() else None for part, s in shifts.items()}
    # A spline of higher order shows the error of interpolating.
    finer = ChargeTable(grids, values[..., rows, :], own_errors, degree=3 if len(rows) == 1 else 4)
    shifted.setdefault("other", finer)
    return Tabulated(table(0), rows, shifted)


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
