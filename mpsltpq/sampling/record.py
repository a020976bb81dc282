"""What every result records about itself."""

import json
from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from ..errors import InputError
from ..model.chain import Chain
from ..model.terms import with_complex_numbers
from ..version import __version__
from .comparison import FORMAT_VERSION
from .options import Sampling

if TYPE_CHECKING:
    import xarray as xr


def study_settings(study: str, sampling: Sampling, arguments: Mapping[str, Any]) -> dict[str, Any]:
    """The whole study, with the keys of a study file."""
    solver = sampling.solver
    return {
        "study": study,
        "chain": solver.chain._settings(),
        **arguments,
        "method": solver.method._settings(),
        **sampling.settings(),
    }


def attributes(study: str, sampling: Sampling, arguments: Mapping[str, Any]) -> dict[str, Any]:
    solver, drawn = sampling.solver, sampling.settings()
    return {
        "format_version": FORMAT_VERSION,
        "mpsltpq_version": __version__,
        "study": study,
        "settings": json.dumps(study_settings(study, sampling, arguments), default=_plain),
        "chain": repr(solver.chain),
        "method": repr(solver.method),
        "layout": solver.layout_name,
        "allowed_error": solver.allowed_error,
        **({"samples": sampling.samples} if "merged" in drawn else drawn),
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


def charges_in(result: "xr.Dataset") -> list[str]:
    """The charges, besides the energy, whose densities a result holds."""
    return [name for name in settings_of(result)["chain"].get("charges", ()) if name in result]


def dims_of(result: object, name: str) -> tuple[str, ...]:
    """The dimensions of a variable, or none if this is no dataset that has it."""
    held = getattr(result, "variables", {})
    return tuple(held[name].dims) if name in held else ()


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
