"""Study files: TOML whose keys are the Python keywords."""

import re
import tomllib
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import xarray as xr

from ..analysis.coarse_grain import coarse_grain
from ..analysis.fourier_conductivity import fourier_conductivity
from ..analysis.local_temperature import local_temperature
from ..analysis.solve_hydrodynamics import solve_hydrodynamics
from ..checks import shown
from ..errors import InputError
from ..model.terms import with_complex_numbers
from ..paths import decoded, path_from, read_input
from ..sampling.options import DEFAULT_SAMPLES, Sampling
from ..sampling.plan import Plan
from ..studies.cross_validate import plan_cross_validate
from ..studies.entropy_production import plan_entropy_production
from ..studies.equation_of_state import plan_equation_of_state
from ..studies.fluctuation_theorem import plan_fluctuation_theorem
from ..studies.green_kubo import plan_green_kubo
from ..studies.inputs import solver_for
from ..studies.relax import plan_relax
from .keys import lower_keys, name_among, require_keys
from .results import load
from .tables import chain_from, grid_from, method_from, profile_from

STUDIES: dict[str, Callable[..., Plan]] = {
    "relax": plan_relax,
    "cross_validate": plan_cross_validate,
    "equation_of_state": plan_equation_of_state,
    "green_kubo": plan_green_kubo,
    "entropy_production": plan_entropy_production,
    "fluctuation_theorem": plan_fluctuation_theorem,
}
_ANALYSES: dict[str, Callable[..., xr.Dataset]] = {
    "coarse_grain": coarse_grain,
    "local_temperature": local_temperature,
    "fourier_conductivity": fourier_conductivity,
    "solve_hydrodynamics": solve_hydrodynamics,
}
_PROFILES, _GRIDS, _RESULTS = (
    ("beta", "final_beta"),
    ("times", "betas", "z"),
    ("run", "eos", "conductivity"),
)
_SAMPLING = {"samples": DEFAULT_SAMPLES, "seed": None, "workers": None, "progress": None}
_LONG_RUN = ("shard", "target_error", "max_samples")
_COMMON = ("study", "chain", "method", *_SAMPLING, *_LONG_RUN)
# Word processors and web pages put these in place of the plain characters.
_PLAIN_CHARACTERS = str.maketrans({"\u00a0": " ", "\u2212": "-", "\u201c": '"', "\u201d": '"'})


def read_study(path: Path, **overrides: object) -> Plan | xr.Dataset:
    """Check all of a study file. `overrides` that are not None take the place of its own keys.

    An analysis is quick, and checks its input as it goes, so it gives its result and no plan.
    """
    text = decoded(read_input(path), path)
    try:
        study = lower_keys(_parsed(text), "the study")
        name = name_among("study", study.get("study", "relax"), [*STUDIES, *_ANALYSES])
        if name in STUDIES:
            return plan_study(study, path.parent, **overrides)
        require_keys(study, "the study", _ANALYSES[name], also=["study"])
        if overrides.get("shard") is not None:
            raise InputError(f"{name} is an analysis, and has no samples to split into shards.")
        del study["study"]
        return _ANALYSES[name](**{k: _argument(k, v, path.parent, 0) for k, v in study.items()})
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def plan_study(study: Mapping[str, Any], folder: Path, **overrides: object) -> Plan:
    """Plan the study that a parsed file, or the `settings` of a result, describes."""
    study = {**study, **{key: value for key, value in overrides.items() if value is not None}}
    plan = STUDIES[name_among("study", study.get("study", "relax"), STUDIES)]
    require_keys(study, "the study", plan, also=_COMMON, supplied=["sampling"])
    if "chain" not in study:
        raise InputError("the study needs a [chain] table.")
    chain = chain_from(lower_keys(study["chain"], "[chain]"))
    solver = solver_for(chain, method_from(study.get("method", "mps")))
    shared = {key: study.get(key, default) for key, default in _SAMPLING.items()}
    sampling = Sampling.checked(solver, **shared, long_run={k: study.get(k) for k in _LONG_RUN})
    arguments = {
        key: _argument(key, value, folder, chain.sites)
        for key, value in study.items()
        if key not in _COMMON
    }
    return plan(sampling, **arguments)


def _argument(key: str, value: object, folder: Path, sites: int) -> object:
    if key in _PROFILES and isinstance(value, dict):
        return profile_from(lower_keys(value, f"[{key}]"), key, sites, folder)
    if key.endswith("potentials") and isinstance(value, dict):
        return {
            name: _potential(each, f"{key}.{name}", folder, sites) for name, each in value.items()
        }
    if key == "observables":
        return with_complex_numbers(value)
    if key in _GRIDS and isinstance(value, dict):
        return grid_from(lower_keys(value, f"[{key}]"), key)
    if key in _RESULTS and isinstance(value, str):
        return load(path_from(folder, value))
    if key in _RESULTS and isinstance(value, list) and any(isinstance(e, str) for e in value):
        return [load(path_from(folder, each)) for each in value]
    return value


def _potential(value: object, key: str, folder: Path, sites: int) -> object:
    """A profile, or the grid of an equation of state."""
    if not isinstance(value, dict):
        return value
    table = lower_keys(value, f"[{key}]")
    return grid_from(table, key) if "stop" in table else profile_from(table, key, sites, folder)


def _parsed(text: str) -> dict[str, Any]:
    try:
        try:
            return tomllib.loads(text)
        except tomllib.TOMLDecodeError:
            return tomllib.loads(text.translate(_PLAIN_CHARACTERS))
    except (ValueError, RecursionError) as error:
        line = re.search(r"at line (\d+)", str(error))
        quoted = f": {shown(text.split(chr(10))[int(line[1]) - 1].strip())}" if line else ""
        raise InputError(
            f"this is not valid TOML. {error}{quoted}. Put text in quotes, write numbers "
            "as 0.5, and write true and false in lower case."
        ) from None
