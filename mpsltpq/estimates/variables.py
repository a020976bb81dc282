"""Estimates into a dataset's variables, and back out of the samples that it keeps."""

from typing import TYPE_CHECKING, Any

import numpy as np

from ..arrays import Array
from ..model.conserved import Conserved
from .jackknife import Estimate, combine, noise_free, stacked, weighted_mean
from .pairing import paired
from .uncertainty import PARTS, systematic, widening

if TYPE_CHECKING:
    import xarray as xr

# The attribute that marks a result as one whose uncertainties were never measured.
FIRST_RELEASE = "uncertainty"


def with_error(
    name: str, dims: tuple[str, ...], estimate: Estimate, sampled: bool
) -> dict[str, Any]:
    """The variable, its standard error, its uncertainty, and the shifts that analyses carry on.

    The standard error is 0 for a method that does not sample.
    """
    error = estimate.error if sampled else np.zeros(np.shape(estimate.value))
    uncertainty = np.hypot(widening(estimate.worth) * error, systematic(estimate, dims))
    return {
        name: (dims, estimate.value),
        f"{name}_error": (dims, error),
        f"{name}_uncertainty": (dims, uncertainty),
        **{shift_name(name, part): (dims, shift) for part, shift in estimate.shifts.items()},
    }


def shift_name(name: str, part: str) -> str:
    return f"{name}_{part}_shift"


def is_shift(result: "xr.Dataset", name: str) -> bool:
    stems = (name.removesuffix(shift_name("", part)) for part in PARTS)
    return any(stem != name and f"{stem}_error" in result for stem in stems)


def names_beside(name: str) -> list[str]:
    """Those that `with_error` may add to a variable, without its `_error`."""
    return [f"{name}_uncertainty", *(shift_name(name, part) for part in PARTS)]


def uncertain_variables(result: "xr.Dataset") -> list[str]:
    """Those with a ± of their own."""
    names = map(str, result.data_vars)
    return [name for name in names if f"{name}_error" in result and name != "truncation"]


def uncertainty_of(result: "xr.Dataset", name: str) -> "xr.DataArray":
    """NaN for a result of the first release, which has none."""
    return result.get(f"{name}_uncertainty", np.nan * result[f"{name}_error"])


def shifts_of(result: "xr.Dataset", name: str) -> dict[str, Array]:
    held = {p: result[shift_name(name, p)].values for p in PARTS if shift_name(name, p) in result}
    if held or (FIRST_RELEASE not in result.attrs and f"{name}_uncertainty" in result):
        return held
    return {"other": np.full(result[name].shape, np.nan)}


def is_sampled(result: "xr.Dataset") -> bool:
    return "sample" in result.dims


def worth_of(result: "xr.Dataset") -> float:
    return float(result.attrs.get("effective_samples", np.inf))


def estimate_of(result: "xr.Dataset", name: str) -> Estimate:
    """A variable of `relax` or of an analysis of it, with all that carries its errors."""
    return _with_replicas(result, name)._replace(
        shifts=shifts_of(result, name), worth=worth_of(result)
    )


def _with_replicas(result: "xr.Dataset", name: str) -> Estimate:
    if f"{name}_replicas" in result:
        return Estimate(result[name].values, result[f"{name}_replicas"].values)
    if not is_sampled(result):
        return noise_free(result[name].values)
    plain = weighted_mean(result[f"sample_{name}"].values, result["sample_log_z"].values)
    if f"twin_sample_{name}" not in result:
        return plain
    twin = weighted_mean(result[f"twin_sample_{name}"].values, result["twin_sample_log_z"].values)
    known = noise_free(result[f"equilibrium_{name}"].values)
    return paired(plain, twin, known, result.attrs["pairing_strength"])


def densities_of(result: "xr.Dataset", conserved: Conserved) -> Estimate:
    """Over (time, charge, site)."""
    return stacked([estimate_of(result, name) for name in conserved.names], axis=1)


def named_fields(fields: Estimate, conserved: Conserved) -> dict[str, Estimate]:
    """β and each βμ, from fields over (time, charge, site)."""
    return {
        name: combine(lambda f, name=name: conserved.named(f.swapaxes(0, 1))[name], fields)
        for name in conserved.field_names
    }
