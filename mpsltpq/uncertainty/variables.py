"""Reading a result's errors back: their names, its estimates, and the parts of each."""

from typing import NamedTuple

import numpy as np

from ..arrays import Array, Result, Variable
from ..model.conserved import Conserved
from .estimate import PARTS, Estimate, combine, envelope, noise_free, widening
from .pairing import paired
from .windows import Window

# The pairing strength over (time, site), in a result whose control variates were cooled at each
# time.
STRENGTH = "twin_strength"
# The log weights of a kind of sample are the first of these that a result holds.
_WEIGHTS = ("site_later_log_z", "site_log_z", "log_z")
_REMEDIES = {
    "sampling": "raise samples",
    "window": "raise samples",
    "jumps": "raise samples",
    "trotter": "lower dt",
    "couplings": "lower tolerance",
    "ring": "raise sites, or leave method out",
    "transient": "lower steadiness, or raise max_bond",
    "input": "improve eos or conductivity",
    "other": "none: it is the study's own",
}


def shift_name(name: str, part: str) -> str:
    return f"{name}_{part}_shift"


def trust_name(name: str) -> str:
    return f"{name}_trusted"


def raw_name(name: str) -> str:
    return f"{name}_raw"


def computed(result: Result, name: str) -> Variable:
    """A variable with its withheld values too."""
    return result.get(raw_name(name), result[name])


def trust_of(result: Result, *names: str) -> Array:
    """Where all of these are trusted. One that is not judged by itself goes with the whole."""
    own = [result.get(trust_name(name), result.get("trusted", True)) for name in names]
    return np.asarray(np.all(np.broadcast_arrays(*own), axis=0))


def is_shift(result: Result, name: str) -> bool:
    stems = (name.removesuffix(shift_name("", part)) for part in PARTS)
    return any(stem != name and f"{stem}_error" in result for stem in stems)


def names_beside(name: str) -> list[str]:
    """Those that a result may hold beside a variable, without its `_error`."""
    shifts = (shift_name(name, part) for part in PARTS)
    return [f"{name}_uncertainty", trust_name(name), raw_name(name), *shifts]


def uncertain_variables(result: Result) -> list[str]:
    """Those with a ± of their own."""
    names = map(str, result.data_vars)
    return [name for name in names if f"{name}_error" in result and name != "truncation"]


def uncertainty_of(result: Result, name: str) -> Variable:
    """NaN where none was measured."""
    return result.get(f"{name}_uncertainty", np.nan * result[f"{name}_error"])


def shifts_of(result: Result, name: str) -> dict[str, Array]:
    held = {p: result[shift_name(name, p)].values for p in PARTS if shift_name(name, p) in result}
    is_measured = f"{name}_uncertainty" in result and uncertainty_of(result, name).notnull().any()
    if held or is_measured:
        return held
    return {"other": np.full(result[name].shape, np.nan)}


def is_sampled(result: Result) -> bool:
    return "sample" in result.dims


def effective_samples_of(result: Result) -> float:
    return float(result.attrs.get("effective_samples", np.inf))


def estimate_of(result: Result, name: str) -> Estimate:
    """A variable of `relax`, or one that has its replicas, with all that carries its errors."""
    return _from_samples(result, name)._replace(
        shifts=shifts_of(result, name), effective_samples=effective_samples_of(result)
    )


def _from_samples(result: Result, name: str) -> Estimate:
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


def _mean_of_samples(result: Result, prefix: str, name: str) -> Estimate:
    logs = next(result[prefix + each] for each in _WEIGHTS if prefix + each in result)
    sites = result.sizes["site"]
    reach = int(result.attrs.get("weight_window", sites)) // 2
    window = Window(sites, result.attrs["layout"] != "open", reach)
    return window.mean(result[prefix + name].values, logs.values)


def named_fields(fields: Estimate, conserved: Conserved) -> dict[str, Estimate]:
    """β and each βμ, from fields over (time, charge, site)."""
    return {
        name: combine(lambda f, name=name: conserved.named(f.swapaxes(0, 1))[name], fields)
        for name in conserved.field_names
    }


def signal_attribute(name: str) -> str:
    return f"signal_{name}"


class Budget(NamedTuple):
    """The largest values that a variable's uncertainty and each of its parts reach."""

    signal: float  # 0 if the variable has none
    uncertainty: float
    parts: dict[str, float]

    @property
    def share(self) -> float:
        return self.uncertainty / self.signal if self.signal else np.nan

    @property
    def largest_part(self) -> str | None:
        """None if a part is unknown, or there is none."""
        if not any(self.parts.values()) or np.isnan(list(self.parts.values())).any():
            return None
        return max(self.parts, key=self.parts.__getitem__)


def budget_of(result: Result, name: str, least_share: float = 1.0) -> Budget:
    """Each error is divided by its value's share of the signal, or by `least_share` if more."""
    dims, values = [str(dim) for dim in result[name].dims], np.abs(computed(result, name).values)
    known = np.isfinite(values)
    signal = float(result.attrs.get(signal_attribute(name), _largest(values, known)))
    shares = np.clip(values / signal, least_share, 1) if signal else 1.0

    def largest(sizes: Array) -> float:
        return _largest(sizes / shares, known)

    parts = {part: largest(envelope(s, dims)) for part, s in shifts_of(result, name).items()}
    count = effective_samples_of(result)
    if is_sampled(result) or np.isfinite(count):  # a spectrum keeps no samples
        parts["sampling"] = widening(count) * largest(result[f"{name}_error"].values)
    return Budget(signal, largest(uncertainty_of(result, name).values), parts)


def _largest(sizes: Array, known: Array) -> float:
    return float(np.asarray(sizes)[known].max()) if known.any() else np.nan


def remedy(result: Result, part: str) -> str:
    if "regime" in result and part != "other":  # it has chosen its own bonds and times
        is_reached = result.attrs["accuracy_reached"] <= result.attrs["accuracy"]
        return "lower accuracy" if is_reached else "raise time_limit"
    if part != "truncation":
        return _REMEDIES[part]
    return "lower cutoff" if result.attrs.get("truncated_by") == "cutoff" else "raise max_bond"
