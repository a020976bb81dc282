"""Estimates into a dataset's variables, and back out of the samples that it keeps."""

from typing import TYPE_CHECKING, Any

import numpy as np

from ..model.conserved import Conserved
from .jackknife import Estimate, combine, noise_free, stacked, weighted_mean
from .pairing import paired

if TYPE_CHECKING:
    import xarray as xr


def with_error(
    name: str, dims: tuple[str, ...], estimate: Estimate, sampled: bool
) -> dict[str, Any]:
    """The variable and its standard error, which is 0 for a method that does not sample."""
    error = estimate.error if sampled else np.zeros(np.shape(estimate.value))
    return {name: (dims, estimate.value), f"{name}_error": (dims, error)}


def is_sampled(result: "xr.Dataset") -> bool:
    return "sample" in result.dims


def estimate_of(result: "xr.Dataset", name: str) -> Estimate:
    """A variable of `relax` or of an analysis of it, with the replicas that carry its error."""
    if f"{name}_replicas" in result:
        return Estimate(result[name].values, result[f"{name}_replicas"].values)
    if not is_sampled(result):
        return noise_free(result[name].values)
    plain = weighted_mean(result[f"sample_{name}"].values, result["sample_log_z"].values)
    if f"twin_sample_{name}" not in result:
        return plain
    twin = weighted_mean(result[f"twin_sample_{name}"].values, result["twin_sample_log_z"].values)
    return paired(
        plain, twin, result[f"equilibrium_{name}"].values, result.attrs["pairing_strength"]
    )


def densities_of(result: "xr.Dataset", conserved: Conserved) -> Estimate:
    """Over (time, charge, site)."""
    return stacked([estimate_of(result, name) for name in conserved.names], axis=1)


def named_fields(fields: Estimate, conserved: Conserved) -> dict[str, Estimate]:
    """β and each βμ, from fields over (time, charge, site)."""
    return {
        name: combine(lambda f, name=name: conserved.named(f.swapaxes(0, 1))[name], fields)
        for name in conserved.field_names
    }
