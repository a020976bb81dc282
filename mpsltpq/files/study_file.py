"""Study files: TOML whose keys are the Python keywords, with a table [scan] for other values."""

import inspect
import re
import tomllib
from collections.abc import Callable, Mapping
from copy import deepcopy
from functools import partial
from pathlib import Path
from typing import Any

import xarray as xr

from ..checks import TEMPERATURE_FOR, shown
from ..errors import InputError
from ..model.terms import with_complex_numbers
from ..paths import decoded, path_from, read_input
from ..records.declaration import all_declared, declaration_of, public_function
from ..running.loop import Strategy, run
from ..scanning.grid import Scan
from ..scanning.points import digest
from ..scanning.study import checked_scan
from ..studies.shared.declaring import required_arguments, strategy_for
from . import tables

_RESULTS = ("run", "eos", "conductivity")
# The command gives these.
_NO_KEYS = ("checkpoint", "executor")
_BACKSLASH = "In double quotes a backslash is special. Write a path with /, or in single quotes."
# Word processors and web pages put these in place of the plain characters.
_PLAIN_CHARACTERS = str.maketrans({"\u00a0": " ", "\u2212": "-", "\u201c": '"', "\u201d": '"'})
# The keys that the scan itself takes, in place of each point.
_OF_THE_SCAN = ("workers", "progress", "shard")
# The first points are planned before any is run. A later fault fails that point alone.
_MOST_PLANNED = 200


def read_study(path: Path, **overrides: object) -> Strategy | xr.Dataset:
    """Check all of a study file. `overrides` that are not None take the place of its own keys.

    An analysis is quick, and checks its input as it goes, so it gives its result and no plan.
    """
    text = decoded(read_input(path), path)
    try:
        study = tables.lower_keys(_parsed(text), "the study")
        function = _function_of(study)
        if function.declaration.plan and "scan" in study:
            given = {key: value for key, value in overrides.items() if value is not None}
            return scan_from(study | given, path.parent.resolve())
        if function.declaration.plan:
            return plan_study(study, path.parent, **overrides)
        tables.require_keys(study, "the study", function, also=["study"])
        if overrides.get("shard") is not None:
            raise InputError(
                f"{function.__name__} is an analysis, and has no samples to split into shards."
            )
        if overrides.get("accuracy") is not None or overrides.get("time_limit") is not None:
            raise InputError(f"{function.__name__} is an analysis, and has no settings to choose.")
        return function(**_arguments(function, study, path.parent, 0))
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    except RecursionError:
        raise InputError(f"{path} has keys or lists that are nested too deeply.") from None


def plan_study(study: Mapping[str, Any], folder: Path, **overrides: object) -> Strategy:
    """Plan the study that a parsed file, or the `settings` of a result, describes."""
    study = {**study, **{key: value for key, value in overrides.items() if value is not None}}
    function = _function_of(study)
    if "circuit" in study and "chain" not in study:
        study["chain"] = study.pop("circuit")
    if "state" in study and function.__name__ in ("relax", "counting"):
        if {"beta", "temperature"} & set(study):
            raise InputError("the study has both beta and state, which takes its place. Keep one.")
        study["beta"] = {"state": study.pop("state")}
    if "chain" not in study:
        tables.require_keys(study, "the study", function, ["study", "chain"], [*_NO_KEYS, "chain"])
        raise InputError("the study needs a [chain] table.")
    # The chain comes first, since a key that is missing may have been typed under it.
    chain = study["chain"] = tables.chain_from(tables.lower_keys(study["chain"], "[chain]"), folder)
    tables.require_keys(study, "the study", function, also=["study"], supplied=_NO_KEYS)
    for key in required_arguments(function):
        other = TEMPERATURE_FOR.get(key)
        if key not in study and other not in study:
            raise InputError(
                f"the study needs the key {key!r}{f', or {other!r}' if other else ''}."
            )
    if "quench" in study:
        geometry = {"sites": chain.sites} | ({"cyclic": True} if chain.cyclic else {})
        study["quench"] = tables.chain_from(
            geometry | tables.lower_keys(study["quench"], "[quench]"), folder, "[quench]"
        )
    return strategy_for(function, _arguments(function, study, folder, chain.sites))


