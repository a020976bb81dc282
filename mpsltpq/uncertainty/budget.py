"""What a result's uncertainty is made of, and which setting would lower it."""

from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from .sizes import envelope, widening
from .variables import is_sampled, shifts_of, signal_attribute, uncertainty_of, worth_of

if TYPE_CHECKING:
    import xarray as xr

_REMEDIES = {
    "sampling": "raise samples",
    "window": "raise samples",
    "jumps": "raise samples",
    "trotter": "lower dt",
    "ring": "raise sites, or use Dense",
    "transient": "lower steadiness, or raise max_bond",
    "input": "improve eos or conductivity",
    "other": "none: it is the study's own",
}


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


def budget_of(result: "xr.Dataset", name: str) -> Budget:
    dims, values = [str(dim) for dim in result[name].dims], np.abs(result[name].values)

    def largest(sizes: np.ndarray) -> float:
        return float(sizes[np.isfinite(values)].max()) if np.isfinite(values).any() else np.nan

    parts = {part: largest(envelope(s, dims)) for part, s in shifts_of(result, name).items()}
    if is_sampled(result) or np.isfinite(worth_of(result)):  # a spectrum keeps no samples
        parts["sampling"] = widening(worth_of(result)) * largest(result[f"{name}_error"].values)
    signal = result.attrs.get(signal_attribute(name), largest(values))
    return Budget(float(signal), largest(uncertainty_of(result, name).values), parts)


def remedy(result: "xr.Dataset", part: str) -> str:
    if part != "truncation":
        return _REMEDIES[part]
    return "lower cutoff" if result.attrs.get("truncated_by") == "cutoff" else "raise max_bond"
