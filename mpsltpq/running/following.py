"""How a call must change to go on from saved work of the same study, and how to undo that."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

from ..model.chain import Chain
from ..model.terms import with_complex_numbers
from ..records.comparison import first_difference, without_extent

if TYPE_CHECKING:
    import xarray as xr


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
