"""Smearing in space and averaging in time."""

from __future__ import annotations

from typing import Any

import numpy as np
import xarray as xr
from scipy.interpolate import CubicSpline

from ..arrays import Array
from ..checks import positive_number
from ..errors import InputError
from ..estimates.variables import estimate_of, is_sampled, with_error
from ..records.declaration import Declaration
from ..records.reading import settings_of
from ..records.text import relaxation_summary
from ..records.writing import derived_attributes
from .inputs import PROFILE, system_of_run
from .smearing import smeared, width_for

_PREFIXES = ("", "sample_", "twin_sample_", "equilibrium_")
_UNCHANGED = ("log_z", "log_z_error", "sample_log_z", "twin_sample_log_z", "equilibrium_log_z")


@Declaration(main="energy", summary=relaxation_summary, plot="relaxation")
def coarse_grain(
    run: xr.Dataset,
    *,
    width: float | None = None,
    concentration: float | None = None,
    duration: float | None = None,
) -> xr.Dataset:
    """Smear densities and currents over a fluid cell, and average them forwards in time.

    The results still obey continuity, and their errors are found afresh from the samples.

    Args:
        run: A result of `relax`.
        width: The size of the fluid cell in sites. The kernel has the variance of a flat cell
            that wide.
        concentration: The paper's 1/σ², in place of `width`. Its 5 is a width of 4.9 at N = 20.
        duration: Average over the times from t to t + duration. Later times drop out.
    """
    system = system_of_run(run)
    if "smearing_width" in run.attrs:
        raise InputError("run is coarse-grained already. Start again from the result of relax.")
    if width is not None and concentration is not None:
        raise InputError("Give width or concentration, not both.")
    if width is None and concentration is None and duration is None:
        raise InputError("Give a width in sites, a duration, or both.")
    if concentration is not None:
        width = width_for(positive_number("concentration", concentration), system.sites)
    cell = 0.0 if width is None else positive_number("width", width)
    span = 0.0 if duration is None else positive_number("duration", duration)
    times = run["time"].values
    kept = _averaged_times(times, span)

    variables: dict[str, Any] = {name: run[name] for name in _UNCHANGED if name in run}
    currents = system.conserved.current_names
    wanted = [*system.conserved.names, *currents, *settings_of(run).get("observables", ())]
    quantities = [name for name in wanted if name in run]
    for quantity in quantities:
        for name in (prefix + quantity for prefix in _PREFIXES if prefix + quantity in run):
            values = smeared(run[name].values, cell, system.cyclic, quantity in currents)
            if span and "time" in run[name].dims:
                integral = CubicSpline(times, values, axis=-2).antiderivative()
                values = (integral(kept + span) - integral(kept)) / span
            variables[name] = (run[name].dims, values)
    # An average is as trusted as the last time that goes into it.
    ends = np.searchsorted(times, (kept + span) * (1 - 1e-12))
    variables |= {
        name: ("time", run[name].values[ends]) for name in ("truncation_error", "trusted")
    }
    attrs = derived_attributes("coarse_grain", run, width=cell or None, duration=span or None)
    coords = {name: run[name] for name in run.coords if name != "time"} | {"time": kept}
    result = xr.Dataset(variables, coords, attrs | {"smearing_width": cell, "averaging_time": span})
    for name in quantities:
        result = result.assign(
            with_error(name, PROFILE, estimate_of(result, name), is_sampled(run))
        )
    return result


def _averaged_times(times: Array, span: float) -> Array:
    kept = times[times + span <= times[-1] * (1 + 1e-12)]
    if not kept.size:
        raise InputError(f"duration is {span:g}, but the run lasts only {np.ptp(times):g}.")
    if span and (longest := np.diff(times).max()) > span / 2:
        raise InputError(
            f"The run's times are up to {longest:g} apart, too far for an average over {span:g}. "
            "Measure at least twice in each duration."
        )
    return kept
