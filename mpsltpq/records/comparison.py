"""Holding saved settings against those of the study at hand, and changing a call to fit them."""

import math
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

from ..model.chain import Chain
from ..model.terms import with_complex_numbers

if TYPE_CHECKING:
    import xarray as xr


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


def unpairing(own: Mapping[str, Any], saved: Mapping[str, Any]) -> dict[str, Any]:
    """The first release never paired `Ensemble`, whatever it was told."""
    was_plain = saved.get("paired") is False and own["method"]["name"] == "ensemble"
    return {"paired": False} if was_plain and own.get("paired") else {}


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
            chain = with_complex_numbers(own[key])
            chain["charges"] = {name: chain["charges"][name] for name in saved[key]["charges"]}
            changes[key] = Chain(**chain)
    # Only an equation of state lays its points out in the order of the potentials.
    for key in ("potentials", "beta_potentials") if "betas" in own else ():
        if list(own.get(key, ())) != list(saved.get(key, ())):
            changes[key] = {name: own[key][name] for name in saved[key]}
    return changes


def in_order(result: "xr.Dataset", names: Sequence[str], grid: Sequence[str]) -> "xr.Dataset":
    """With its charges as in `names`, and the dimensions of its grid as in `grid`."""
    result = result.sel({dim: list(names) for dim in ("charge", "force") if dim in result.dims})
    for name, values in list(result.data_vars.items()):
        wanted = iter(dict.fromkeys(dim for dim in grid if dim in values.dims))
        result[name] = values.transpose(*(next(wanted) if d in grid else d for d in values.dims))
    return result
