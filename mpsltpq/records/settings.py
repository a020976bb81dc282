"""The settings that results and checkpoints record: their formats, and how two are compared."""

import math
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from ..arrays import Result
from ..errors import InputError
from ..methods.interface import DEFAULT_CUTOFF, DEFAULT_TOLERANCE
from ..model.chain import from_settings
from ..version import __version__

FORMAT_VERSION = 2
_FIRST_STUDIES = (
    "relax",
    "equation_of_state",
    "green_kubo",
    "entropy_production",
    "fluctuation_theorem",
    "cross_validate",
)

# For the name of a method or a study: each setting that it gained after the first release, with the
# value that the code before it worked by. That need not be today's default.
LATER_SETTINGS: dict[str, dict[str, Any]] = {
    # Companions change no sample, so saved work goes on with the default and only gains them.
    # A train is saved in its own form, dense or in blocks, and goes on in that.
    "mps": {"companion": True, "symmetric": None},
    "ensemble": {"symmetric": None},
    **{study: {"weights": "global"} for study in _FIRST_STUDIES},
}


def require_readable(path: Path, version: int) -> None:
    if version > FORMAT_VERSION:
        raise InputError(
            f"{path} has format {version}, and this release reads up to {FORMAT_VERSION}. "
            "Upgrade mpsltpq."
        )


def versions(*earlier: str) -> str:
    """Of all the code that has had a hand in some work: these, and that which is running."""
    listed = [*"; ".join(earlier).split("; "), f"mpsltpq {__version__} with NumPy {np.__version__}"]
    return "; ".join(dict.fromkeys(filter(None, listed)))


def versions_of(record: Mapping[Any, Any]) -> str:
    """From the attributes of a result or a checkpoint. The first release recorded its own alone."""
    return str(record.get("versions", f"mpsltpq {record.get('mpsltpq_version', 'unknown')}"))


def with_later_settings(saved: Any) -> Any:
    """Saved settings, and those of their sources, as this release would have written them."""
    if isinstance(saved, list):
        return [with_later_settings(each) for each in saved]
    if not isinstance(saved, dict):
        return saved
    name = saved.get("study", saved.get("name"))
    missing = LATER_SETTINGS.get(name, {}) if isinstance(name, str) else {}
    completed = {key: with_later_settings(value) for key, value in saved.items()}
    return completed | {key: value for key, value in missing.items() if key not in saved}


def first_difference(saved: Mapping[str, Any], wanted: Mapping[str, Any]) -> str | None:
    """The name of a setting that differs by more than two machines' rounding."""
    for key in {**saved, **wanted}:
        old, new = saved.get(key), wanted.get(key)
        if key == "tolerance":  # whether it was given changes no sample
            old, new = (each or DEFAULT_TOLERANCE for each in (old, new))
        if key == "cutoff" and new is None and old == DEFAULT_CUTOFF:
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
    """The `last_time` of `relax` changes only its checkpoint. That of `correlations` counts."""
    ignored = "last_time" if study.get("study") == "relax" else None
    return {key: value for key, value in study.items() if key != ignored}


def without_choices(study: Mapping[str, Any]) -> dict[str, Any]:
    """The physics alone, without what `accuracy` may choose."""
    chosen = ("method", "samples", "seed", "paired", "weights")
    return {key: value for key, value in without_horizon(study).items() if key not in chosen}


def unpairing(own: Mapping[str, Any], saved: Mapping[str, Any]) -> dict[str, Any]:
    """The first release never paired `Ensemble`, whatever it was told."""
    was_plain = saved.get("paired") is False and own["method"]["name"] == "ensemble"
    return {"paired": False} if was_plain and own.get("paired") else {}


def saved_horizon(own: Mapping[str, Any], saved: Mapping[str, Any]) -> dict[str, Any]:
    """Saved work of `relax` goes on with the sites that it had, which were all of them at first."""
    if own["study"] != "relax" or own.get("last_time") == saved.get("last_time"):
        return {}
    horizon = saved.get("last_time", math.inf)
    return {"last_time": horizon} if horizon >= own["times"][-1] else {}


def was_global(own: Mapping[str, Any], saved: Mapping[str, Any]) -> bool:
    """Whether saved work is of this study, but holds only the weights of the whole chain."""
    differ = own["weights"] == "local" and saved.get("weights") == "global"
    return differ and _is_same_study({**own, "weights": "global"}, saved)


def _is_same_study(own: Mapping[str, Any], saved: Mapping[str, Any]) -> bool:
    return not first_difference(*({**s, "seed": None} for s in without_extent(own, saved)))


def reordering(own: Mapping[str, Any], saved: Mapping[str, Any]) -> dict[str, Any]:
    """The arguments that name charges, in the saved order, if that is all that differs."""
    if not _is_same_study(own, saved):
        return {}
    changes: dict[str, Any] = {}
    for key in {"chain", "quench"} & set(own):
        if list(own[key].get("charges", ())) != list(saved[key].get("charges", ())):
            chain = dict(own[key])
            chain["charges"] = {name: chain["charges"][name] for name in saved[key]["charges"]}
            changes[key] = from_settings(chain)
    # Only an equation of state lays its points out in the order of the potentials.
    for key in ("potentials", "beta_potentials") if "betas" in own else ():
        if list(own.get(key, ())) != list(saved.get(key, ())):
            changes[key] = {name: own[key][name] for name in saved[key]}
    return changes


def in_order(result: Result, names: Sequence[str], grid: Sequence[str]) -> Result:
    """With its charges as in `names`, and the dimensions of its grid as in `grid`."""
    result = result.sel({dim: list(names) for dim in ("charge", "force") if dim in result.dims})
    for name, values in list(result.data_vars.items()):
        wanted = iter(dict.fromkeys(dim for dim in grid if dim in values.dims))
        result[name] = values.transpose(*(next(wanted) if d in grid else d for d in values.dims))
    return result