def _function_of(study: Mapping[str, Any]) -> Any:
    """The public function of the study or analysis that is named."""
    name = study.get("study", "relax")
    function = public_function(name.strip().lower()) if isinstance(name, str) else None
    if not ((found := declaration_of(function)) and found.has_study_file):
        tables.name_among(
            "study", name, [n for n, each in all_declared().items() if each.has_study_file]
        )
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
        return tables.method_from(value)
    is_start = key == "start" and annotation.startswith("Start")
    if is_start and not (isinstance(value, dict) and set(value) == {"state"}):
        value = {"state": value}
    if (key == "beta" or is_start) and isinstance(value, dict) and set(value) == {"state"}:
        return tables.state_from(value["state"], sites, folder)
    if key == "drive":
        return tables.drive_from(value)
    if key == "baths":
        return tables.baths_from(value)
    if (key == "beta" or annotation.startswith("Profile")) and isinstance(value, dict):
        return tables.profile_from(tables.lower_keys(value, f"[{key}]"), key, sites, folder)
    if key.endswith("potentials") and isinstance(value, dict):
        return {
            name: _potential(each, f"{key}.{name}", folder, sites) for name, each in value.items()
        }
    if key in ("observables", "correlators", "a", "b", "field_on"):
        return with_complex_numbers(value)
    if annotation.startswith("Grid") and isinstance(value, dict):
        return tables.grid_from(tables.lower_keys(value, f"[{key}]"), key)
    if key in _RESULTS and isinstance(value, str):
        return path_from(folder, value)
    if key in _RESULTS and isinstance(value, list) and any(isinstance(e, str) for e in value):
        return [path_from(folder, each) for each in value]
    return value


def _potential(value: object, key: str, folder: Path, sites: int) -> object:
    """A profile, or the grid of an equation of state."""
    if not isinstance(value, dict):
        return value
    table = tables.lower_keys(value, f"[{key}]")
    return (
        tables.grid_from(table, key)
        if "stop" in table
        else tables.profile_from(table, key, sites, folder)
    )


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


def scan_from(study: Mapping[str, Any], folder: Path) -> Scan:
    base = {key: value for key, value in study.items() if key not in ("scan", *_OF_THE_SCAN)}
    table = tables.lower_keys(study["scan"], "[scan]")
    average, varied = table.pop("average", None), _flattened(table)
    lasts = [path[-1] for path in varied]
    paths = {p[-1] if lasts.count(p[-1]) == 1 else "_".join(p): p for p in varied}
    planned = partial(_planned, base, folder, paths)
    axes = {name: varied[path] for name, path in paths.items()}
    options = {key: study.get(key) for key in _OF_THE_SCAN} | {"average": average}
    identity = digest([base, sorted(paths.items()), _contents(folder, base)])
    scan = checked_scan(partial(_run, planned), identity, axes, options)
    for point in scan.points[:_MOST_PLANNED]:
        try:
            planned(**point)
        except InputError as error:
            raise InputError(f"At the point {shown(point)} of [scan]: {error}") from None
    return scan


def _contents(folder: Path, table: object) -> list[str]:
    paths = (Path(folder, each) for each in _files_in(table))
    return [path.read_bytes().hex() for path in paths if path.is_file()]


def _flattened(table: Mapping[str, Any], path: tuple[str, ...] = ()) -> dict[tuple[str, ...], Any]:
    found: dict[tuple[str, ...], Any] = {}
    for key, value in table.items():
        own = (*path, *key.split("."))
        if isinstance(value, dict) and not {"stop", "values"} & set(value):
            found |= _flattened(value, own)
        elif isinstance(value, dict | list):
            found[own] = tables.grid_from(value, "scan") if isinstance(value, dict) else value
        else:
            raise InputError(
                f"[scan] {'.'.join(own)} must be a list of values, not {shown(value)}."
            )
    return found


def _files_in(value: object) -> list[str]:
    if isinstance(value, list):
        return [name for each in value if isinstance(each, dict) for name in _files_in(each)]
    if not isinstance(value, dict):
        return []
    own = [each for key, each in value.items() if key.lower() == "file" and isinstance(each, str)]
    return [name.replace("\\", "/") for name in own] + [
        n for each in value.values() for n in _files_in(each)
    ]


def _planned(
    base: Mapping[str, Any], folder: Path, paths: Mapping[str, tuple[str, ...]], /, **point: Any
) -> Strategy:
    study = deepcopy(dict(base))
    for name, value in point.items():
        table, (*parents, last) = study, paths[name]
        for key in parents:
            table = table.setdefault(_spelt_as_in(table, key), {})
            if not isinstance(table, dict):
                raise InputError(f"{key} is no table, so it has no {last}.")
        table[_spelt_as_in(table, last)] = value
    return plan_study(study, folder)


def _spelt_as_in(table: Mapping[str, Any], key: str) -> str:
    return key if key in table else next((own for own in table if own.lower() == key.lower()), key)


def _run(planned: Callable[..., Strategy], /, **point: Any) -> Any:
    return run(planned(**point))
