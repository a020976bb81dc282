"""What every result records about itself."""

import json
from collections.abc import Callable, Iterable, Mapping
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from ..errors import InputError
from ..model.chain import Chain
from ..model.terms import with_complex_numbers
from ..version import __version__
from .workers import Sampling

if TYPE_CHECKING:
    import xarray as xr

FORMAT_VERSION = 1


class Plan(NamedTuple):
    """A study whose input has been checked, and whose long work has not begun."""

    attrs: dict[str, Any]
    run: Callable[[], "xr.Dataset"]


def attributes(study: str, sampling: Sampling, **arguments: Any) -> dict[str, Any]:
    """`settings` is the whole study as JSON, with the keys of a study file."""
    solver = sampling.solver
    drawn = {"samples": sampling.samples, "seed": sampling.seed} if sampling.draws else {}
    settings = {
        "study": study,
        "chain": solver.chain._settings(),
        **arguments,
        "method": solver.method._settings(),
        **drawn,
    }
    return {
        "format_version": FORMAT_VERSION,
        "mpsltpq_version": __version__,
        "study": study,
        "settings": json.dumps(settings, default=_plain),
        "chain": repr(solver.chain),
        "method": repr(solver.method),
        "layout": solver.layout_name,
        "allowed_error": solver.allowed_error,
        **drawn,
        **({"caveat": solver.caveat} if solver.caveat else {}),
    }


def as_json(settings: dict[str, Any]) -> dict[str, Any]:
    """Settings as they come back from a file, in which form they can be compared."""
    return json.loads(json.dumps(settings, default=_plain))


def _plain(value: object) -> object:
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
    settings = {"study": study, "chain": settings_of(source)["chain"], "run": settings_of(source)}
    for name, value in arguments.items():
        settings[name] = settings_of(value) if hasattr(value, "attrs") else value
    return source.attrs | {"study": study, "settings": json.dumps(settings, default=_plain)}


def settings_of(result: "xr.Dataset") -> dict[str, Any]:
    return json.loads(result.attrs["settings"])


def chain_of(result: "xr.Dataset") -> Chain:
    settings = settings_of(result)
    chain = settings.get("runs", [settings])[0]["chain"]
    return Chain(**with_complex_numbers(chain))


def require_result(name: str, result: object, study: str, **dims: tuple[str, ...]) -> None:
    """Refuse anything but a result of `study` that still has these variables, over these dims."""
    attrs = getattr(result, "attrs", {})
    held = getattr(result, "variables", {})
    if "settings" not in attrs or not all(variable in held for variable in dims):
        kind = f"one of {attrs['study']}" if "study" in attrs else f"a {type(result).__name__}"
        raise InputError(f"{name} must be a result of {study}, not {kind}.")
    for variable, needed in dims.items():
        if held[variable].dims != needed:
            raise InputError(
                f"{name} must have {variable} over ({', '.join(needed)}), as {study} gives."
            )
