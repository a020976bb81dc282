"""Fourier's law in the bulk of a steady state."""

from typing import Any

import numpy as np
import xarray as xr

from ..arrays import Array
from ..errors import InputError, warn_inaccurate
from ..estimates.jackknife import Estimate, combine
from ..estimates.uncertainty import within_signal
from ..estimates.variables import estimate_of, with_error
from ..records.reading import in_label_order, require_result, system_of_result
from ..records.writing import derived_attributes
from .inputs import require_every_site

_FEWEST_SITES = 4
# A current counts if it is this many uncertainties from zero.
_SIGMAS = 3


def steady_conductivity(run: xr.Dataset) -> xr.Dataset:
    require_result("run", run := in_label_order(run), "steady_state", local_beta=("site",))
    require_every_site(run, system := system_of_result(run))
    bulk = np.flatnonzero(run["bulk"].values)
    if len(bulk) < _FEWEST_SITES:
        raise InputError(f"A gradient needs {_FEWEST_SITES} sites in the bulk. Raise sites.")
    for name, size in zip(system.conserved.charges, system.conserved.sizes[1:], strict=True):
        flow, margin = (
            abs(run[n].sel(charge=name)) for n in ("bulk_current", "bulk_current_uncertainty")
        )
        heat = abs(run["bulk_current"].sel(charge="energy")) * size / system.energy.size
        if flow > _SIGMAS * margin.fillna(0) + 1e-3 * heat + 1e-12:
            raise InputError(
                f"The charge {name!r} flows in this run, so Fourier's law alone does not hold. "
                "Use the Onsager matrix of green_kubo."
            )
    current, beta = (
        estimate_of(run.sel(charge="energy"), "bulk_current"),
        estimate_of(run, "local_beta"),
    )
    found = {"conductivity": _fitted(current, beta, bulk, lambda b: b.mean() ** 2)}
    if system.is_uniform:
        found["diffusivity"] = _fitted(current, estimate_of(run, "energy"), bulk, lambda _: -1)
    kappa = found["conductivity"]
    if not (run["steady"] and within_signal(kappa, (), abs(float(kappa.value)), 0)):
        warn_inaccurate(
            "The state is not steady, or its conductivity has an uncertainty of over a tenth of "
            "its value. error_budget names the setting that would help."
        )
    variables: dict[str, Any] = {}
    for name, estimate in found.items():
        variables |= with_error(name, (), estimate, sampled=False)
    return run.assign(variables).assign_attrs(derived_attributes("fourier_conductivity", run))


def _fitted(current: Estimate, profile: Estimate, bulk: Array, factor: Any) -> Estimate:
    """factor × J over the slope. The middle of the bulk shows how well the law holds there."""

    def ratio(flow: Array, values: Array, sites: Array = bulk) -> Array:
        line = sites - sites.mean()
        slope = line @ values[sites] / (line @ line)
        with np.errstate(divide="ignore", invalid="ignore"):
            return np.asarray(factor(values[sites]) * flow / slope)

    found, edge = (
        combine(ratio, current.without("transient"), profile.without("transient")),
        len(bulk) // 4,
    )
    middle = ratio(current.value, profile.value, bulk[edge : len(bulk) - edge])
    # A transient has no known sign, so it is taken to change the current and to tilt the profile.
    tilt = np.abs(profile.shifts["transient"][bulk]).mean()
    with np.errstate(divide="ignore", invalid="ignore"):
        share = np.hypot(
            current.shifts["transient"] / current.value, tilt / np.ptp(profile.value[bulk])
        )
    return found.shifted({"other": middle - found.value, "transient": share * found.value})
