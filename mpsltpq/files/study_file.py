"""Study files: TOML whose keys are the Python keywords."""

import inspect
import re
import tomllib
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import xarray as xr

from ..checks import shown
from ..errors import InputError
from ..model.terms import with_complex_numbers
from ..paths import decoded, path_from, read_input
from ..records.declaration import all_declared, declaration_of, public_function
from ..running.plan import Plan
from ..running.search import Search
from ..scanning.grid import Scan
from .results import load
from .scan_table import scan_from
from .tables import (
    baths_from,
    chain_from,
    drive_from,
    grid_from,
    lower_keys,
    method_from,
    name_among,
    profile_from,
    require_keys,
    state_from,
)

_RESULTS = ("run", "eos", "conductivity")
# The command gives these.
_NO_KEYS = ("checkpoint", "executor")
_BACKSLASH = "In double quotes a backslash is special. Write a path with /, or in single quotes."
# Word processors and web pages put these in place of the plain characters.
_PLAIN_CHARACTERS = str.maketrans({"\u00a0": " ", "\u2212": "-", "\u201c": '"', "\u201d": '"'})


def read_study(path: Path, **overrides: object) -> Plan | Search | Scan | xr.Dataset:
    """Check all of a study file. `overrides` that are not None take the place of its own keys.

    An analysis is quick, and checks its input as it goes, so it gives its result and no plan.
    """
    text = decoded(read_input(path), path)
    try:
        study = lower_keys(_parsed(text), "the study")
        function = _function_of(study)
        if function.declaration.plan and "scan" in study:
            given = {key: value for key, value in overrides.items() if value is not None}
            return scan_from(study | given, path.parent.resolve(), plan_study)
        if function.declaration.plan:
            return plan_study(study, path.parent, **overrides)
        require_keys(study, "the study", function, also=["study"])
        if overrides.get("shard") is not None:
            raise InputError(
                f"{function.__name__} is an analysis, and has no samples to split into shards."
            )
        if overrides.get("accuracy") is not None or overrides.get("time_limit") is not None:
            raise InputError(f"{function.__name__} is an analysis, and has no settings to choose.")
        return function(**_arguments(function, study, path.parent, 0))
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def plan_study(study: Mapping[str, Any], folder: Path, **overrides: object) -> Plan | Search:
    """Plan the study that a parsed file, or the `settings` of a result, describes."""
    study = {**study, **{key: value for key, value in overrides.items() if value is not None}}
    function = _function_of(study)
    if "state" in study and function.__name__ == "relax":
        if {"beta", "temperature"} & set(study):
            raise InputError("the study has both beta and state, which takes its place. Keep one.")
        study["beta"] = {"state": study.pop("state")}
    if "chain" not in study:
        require_keys(study, "the study", function, ["study", "chain"], [*_NO_KEYS, "chain"])
        raise InputError("the study needs a [chain] table.")
    # The chain comes first, since a key that is missing may have been typed under it.
    chain = study["chain"] = chain_from(lower_keys(study["chain"], "[chain]"))
    require_keys(study, "the study", function, also=["study"], supplied=_NO_KEYS)
    if "quench" in study:
        geometry = {"sites": chain.sites, "cyclic": chain.cyclic}
        study["quench"] = chain_from(geometry | lower_keys(study["quench"], "[quench]"), "[quench]")
    return function.declaration.plan(**_arguments(function, study, folder, chain.sites))


def _function_of(study: Mapping[str, Any]) -> Any:
    """The public function of the study or analysis that is named."""
    name = study.get("study", "relax")
    function = public_function(name.strip().lower()) if isinstance(name, str) else None
    if not ((found := declaration_of(function)) and found.has_study_file):
        name_among("study", name, [n for n, each in all_declared().items() if each.has_study_file])
    return function


def _arguments(
    function: Callable[..., Any], study: Mapping[str, Any], folder: Path, sites: int
) -> dict[str, object]:
    parameters = inspect.signature(function).parameters
    return {
        key: _argument(key, str(parameters[key].annotation), value, folder, sites)
        for key, value in study.items()
        if key != "study"
    }


def _argument(key: str, annotation: str, value: object, folder: Path, sites: int) -> object:
    if key == "method":
        return method_from(value)
    if key == "beta" and isinstance(value, dict) and set(value) == {"state"}:
        return state_from(value["state"], sites, folder)
    if key == "drive":
        return drive_from(value)
    if key == "baths":
        return baths_from(value)
    if (key == "beta" or annotation.startswith("Profile")) and isinstance(value, dict):
        return profile_from(lower_keys(value, f"[{key}]"), key, sites, folder)
    if key.endswith("potentials") and isinstance(value, dict):
        return {
            name: _potential(each, f"{key}.{name}", folder, sites) for name, each in value.items()
        }
    if key in ("observables", "a", "b"):
        return with_complex_numbers(value)
    if annotation.startswith("Grid") and isinstance(value, dict):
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
        faulty = text.split("\n")[int(line[1]) - 1].strip() if line else ""
        advice = "Put text in quotes, write numbers as 0.5, and write true and false in lower case."
        if re.search(r'"[^"]*\\', faulty):
            advice = _BACKSLASH
        quoted = f": {shown(faulty)}" if line else ""
        raise InputError(f"this is not valid TOML. {error}{quoted}. {advice}") from None
