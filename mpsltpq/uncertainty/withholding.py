"""Values whose ± cannot be believed are NaN, with what was computed beside them as `x_raw`."""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np

from ..arrays import Result, Variable
from .variables import raw_name, uncertain_variables


def withheld(result: Result, places: Variable, names: Iterable[str] | None = None) -> Result:
    """Without the values at these places, of each variable that runs over their dimensions."""
    changes = {}
    for name in uncertain_variables(result) if names is None else names:
        values = result[name]
        if set(places.dims) <= set(values.dims) and (places & values.notnull()).any():
            changes[raw_name(name)] = result.get(raw_name(name), values)
            changes[name] = values.where(~places, np.nan * values)  # both parts, if complex
    return result.assign(changes)


def withheld_where_unknown(result: Result) -> Result:
    """Without the values whose uncertainty is NaN."""
    for name in uncertain_variables(result):
        result = withheld(result, result[f"{name}_uncertainty"].isnull(), [name])
    return result


def as_computed(result: Result) -> Result:
    """With every value put back."""
    names = [str(name) for name in result.data_vars if raw_name(str(name)) in result]
    raw = list(map(raw_name, names))
    return result.assign({a: result[b] for a, b in zip(names, raw, strict=True)}).drop_vars(raw)


def withheld_times(result: Result) -> Variable:
    """Those at which it holds back any value."""
    found = result["time"] != result["time"]
    for name in (str(name) for name in result.data_vars if raw_name(str(name)) in result):
        missing = result[name].isnull() & result[raw_name(name)].notnull()
        found = found | missing.any([dim for dim in missing.dims if dim != "time"])
    return found
