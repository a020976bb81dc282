"""Going on from a checkpoint, whose arrays have no labels, with charges named in another order."""

from collections.abc import Mapping, Sequence
from typing import Any

from ..arrays import Result
from ..model.chain import from_settings


def reordering(own: Mapping[str, Any], saved: Mapping[str, Any]) -> dict[str, Any]:
    """The arguments that name charges, in the saved order."""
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
