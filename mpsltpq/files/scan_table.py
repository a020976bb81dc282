"""The table [scan] of a study file: other values for its keys."""

from collections.abc import Callable, Mapping
from copy import deepcopy
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

from ..checks import shown
from ..errors import InputError
from ..running.plan import Plan
from ..scanning.fingerprints import fingerprint
from ..scanning.grid import Scan
from ..scanning.study import checked_scan
from .tables import grid_from, lower_keys

# The keys that the scan itself takes, in place of each point.
_OF_THE_SCAN = ("workers", "progress", "shard")
# The first points are planned before any is run. A later fault fails that point alone.
_MOST_PLANNED = 200


def scan_from(study: Mapping[str, Any], folder: Path, plan_study: Callable[..., Any]) -> Scan:
    base = {key: value for key, value in study.items() if key not in ("scan", *_OF_THE_SCAN)}
    table = lower_keys(study["scan"], "[scan]")
    average, varied = table.pop("average", None), _flattened(table)
    lasts = [path[-1] for path in varied]
    paths = {p[-1] if lasts.count(p[-1]) == 1 else "_".join(p): p for p in varied}
    planned = partial(_planned, plan_study, base, folder, paths)
    axes = {name: varied[path] for name, path in paths.items()}
    options = {key: study.get(key) for key in _OF_THE_SCAN}
    scan = checked_scan(partial(_run, planned), "", axes, average, **options)
    for point in scan.points[:_MOST_PLANNED]:
        try:
            planned(**point)
        except InputError as error:
            raise InputError(f"At the point {shown(point)} of [scan]: {error}") from None
    read = [
        Path(folder, each).read_bytes().hex()
        for each in _files_in(base)
        if Path(folder, each).is_file()
    ]
    return replace(scan, identity=fingerprint([base, sorted(paths.items()), read]))


def _flattened(table: Mapping[str, Any], path: tuple[str, ...] = ()) -> dict[tuple[str, ...], Any]:
    found: dict[tuple[str, ...], Any] = {}
    for key, value in table.items():
        own = (*path, *key.split("."))
        if isinstance(value, dict) and not {"stop", "values"} & set(value):
            found |= _flattened(value, own)
        elif isinstance(value, dict | list):
            found[own] = grid_from(value, "scan") if isinstance(value, dict) else value
        else:
            raise InputError(
                f"[scan] {'.'.join(own)} must be a list of values, not {shown(value)}."
            )
    return found


def _files_in(value: object) -> list[str]:
    if not isinstance(value, dict):
        return []
    own = [each for key, each in value.items() if key.lower() == "file" and isinstance(each, str)]
    return [name.replace("\\", "/") for name in own] + [
        n for each in value.values() for n in _files_in(each)
    ]


def _planned(
    plan_study: Callable[..., Any],
    base: Mapping[str, Any],
    folder: Path,
    paths: Mapping[str, tuple[str, ...]],
    /,
    **point: Any,
) -> Plan:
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


def _run(planned: Callable[..., Plan], /, **point: Any) -> Any:
    return planned(**point).run()
