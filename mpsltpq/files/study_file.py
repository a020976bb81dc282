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
from ..sampling.record import Plan
from ..sampling.workers import DEFAULT_SAMPLES, Sampling
from ..studies.cross_validate import plan_cross_validate
from ..studies.entropy_production import plan_entropy_production
from ..studies.equation_of_state import plan_equation_of_state
from ..studies.fluctuation_theorem import plan_fluctuation_theorem
from ..studies.green_kubo import plan_green_kubo
from ..studies.inputs import solver_for
from ..studies.relax import plan_relax
from .keys import lower_keys, name_among, require_keys
from .paths import decoded, path_from, read_input
from .results import load
from .tables import chain_from, grid_from, method_from, profile_from

_STUDIES: dict[str, Callable[..., Plan]] = {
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
_COMMON = ("study", "chain", "method", *_SAMPLING)
# Word processors and web pages put these in place of the plain characters.
_PLAIN_CHARACTERS = str.maketrans({"\u00a0": " ", "\u2212": "-", "\u201c": '"', "\u201d": '"'})


def read_study(path: Path, workers: int | None = None) -> Plan:
    """Check all of a study file. `workers` takes the place of the file's own."""
    text = decoded(read_input(path), path)
    try:
        return plan_study(lower_keys(_parsed(text), "the study"), path.parent, workers)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def plan_study(study: Mapping[str, Any], folder: Path, workers: int | None = None) -> Plan:
    """Plan the study that a parsed file, or the `settings` of a result, describes."""
    name = name_among("study", study.get("study", "relax"), [*_STUDIES, *_ANALYSES])
    if name in _ANALYSES:
        return _analysed(_ANALYSES[name], study, folder)
    require_keys(study, "the study", _STUDIES[name], also=_COMMON, supplied=["sampling"])
    if "chain" not in study:
        raise InputError("the study needs a [chain] table.")
    chain = chain_from(lower_keys(study["chain"], "[chain]"))
    solver = solver_for(chain, method_from(study.get("method", "mps")))
    shared = {key: study.get(key, default) for key, default in _SAMPLING.items()}
    sampling = Sampling.checked(
        solver, **shared | ({} if workers is None else {"workers": workers})
    )
    arguments = {
        key: _argument(key, value, folder, chain.sites)
        for key, value in study.items()
        if key not in _COMMON
    }
    return _STUDIES[name](sampling, **arguments)


def _analysed(analysis: Callable[..., xr.Dataset], study: Mapping[str, Any], folder: Path) -> Plan:
    """An analysis is quick, and checks its input as it goes, so its plan holds the result."""
    require_keys(study, "the study", analysis, also=["study"])
    result = analysis(**{k: _argument(k, v, folder, 0) for k, v in study.items() if k != "study"})
    return Plan(result.attrs, lambda: result)


def _argument(key: str, value: object, folder: Path, sites: int) -> object:
    if key in _PROFILES and isinstance(value, dict):
        return profile_from(lower_keys(value, f"[{key}]"), key, sites, folder)
    if key in ("potentials", "beta_potentials") and isinstance(value, dict):
        return {
            name: profile_from(lower_keys(each, f"[{key}.{name}]"), f"{key}.{name}", sites, folder)
            if isinstance(each, dict)
            else each
            for name, each in value.items()
        }
    if key == "observables":
        return with_complex_numbers(value)
    if key in _GRIDS and isinstance(value, dict):
        return grid_from(lower_keys(value, f"[{key}]"), key)
    if key in _RESULTS and isinstance(value, str):
        return load(path_from(folder, value))
    if key in _RESULTS and isinstance(value, list):
        return [load(path_from(folder, each)) for each in value]
    return value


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
