"""Holding saved settings against those of the study at hand."""

import math
from collections.abc import Mapping
from typing import Any


def first_difference(saved: Mapping[str, Any], wanted: Mapping[str, Any]) -> str | None:
    """The name of a setting that differs by more than two machines' rounding."""
    for key in {**saved, **wanted}:
        old, new = saved.get(key), wanted.get(key)
        if isinstance(old, dict) and isinstance(new, dict):
            if inner := first_difference(old, new):
                return f"{key}.{inner}"
        elif not _same(old, new):
            return key
    return None


def _same(old: object, new: object, scale: float = 0.0) -> bool:
    if isinstance(old, list) and isinstance(new, list):
        scale = max((abs(each) for each in old if isinstance(each, float)), default=0.0)
        return len(old) == len(new) and all(map(_same, old, new, [scale] * len(old)))
    if isinstance(old, dict) and isinstance(new, dict):
        return first_difference(old, new) is None
    if isinstance(old, float) and isinstance(new, float):
        return math.isclose(old, new, rel_tol=1e-13, abs_tol=1e-13 * scale)
    return old == new


def without_extent(*studies: Mapping[str, Any]) -> list[dict[str, Any]]:
    """Each without its number of samples, and with no more times than the others have."""
    shortest = min(len(study.get("times", ())) for study in studies)
    cut = [{**each, "samples": None, "times": each.get("times", [])[:shortest]} for each in studies]
    for each in cut:
        if drive := each.get("drive"):
            each["drive"] = {**drive, "amplitude": drive["amplitude"]["pieces"][:shortest]}
    return cut


def without_choices(study: Mapping[str, Any]) -> dict[str, Any]:
    """The physics alone, without what `accuracy` may choose."""
    chosen = ("method", "samples", "seed", "paired", "weights")
    return {key: value for key, value in study.items() if key not in chosen}
