"""The tables of a study file, each turned into the argument that it describes.

Keys may be in any letter case, and none is ever ignored.
"""

import inspect
from collections.abc import Callable, Collection, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from ..arrays import Array
from ..checks import (
    MOST_TIMES,
    one_of,
    positive_number,
    real_number,
    shown,
    suggestion,
)
from ..errors import InputError
from ..methods.settings import METHODS, Method
from ..model import models, profiles, states
from ..model.chain import Chain
from ..model.circuit import Circuit
from ..model.protocols.baths import Bath, HeatBath
from ..model.protocols.drive import Drive
from ..model.protocols.dynamics import OwnState
from ..model.terms import with_complex_numbers
from ..paths import path_from, read_input
from ..tables.cells import array_in
from ..tables.profile import read_profile

_TOP_LEVEL = (
    *("study", "samples", "seed", "workers", "progress", "paired", "smoothing", "time"),
    *("shard", "target_error", "max_samples", "accuracy", "time_limit", "weights", "origin"),
    *("last_time", "charge", "cut"),
    *("state", "beta", "betas", "temperature", "temperatures", "times", "method", "steadiness"),
)


def lower_keys(table: object, where: str) -> dict[str, Any]:
    if not isinstance(table, dict):
        raise InputError(f"{where} must be a table of keys and values, not {shown(table)}.")
    lowered: dict[str, Any] = {}
    for key, value in table.items():
        if key.lower() in lowered:
            raise InputError(f"{where} has the key {shown(key.lower())} twice. Remove one.")
        lowered[key.lower()] = value
    return lowered


def name_among(key: str, value: object, known: Collection[str]) -> str:
    return one_of(key, value.strip().lower() if isinstance(value, str) else value, known)


def require_keys(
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
            if key in _TOP_LEVEL and where.startswith("["):
                advice = "It belongs at the top of the file, above the first table."
            raise InputError(f"{where} has no key {shown(key)}. {advice}")
    for key, parameter in keywords.items():
        if parameter.default is parameter.empty and key not in table:
            raise InputError(f"{where} needs the key {key!r}.")


def chain_from(table: dict[str, Any], folder: Path, where: str = "[chain]") -> Chain | Circuit:
    table = {key: _with_matrices(each, folder) for key, each in with_complex_numbers(table).items()}
    if "model" in table:
        build = getattr(models, name_among("model", table.pop("model"), models.__all__))
        if "terms" in table:
            raise InputError(f"{where} has both model and terms. Keep one.")
        require_keys(table, where, build)
        return build(**table)
    kind = Circuit if "gates" in table else Chain
    require_keys(table, where, kind, also=["model", "gates"])
    if isinstance(table.get("site"), str):
        table["site"] = table["site"].strip().lower()
    return kind(**table)


def _with_matrices(value: Any, folder: Path, is_coupling: bool = False) -> Any:
    """Each { file = ... } becomes a path. A word's own coupling may be one, for its pairs."""
    if isinstance(value, list):
        return [_with_matrices(each, folder) if isinstance(each, dict) else each for each in value]
    if not isinstance(value, dict):
        return value
    if [key.lower() for key in value] == ["file"]:
        path = path_from(folder, *value.values())
        return {"pairs": path} if is_coupling else path
    keys = (key.lower() if is_coupling else key for key in value)
    pairs = zip(keys, value.values(), strict=True)
    return {key: _with_matrices(each, folder, " " in key.strip()) for key, each in pairs}


def method_from(value: object) -> Method:
    table = lower_keys({"name": value} if isinstance(value, str) else value, "[method]")
    name = name_among("The method's name", table.pop("name", "mps"), METHODS)
    require_keys(table, f"[method] {name!r}", METHODS[name], also=["name"])
    return METHODS[name](**table)


def profile_from(table: dict[str, Any], key: str, sites: int, folder: Path) -> object:
    forms = ("profile", "values", "file")
    given = [form for form in forms if form in table]
    if len(given) != 1:
        stray = next((k for k in table if suggestion(k, forms).startswith("Did")), None)
        advice = f" {suggestion(stray, forms)}" if stray and not given else ""
        raise InputError(f"[{key}] needs exactly one of the keys profile, values and file.{advice}")
    value = table.pop(given[0])
    if given == ["profile"]:
        build = getattr(profiles, name_among("profile", value, profiles.__all__))
        require_keys(table, f"[{key}]", build, supplied=["sites"])
        return build(sites, **table)
    if table:
        raise InputError(f"[{key}] with {given[0]} takes no other key. Remove {shown(min(table))}.")
    if given == ["values"]:
        return value
    path = path_from(folder, value)
    values = read_profile(path, key)
    if values.size != sites:
        raise InputError(f"{path} has {values.size} values but the chain has {sites} sites.")
    return values


def grid_from(table: dict[str, Any], key: str) -> object:
    if "values" in table:
        if len(table) > 1:
            raise InputError(f"[{key}] takes values, or else stop and step, but not both.")
        return table["values"]
    require_keys(table, f"[{key}]", _evenly_spaced, also=["values"])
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


def state_from(value: object, sites: int, folder: Path) -> object:
    table = lower_keys({"name": value} if isinstance(value, str) else value, "[state]")
    if set(table) == {"fingerprint"}:  # a result's record, which is enough to merge by
        return OwnState((), table)
    if set(table) == {"file"}:
        return _vector(path_from(folder, table["file"]), sites)
    if "name" not in table:
        raise InputError(f"[state] needs a name, of {', '.join(states.__all__)}, or only a file.")
    build = getattr(
        states, name := name_among("The state's name", table.pop("name"), states.__all__)
    )
    require_keys(table, "[state]", build, supplied=["sites"])
    return build(**with_complex_numbers(table)) if name == "product" else build(sites)


def _vector(path: Path, sites: int) -> object:
    vector = array_in(read_input(path), path)
    if vector is None or vector.size <= sites:
        raise InputError(f"{path} must hold the whole state vector, saved with numpy.save.")
    return vector


def drive_from(value: object) -> Drive | list[Drive]:
    return [_drive(each) for each in value] if isinstance(value, list) else _drive(value)


def _drive(value: object) -> Drive:
    require_keys(table := lower_keys(value, "[drive]"), "[drive]", Drive)
    if isinstance(amplitude := table["amplitude"], dict):
        amplitude = lower_keys(amplitude, "The drive's amplitude")
        if isinstance(amplitude.get("shape"), str):
            amplitude["shape"] = amplitude["shape"].strip().lower()
    return Drive(**with_complex_numbers(table | {"amplitude": amplitude}))


def baths_from(value: object) -> list[Bath | HeatBath]:
    if not isinstance(tables := [value] if isinstance(value, dict) else value, list):
        raise InputError(f"Each bath is a table under [[baths]], not {shown(value)}.")
    found: list[Bath | HeatBath] = []
    for table in (lower_keys(each, "[[baths]]") for each in tables):
        kind = HeatBath if {"end", "beta", "temperature"} & set(table) else Bath
        require_keys(table, "[[baths]]", kind)
        for key in ("end", "sites"):
            if isinstance(table.get(key), str):
                table[key] = table[key].strip().lower()
        found.append(kind(**with_complex_numbers(table)))
    return found
