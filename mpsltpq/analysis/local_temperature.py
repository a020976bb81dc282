"""From local densities to local temperatures and potentials."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
import xarray as xr
from scipy.ndimage import correlate1d

from ..arrays import PROFILE, Array
from ..checks import flag
from ..equilibrium.gibbs import LocalGibbs, rounded_target
from ..equilibrium.matching import Matcher, matched_fields, matches, temperature_of
from ..errors import InputError, warn_inaccurate
from ..model.system import System
from ..records.attributes import derived_attributes
from ..records.declaration import Declaration
from ..records.netcdf import loaded
from ..records.text import extremes, text_table
from ..uncertainty.constants import RESOLVED, TRUSTED_SHARE
from ..uncertainty.estimate import Estimate, combine, stacked
from ..uncertainty.flags import flagged
from ..uncertainty.trust import Quantity, variables_of
from ..uncertainty.variables import estimate_of, signal_attribute
from .coarse_grain import smeared
from .inputs import checked_run, first_fields, require_one_chain, withheld_again
from .tables import Tabulated, field_change, table_for


def _summary(run: xr.Dataset) -> Iterator[str]:
    yield from text_table(run, "time", extremes(run, "temperature"))


@Declaration(main="temperature", summary=_summary, plot="local_temperature")
def local_temperature(
    run: xr.Dataset, eos: xr.Dataset | None = None, *, exact: bool = False
) -> xr.Dataset:
    """Add `local_beta` and `temperature` over (time, site) to a run, with their uncertainties.

    Each charge that is matched gets its βμ too, as in `local_spin_beta_mu`.

    Args:
        run: A result of `relax` or `coarse_grain`.
        eos: A result of `equation_of_state` for the same system, tabulated over the βμ of each
            charge that varies. Each site's own equilibrium densities are inverted. Densities
            outside the table give NaN and a warning. A ring can take one of `thermodynamics` too.
        exact: In place of `eos`, find the profiles whose local Gibbs state has the measured
            densities. This is slower, and right however steep they are.
    """
    eos = loaded(eos)
    run, system = checked_run(run)
    require_one_chain(run)
    if flag("exact", exact) == (eos is not None):
        raise InputError("Give either eos, a result of equation_of_state, or exact=True.")
    conserved = system.conserved
    densities = stacked([estimate_of(run, name) for name in conserved.names], axis=1)
    if eos is None:
        rows = list(range(len(conserved.names)))
        fields, table_error = _matched(run, system, densities), np.zeros(())
    else:
        tabulated = table_for(eos, run, system)
        rows, (fields, table_error) = tabulated.rows, _from_table(tabulated, system, densities)
        fields = fields.shifted({"other": _from_neighbours(tabulated, system, run, fields.value)})
    errors, found = np.hypot(fields.error, table_error), {}
    for place, row in enumerate(rows):
        sign = -1 if row else 1
        field = combine(lambda f, place=place, sign=sign: sign * f[:, place] + 0, fields)
        own = Quantity(field, PROFILE, error=errors[:, place], has_replicas=not row)
        found[f"local_{conserved.field_names[row]}"] = own
    beta = found["local_beta"].estimate
    with np.errstate(divide="ignore", invalid="ignore"):
        error = errors[:, 0] / beta.value**2
        variables = variables_of(
            found | {"temperature": Quantity(temperature_of(beta), PROFILE, error=error)}
        )
    attrs = derived_attributes("local_temperature", run, eos=eos, exact=exact)
    result = withheld_again(run.assign(variables).assign_attrs(attrs))
    return flagged(result, [*found, "temperature"])


def _from_table(
    tabulated: Tabulated, system: System, densities: Estimate
) -> tuple[Estimate, Array]:
    table, rows, shifted = tabulated
    densities = combine(lambda c: c[:, rows], densities)
    fields = table.fields(densities.value)
    # A site whose h(n) is a constant has no temperature, and that needs no warning.
    if (missing := np.isnan(fields[:, 0]) & system.conserved.active[0]).any():
        warn_inaccurate(
            f"{missing.sum()} of {missing.size} energies have no temperature, and give NaN. The "
            f"first is on site {np.argwhere(missing)[0, 1]}. They lie outside the table, or where "
            "it does not fall with β. Widen the table, or make it and the run less noisy."
        )
    slopes, errors = table.slopes(fields), table.errors(fields)
    estimate = combine(lambda c: fields + field_change(slopes, c - densities.value), densities)
    shifts = [field_change(slopes, errors * one[:, None]) for one in np.eye(len(rows))]
    own = table.densities(fields)
    moved = {
        part: np.nan if other is None else field_change(slopes, own - other.densities(fields))
        for part, other in shifted.items()
    }
    return estimate._replace(value=fields).shifted(moved), np.linalg.norm(shifts, axis=0)


def _from_neighbours(tabulated: Tabulated, system: System, run: xr.Dataset, fields: Array) -> Array:
    """The error of a table, which takes each site's neighbours to have its own fields.

    It goes as the curvature of the profile. The factor is what the table gets wrong of the local
    Gibbs state that has the most curved of these profiles.
    """
    table, rows, _ = tabulated
    conserved, everywhere = system.conserved, np.arange(system.sites)
    usable, known = np.isfinite(fields), first_fields(run, system.conserved)
    filled = np.broadcast_to(known[rows], fields.shape).copy()
    for place in zip(*np.nonzero(usable.any(axis=-1)), strict=True):
        own = usable[place]
        filled[place] = np.interp(everywhere, everywhere[own], fields[place][own])
    mode, sizes = "wrap" if system.cyclic else "nearest", conserved.sizes[rows, None]
    each = correlate1d(filled * sizes, [1, -2, 1], mode=mode)
    # It keeps its sign, or the error would cancel from a gradient.
    curvature = np.take_along_axis(each, np.abs(each).argmax(axis=1, keepdims=True), axis=1)[:, 0]
    steepest = int(np.abs(curvature).max(axis=1).argmax())
    if not (largest := np.abs(curvature[steepest]).max()) > RESOLVED[1]:
        return np.zeros_like(fields)

    known[rows] = filled[steepest]
    target = rounded_target(conserved, TRUSTED_SHARE**2 * largest * conserved.energy.size)
    densities = LocalGibbs(system, known, target).first.profiles[0][rows]
    densities = smeared(densities, run.attrs.get("smearing_width", 0), system.cyclic)
    profile = smeared(filled[[steepest]], run.attrs.get("smearing_width", 0), system.cyclic)
    wrong = field_change(table.slopes(profile), densities - table.densities(profile))[0]
    shares = np.abs(wrong).max(axis=1, where=np.isfinite(wrong), initial=0) / largest
    return shares[:, None] * curvature[:, None]


def _matched(run: xr.Dataset, system: System, densities: Estimate) -> Estimate:
    if run.attrs.get("smearing_width") and not (system.cyclic and system.is_uniform):
        raise InputError(
            "Smearing mixes sites whose equilibrium energies differ, so exact matching would be "
            "wrong on this chain. Match the run before smearing it, or give eos."
        )
    conserved = system.conserved
    signals = np.array([[run.attrs.get(signal_attribute(name), 0)] for name in conserved.names])
    guess, allowed = first_fields(run, conserved), run.attrs["allowed_error"]
    matcher = Matcher(system, guess, allowed, conserved.as_energy(signals))
    densities = densities.shifted(matcher.errors)
    return matched_fields(matches(matcher, densities.value, None), densities, matcher.active)
