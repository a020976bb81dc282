"""Smearing in space and averaging in time."""

from __future__ import annotations

from typing import Any

import numpy as np
import xarray as xr
from scipy.interpolate import CubicSpline, PchipInterpolator

from ..arrays import PROFILE, Array
from ..checks import positive_number
from ..errors import InputError
from ..records.attributes import derived_attributes, observables_in, protocol_of
from ..records.declaration import Declaration
from ..records.text import relaxation_summary
from ..uncertainty.flags import flagged
from ..uncertainty.trust import Quantity, trust_in, trust_variables, variables_of
from ..uncertainty.variables import (
    estimate_of,
    names_beside,
    shifts_of,
    signal_attribute,
    trust_name,
    trust_of,
)
from .inputs import checked_run, withheld_again, within_tolerance

_PREFIXES = ("", "sample_", "twin_sample_", "equilibrium_")
_UNCHANGED = (*(f"{prefix}log_z" for prefix in _PREFIXES), "log_z_error", *names_beside("log_z"))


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
    wanted = [*system.conserved.names, *currents, *observables_in(run)]
    wanted += ["work", "power"] * ("drive" in protocol_of(run))
    quantities = [name for name in wanted if name in run]
    for quantity in quantities:
        for name in (prefix + quantity for prefix in _PREFIXES if prefix + quantity in run):
            values = smeared(run[name].values, cell, system.cyclic, quantity in currents)
            over_time = "time" in run[name].dims
            variables[name] = (run[name].dims, averaged(values) if over_time else values)
        # Local weights differ within a cell, so the mean is what is smeared.
        if "weight_window" in run.attrs or f"{quantity}_replicas" in run:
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
    coords |= {"time": kept, "withheld": ("time", run["withheld"].values[ends])}
    result = xr.Dataset(variables, coords, attrs | {"smearing_width": cell, "averaging_time": span})
    # Smearing lowers the errors that vary from site to site, so trust is judged afresh.
    found = {}
    for name in quantities:
        estimate = estimate_of(result, name)._replace(shifts=shifts[name])
        if (signal := run.attrs.get(signal_attribute(name))) and name in currents:
            signal = result.attrs[signal_attribute(name)] = np.abs(estimate.value).max()
        found[name] = Quantity(estimate, PROFILE, signal or 0.0)
    quiet = {name: trust_of(run, name)[ends] for name in found if trust_name(name) in run}
    trust = trust_variables(trust_in(found, within_tolerance(run)[ends], True, quiet))
    flags = {name: ("time", each) for name, each in trust.items()}
    return flagged(withheld_again(result.assign(variables_of(found) | flags)))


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


def width_for(concentration: float, sites: int) -> float:
    """The width of a flat cell with the variance of the paper's kernel at this 1/σ²."""
    return sites / (2 * np.pi) * np.sqrt(12 / concentration)


def smeared(values: Array, width: float, cyclic: bool, is_current: bool = False) -> Array:
    """Convolve the last axis with exp(cos(2πn/N) / σ²), normalised.

    An open chain is mirrored into a ring of twice its length, with currents reversed in the
    mirror. Continuity then holds as on any ring, and nothing flows through the ends.
    """
    if not width:
        return values
    sites = values.shape[-1]
    if not cyclic and is_current:
        values = np.concatenate([values, 0 * values[..., :1], -values[..., :0:-1]], axis=-1)
    elif not cyclic:
        values = np.concatenate([values, values[..., ::-1]], axis=-1)
    period = values.shape[-1]
    concentration = (width_for(1, period) / max(width, 1e-3)) ** 2
    kernel = np.exp(concentration * (np.cos(2 * np.pi * np.arange(period) / period) - 1))
    spectrum = np.fft.rfft(values) * np.fft.rfft(kernel / kernel.sum())
    return np.fft.irfft(spectrum, period)[..., :sites]
