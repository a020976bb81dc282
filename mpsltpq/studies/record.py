"""What every result records about itself."""

import json
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from ..sampling.jackknife import Estimate
from ..sampling.workers import Sampling
from ..version import __version__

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


def _plain(value: object) -> object:
    if isinstance(value, complex):
        return {"real": value.real, "imag": value.imag}
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    raise TypeError(f"cannot record {type(value)}")


def with_error(
    name: str, dims: tuple[str, ...], estimate: Estimate, sampled: bool
) -> dict[str, Any]:
    """The variable and its standard error, which is 0 for a method that does not sample."""
    error = estimate.error if sampled else np.zeros(np.shape(estimate.value))
    return {name: (dims, estimate.value), f"{name}_error": (dims, error)}


def convergence_attributes(runs: list[dict[str, Any]], variable: str) -> dict[str, Any]:
    """Those of the finest run, with the settings of every run."""
    settings = {"study": "convergence", "runs": [json.loads(run["settings"]) for run in runs]}
    return runs[-1] | {
        "study": "convergence",
        "settings": json.dumps(settings),
        "compared": variable,
    }
