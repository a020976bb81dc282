"""Smearing in space and averaging in time."""

from __future__ import annotations

from typing import Any

import numpy as np
import xarray as xr
from scipy.interpolate import CubicSpline, PchipInterpolator

from ..arrays import Array
from ..checks import positive_number
from ..errors import InputError
from ..estimates.budget import signal_attribute
from ..estimates.uncertainty import within_signal
from ..estimates.variables import (
    estimate_of,
    has_local_weights,
    is_sampled,
    names_beside,
    shifts_of,
    with_error,
)
from ..records.declaration import Declaration
from ..records.reading import protocol_of, settings_of
from ..records.text import relaxation_summary
from ..records.writing import derived_attributes
from .inputs import PROFILE, checked_run, within_tolerance
from .smearing import smeared, width_for

_PREFIXES = ("", "sample_", "twin_sample_", "equilibrium_")
_UNCHANGED: tuple[str, ...] = (
    "log_z",
    "log_z_error",
    "sample_log_z",
    "twin_sample_log_z",
    "equilibrium_log_z",
)
_UNCHANGED += (*names_beside("log_z"),)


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
    run, system = checked_run(run)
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

    def averaged(values: Array, curve: Any = CubicSpline) -> Array:
        if not span:
            return values
        if np.isnan(values).any():
            return np.nan * values[..., : len(kept), :]
        integral = curve(times, values, axis=-2).antiderivative()
        return (integral(kept + span) - integral(kept)) / span

    variables: dict[str, Any] = {name: run[name] for name in _UNCHANGED if name in run}
    shifts: dict[str, dict[str, Array]] = {}
    currents = system.conserved.current_names
    wanted = [*system.conserved.names, *currents, *settings_of(run).get("observables", ())]
    wanted += ["work", "power"] * ("drive" in protocol_of(run))
    quantities = [name for name in wanted if name in run]
    for quantity in quantities:
        for name in (prefix + quantity for prefix in _PREFIXES if prefix + quantity in run):
            values = smeared(run[name].values, cell, system.cyclic, quantity in currents)
            over_time = "time" in run[name].dims
            variables[name] = (run[name].dims, averaged(values) if over_time else values)
        # Local weights differ within a cell, so the mean is what is smeared.
        if has_local_weights(run) or f"{quantity}_replicas" in run:
            own = estimate_of(run, quantity).replicas
            replicas = averaged(smeared(own, cell, system.cyclic, quantity in currents))
            variables[f"{quantity}_replicas"] = (("sample", *PROFILE), replicas)
        shifts[quantity] = {
            part: averaged(smeared(shift, cell, system.cyclic, quantity in currents))
            for part, shift in shifts_of(run, quantity).items()
        }
        if span:  # a curve that cannot overshoot shows how well the times resolve this one
            own = smeared(run[quantity].values, cell, system.cyclic, quantity in currents)
            gap = averaged(own, PchipInterpolator) - variables[quantity][1]
            shifts[quantity]["other"] = shifts[quantity].get("other", 0) + gap
    # An average is as trusted as the last time that goes into it.
    ends = np.searchsorted(times, (kept + span) * (1 - 1e-12))
    variables["truncation_error"] = ("time", run["truncation_error"].values[ends])
    attrs = derived_attributes("coarse_grain", run, width=cell or None, duration=span or None)
    coords: dict[Any, Any] = {
        name: run[name]
        for name in run.coords
        if "time" not in run[name].dims and not str(name).startswith("sample__")
    }
    coords["time"] = kept
    result = xr.Dataset(variables, coords, attrs | {"smearing_width": cell, "averaging_time": span})
    # Smearing lowers the errors that vary from site to site, so trust is judged afresh.
    holds = within_tolerance(run)[ends]
    for name in quantities:
        estimate = estimate_of(result, name)._replace(shifts=shifts[name])
        result = result.assign(with_error(name, PROFILE, estimate, is_sampled(run)))
        signal = run.attrs.get(signal_attribute(name), 0)
        if signal and name in currents:
            signal = result.attrs[signal_attribute(name)] = np.abs(estimate.value).max()
        holds &= within_signal(estimate, PROFILE, signal, 1)
    return result.assign(trusted=("time", np.logical_and.accumulate(holds)))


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
