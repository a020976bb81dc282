"""Telling whether two sets of settings are those of the same study."""

import math
from collections.abc import Mapping
from typing import Any

from ..methods.settings import DEFAULT_TOLERANCE, MPS


def first_difference(saved: Mapping[str, Any], wanted: Mapping[str, Any]) -> str | None:
    """The name of a setting that differs by more than two machines' rounding."""
    for key in {**saved, **wanted}:
        old, new = saved.get(key), wanted.get(key)
        if key == "tolerance":  # whether it was given changes no sample
            old, new = (each or DEFAULT_TOLERANCE for each in (old, new))
        if key == "cutoff" and new is None and old == MPS.default_cutoff:
            continue  # work at the tightest that a study would choose serves for its choice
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
    """Each without its samples and further origins, and with no more times than the others have."""
    shortest = min(len(study.get("times", ())) for study in studies)
    extent = {"samples": None, "whole_cell": None}
    cut = [{**each, **extent, "times": each.get("times", [])[:shortest]} for each in studies]
    for each in cut:
        if drive := each.get("drive"):
            channels = drive if isinstance(drive, list) else [drive]
            own = [c | {"amplitude": c["amplitude"]["pieces"][:shortest]} for c in channels]
            each["drive"] = own if len(own) > 1 else own[0]
    return cut


def without_horizon(study: Mapping[str, Any]) -> dict[str, Any]:
    """Only in `correlations` does `last_time` change more than a checkpoint."""
    ignored = "last_time" if study.get("study") != "correlations" else None
    return {key: value for key, value in study.items() if key != ignored}


def without_choices(study: Mapping[str, Any]) -> dict[str, Any]:
    """The physics alone, without what `accuracy` may choose."""
    chosen = ("method", "samples", "seed", "paired", "weights", "last_time")
    return {key: value for key, value in study.items() if key not in chosen}


def difference_in_study(saved: Mapping[str, Any], wanted: Mapping[str, Any]) -> str | None:
    """The name of a setting that makes it another study, and not just more or less of it."""
    return first_difference(*without_extent(saved, wanted))
