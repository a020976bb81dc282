"""The keys of a study file: in any letter case, and never ignored."""

import inspect
from collections.abc import Callable, Collection, Mapping
from typing import Any

from ..checks import one_of, shown, suggestion
from ..errors import InputError
from ..model.temperatures import TEMPERATURE_FOR

_TOP_LEVEL = (
    *("study", "samples", "seed", "workers", "progress", "paired", "smoothing", "time"),
    *("shard", "target_error", "max_samples", "accuracy", "time_limit", "weights", "origin"),
    "last_time",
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
        other = TEMPERATURE_FOR.get(key) if TEMPERATURE_FOR.get(key) in keywords else None
        if parameter.default is parameter.empty and key not in table and other not in table:
            raise InputError(f"{where} needs the key {key!r}{f', or {other!r}' * bool(other)}.")
