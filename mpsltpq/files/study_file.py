"""Study files: TOML whose keys are the Python keywords."""

import inspect
import re
import tomllib
from collections.abc import Callable, Collection, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from ..arrays import Array
from ..checks import MOST_TIMES, one_of, positive_number, real_number, shown, suggestion
from ..errors import InputError
from ..methods.base import Method
from ..methods.dense import Dense
from ..methods.ensemble import Ensemble
from ..methods.mps import MPS
from ..model import models, profiles
from ..model.chain import Chain
from ..model.terms import complex_couplings
from ..sampling.record import Plan
from ..sampling.workers import DEFAULT_SAMPLES, Sampling
from ..studies.cross_validate import plan_cross_validate
from ..studies.inputs import solver_for
from ..studies.relax import plan_relax
from .paths import as_path, decoded, read_input
from .profile_table import read_profile

_STUDIES: dict[str, Callable[..., Plan]] = {
    "relax": plan_relax,
    "cross_validate": plan_cross_validate,
}
_METHODS: dict[str, type[Method]] = {method._name: method for method in (MPS, Dense, Ensemble)}
_SAMPLING = {"samples": DEFAULT_SAMPLES, "seed": None, "workers": None, "progress": None}
_COMMON = ("study", "chain", "method", *_SAMPLING)
# Word processors and web pages put these in place of the plain characters.
_PLAIN_CHARACTERS = str.maketrans({"\u00a0": " ", "\u2212": "-", "\u201c": '"', "\u201d": '"'})


def read_study(path: Path, **overrides: object) -> Plan:
    """Check all of a study file. `overrides` take the place of its top-level keys."""
    text = decoded(read_input(path), path)
    try:
        return plan_study(_lower_keys(_parsed(text), "the study") | overrides, path.parent)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def plan_study(study: Mapping[str, Any], folder: Path) -> Plan:
    """Plan the study that a parsed file, or the `settings` of a result, describes."""
    plan = _STUDIES[_name("study", study.get("study", "relax"), _STUDIES)]
    _require_keys(study, "the study", plan, also=_COMMON, supplied=["sampling"])
    if "chain" not in study:
        raise InputError("the study needs a [chain] table.")
    chain = _chain(_lower_keys(study["chain"], "[chain]"))
    solver = solver_for(chain, _method(study.get("method", "mps")))
    sampling = Sampling.checked(solver, **{k: study.get(k, v) for k, v in _SAMPLING.items()})
    arguments = {key: value for key, value in study.items() if key not in _COMMON}
    for key, value in arguments.items():
        if isinstance(value, dict) and key == "beta":
            arguments[key] = _profile(_lower_keys(value, f"[{key}]"), key, chain.sites, folder)
        elif isinstance(value, dict) and key == "times":
            arguments[key] = _grid(_lower_keys(value, f"[{key}]"), key)
    return plan(sampling, **arguments)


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


def _lower_keys(table: object, where: str) -> dict[str, Any]:
    if not isinstance(table, dict):
        raise InputError(f"{where} must be a table of keys and values, not {shown(table)}.")
    lowered: dict[str, Any] = {}
    for key, value in table.items():
        if key.lower() in lowered:
            raise InputError(f"{where} has the key {shown(key.lower())} twice. Remove one.")
        lowered[key.lower()] = value
    return lowered


def _name(key: str, value: object, known: Collection[str]) -> str:
    return one_of(key, value.strip().lower() if isinstance(value, str) else value, known)


def _require_keys(
    table: Mapping[str, Any],
    where: str,
    function: Callable[..., Any],
    also: Collection[str] = (),
    supplied: Collection[str] = (),
) -> None:
    """Hold a table against the keywords of the function that it will be passed to."""
    keywords = {
        k: p for k, p in inspect.signature(function).parameters.items() if k not in supplied
    }
    known = [*keywords, *also]
    for key in table:
        if key not in known:
            advice = suggestion(key, known)
            if key in _COMMON or key == "paired":
                advice = "It belongs at the top of the file, above the first table."
            raise InputError(f"{where} has no key {shown(key)}. {advice}")
    for key, parameter in keywords.items():
        if parameter.default is parameter.empty and key not in table:
            raise InputError(f"{where} needs the key {key!r}.")


def _chain(table: dict[str, Any]) -> Chain:
    if "model" in table:
        build = getattr(models, _name("model", table.pop("model"), models.__all__))
        if "terms" in table:
            raise InputError("[chain] has both model and terms. Keep one.")
        _require_keys(table, "[chain]", build)
        return build(**table)
    _require_keys(table, "[chain]", Chain, also=["model"])
    if isinstance(table["terms"], dict):
        table["terms"] = complex_couplings(table["terms"])
    if isinstance(table.get("site"), str):
        table["site"] = table["site"].strip().lower()
    return Chain(**table)


def _method(value: object) -> Method:
    table = _lower_keys({"name": value} if isinstance(value, str) else value, "[method]")
    name = _name("The method's name", table.pop("name", "mps"), _METHODS)
    _require_keys(table, f"[method] {name!r}", _METHODS[name], also=["name"])
    return _METHODS[name](**table)


def _profile(table: dict[str, Any], key: str, sites: int, folder: Path) -> object:
    forms = ("profile", "values", "file")
    given = [form for form in forms if form in table]
    if len(given) != 1:
        stray = next((k for k in table if suggestion(k, forms).startswith("Did")), None)
        advice = f" {suggestion(stray, forms)}" if stray and not given else ""
        raise InputError(f"[{key}] needs exactly one of the keys profile, values and file.{advice}")
    value = table.pop(given[0])
    if given == ["profile"]:
        build = getattr(profiles, _name("profile", value, profiles.__all__))
        _require_keys(table, f"[{key}]", build, supplied=["sites"])
        return build(sites, **table)
    if table:
        raise InputError(f"[{key}] with {given[0]} takes no other key. Remove {shown(min(table))}.")
    if given == ["values"]:
        return value
    path = folder / as_path(value.replace("\\", "/") if isinstance(value, str) else value)
    values = read_profile(path)
    if values.size != sites:
        raise InputError(f"{path} has {values.size} values but the chain has {sites} sites.")
    return values


def _grid(table: dict[str, Any], key: str) -> object:
    if "values" in table:
        if len(table) > 1:
            raise InputError(f"[{key}] takes values, or else stop and step, but not both.")
        return table["values"]
    _require_keys(table, f"[{key}]", _evenly_spaced, also=["values"])
    return _evenly_spaced(**table)


def _evenly_spaced(stop: object, step: object, start: object = 0) -> Array:
    """From `start` to `stop`, which is included even if the last step is a short one."""
    first, last = real_number("start", start), real_number("stop", stop)
    spacing = positive_number("step", step)
    count = (last - first) / spacing
    if not 0 <= count < MOST_TIMES:
        raise InputError(
            f"Steps of {spacing:g} from {first:g} to {last:g} must give from 1 to "
            f"{MOST_TIMES:,} values. Check start, stop and step."
        )
    # Rounded, so that 3 × 0.1 can be selected as 0.3.
    steps = [float(f"{first + spacing * i:.14g}") for i in range(int(np.ceil(count - 1e-9)))]
    return np.array([*steps, last])
