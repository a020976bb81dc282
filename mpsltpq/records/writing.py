"""Settings as the JSON that results and checkpoints hold."""

import json
from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from .reading import measured_chain, settings_of

if TYPE_CHECKING:
    import xarray as xr


def as_json(settings: dict[str, Any]) -> dict[str, Any]:
    """Settings as they come back from a file, in which form they can be compared."""
    return json.loads(json.dumps(settings, default=plain))


def plain(value: Any) -> Any:
    """The `default` of `json.dumps`."""
    if isinstance(value, complex):
        return {"real": value.real, "imag": value.imag}
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    if isinstance(value, Mapping):
        return dict(value)
    if isinstance(value, Iterable):
        return np.asarray(value).tolist()
    raise TypeError(f"cannot record {type(value)}")


def convergence_attributes(runs: list[dict[str, Any]], variable: str) -> dict[str, Any]:
    """Those of the finest run, with the settings of every run."""
    settings = {"study": "convergence", "runs": [json.loads(run["settings"]) for run in runs]}
    return runs[-1] | {
        "study": "convergence",
        "settings": json.dumps(settings),
        "compared": variable,
        "allowed_gap": runs[-1].get(f"allowed_{variable}_error", runs[-1]["allowed_error"]),
    }


def derived_attributes(study: str, source: "xr.Dataset", **arguments: Any) -> dict[str, Any]:
    """The attributes of an analysis of `source`. A dataset is recorded by its settings."""
    settings = {"study": study, "chain": measured_chain(source), "run": settings_of(source)}
    for name, value in arguments.items():
        settings[name] = settings_of(value) if hasattr(value, "attrs") else value
    return source.attrs | {"study": study, "settings": json.dumps(settings, default=plain)}
