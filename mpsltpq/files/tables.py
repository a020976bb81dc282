"""The tables of a study file, each turned into the argument that it describes."""

from pathlib import Path
from typing import Any

import numpy as np

from ..arrays import Array
from ..checks import MOST_TIMES, positive_number, real_number, shown, suggestion
from ..errors import InputError
from ..methods.catalogue import METHODS
from ..methods.protocol import Method
from ..model import models, profiles
from ..model.chain import Chain
from ..model.terms import with_complex_numbers
from ..paths import path_from
from .columns import columns_for
from .keys import lower_keys, name_among, require_keys
from .profile_table import read_profile


def chain_from(table: dict[str, Any], where: str = "[chain]") -> Chain:
    table = with_complex_numbers(table)
    if "model" in table:
        build = getattr(models, name_among("model", table.pop("model"), models.__all__))
        if "terms" in table:
            raise InputError(f"{where} has both model and terms. Keep one.")
        require_keys(table, where, build)
        return build(**table)
    require_keys(table, where, Chain, also=["model"])
    if isinstance(table.get("site"), str):
        table["site"] = table["site"].strip().lower()
    return Chain(**table)


def method_from(value: object) -> Method:
    table = lower_keys({"name": value} if isinstance(value, str) else value, "[method]")
    name = name_among("The method's name", table.pop("name", "mps"), METHODS)
    require_keys(table, f"[method] {name!r}", METHODS[name].settings, also=["name"])
    return METHODS[name].settings(**table)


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
    is_temperature = key.endswith("temperature")
    values = read_profile(path, columns_for(key.replace("temperature", "beta")), is_temperature)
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
