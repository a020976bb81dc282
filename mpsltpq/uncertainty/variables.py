"""The names that a result gives to what carries its errors, and estimates rebuilt from those."""

from typing import TYPE_CHECKING

import numpy as np

from ..arrays import Array
from ..model.conserved import Conserved
from .estimate import Estimate, combine, noise_free, stacked
from .pairing import paired
from .sizes import PARTS
from .windows import Window

if TYPE_CHECKING:
    import xarray as xr

# The attribute that marks a result as one whose uncertainties were never measured.
FIRST_RELEASE = "uncertainty"
# The pairing strength over (time, site), in a result whose twins were cooled at each time.
STRENGTH = "twin_strength"
# The log weights of a kind of sample are the first of these that a result holds.
_WEIGHTS = ("site_later_log_z", "site_log_z", "log_z")


def shift_name(name: str, part: str) -> str:
    return f"{name}_{part}_shift"


def is_shift(result: "xr.Dataset", name: str) -> bool:
    stems = (name.removesuffix(shift_name("", part)) for part in PARTS)
    return any(stem != name and f"{stem}_error" in result for stem in stems)


def names_beside(name: str) -> list[str]:
    """Those that a result may hold beside a variable, without its `_error`."""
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
    """A variable of `relax`, or one that has its replicas, with all that carries its errors."""
    return _from_samples(result, name)._replace(
        shifts=shifts_of(result, name), worth=worth_of(result)
    )


def _from_samples(result: "xr.Dataset", name: str) -> Estimate:
    if f"{name}_replicas" in result:
        return Estimate(result[name].values, result[f"{name}_replicas"].values)
    if not is_sampled(result):
        return noise_free(result[name].values)
    plain = _mean_of_samples(result, "sample_", name)
    if f"twin_sample_{name}" not in result:
        return plain
    known = noise_free(result[f"equilibrium_{name}"].values)
    strength = result[STRENGTH].values if STRENGTH in result else result.attrs["pairing_strength"]
    return paired(plain, _mean_of_samples(result, "twin_sample_", name), known, strength)


def _mean_of_samples(result: "xr.Dataset", prefix: str, name: str) -> Estimate:
    logs = next(result[prefix + each] for each in _WEIGHTS if prefix + each in result)
    sites = result.sizes["site"]
    reach = int(result.attrs.get("weight_window", sites)) // 2
    window = Window(sites, result.attrs["layout"] != "open", reach)
    return window.mean(result[prefix + name].values, logs.values)


def has_local_weights(result: "xr.Dataset") -> bool:
    return "weight_window" in result.attrs


def densities_of(result: "xr.Dataset", conserved: Conserved) -> Estimate:
    """Over (time, charge, site)."""
    return stacked([estimate_of(result, name) for name in conserved.names], axis=1)


def named_fields(fields: Estimate, conserved: Conserved) -> dict[str, Estimate]:
    """β and each βμ, from fields over (time, charge, site)."""
    return {
        name: combine(lambda f, name=name: conserved.named(f.swapaxes(0, 1))[name], fields)
        for name in conserved.field_names
    }


def signal_attribute(name: str) -> str:
    return f"signal_{name}"
