"""The table of what each uncertainty is made of."""

from __future__ import annotations

import numpy as np
import pandas as pd
import xarray as xr

from ..records.attributes import require_result
from ..records.netcdf import loaded
from ..uncertainty.estimate import PARTS
from ..uncertainty.variables import Budget, budget_of, remedy, uncertain_variables

_ALWAYS_SHOWN = ("sampling", "truncation", "trotter")


def error_budget(run: xr.Dataset) -> pd.DataFrame:
    """Say what each variable's uncertainty is made of, and which setting would help most.

    Each figure is the largest over all of the result's sites and times. To leave some times out,
    select first: `error_budget(run.sel(time=slice(0, 8)))`.

    Args:
        run: A result of any study or analysis.

    Returns:
        A row for each variable: its `signal`, its `uncertainty`, that as a `share` of the signal,
            the parts `sampling`, `truncation`, `trotter` and any others, and the `advice`.

    >>> import mpsltpq as lt
    >>> run = lt.relax(lt.models.dm_ising(6), [1, 1, 1, 2, 2, 2], [0, 2], method=lt.Ensemble())
    >>> lt.error_budget(run).loc["current", "advice"]
    'lower dt'
    """
    run = loaded(run)
    require_result("run", run, "a study or an analysis")
    budgets = {name: budget_of(run, name) for name in uncertain_variables(run)}
    present = {part for budget in budgets.values() for part in budget.parts}
    parts = [part for part in ("sampling", *PARTS) if part in present or part in _ALWAYS_SHOWN]
    rows = {name: _row(run, name, budget, parts) for name, budget in budgets.items()}
    return pd.DataFrame.from_dict(rows, orient="index").rename_axis("variable")


def _row(run: xr.Dataset, name: str, budget: Budget, parts: list[str]) -> dict[str, float | str]:
    sizes = {part: budget.parts.get(part, 0.0) for part in parts}
    if "uncertainty" in run.attrs:  # it says why that is unknown
        sizes |= dict.fromkeys(set(parts) - {"sampling"}, np.nan)
        advice = "run it again, to measure the uncertainty"
    elif np.isnan(budget.signal):
        advice = ""
    elif np.isnan(sizes["sampling"]):
        advice = remedy(run, "sampling")
    elif np.isnan(budget.uncertainty):
        advice = "run it with its companion, or lower dt"
    elif _still_swings(run, name, budget):
        advice = "run to later times"
    else:
        advice = remedy(run, budget.largest_part) if budget.largest_part else ""
    head = {"signal": budget.signal, "uncertainty": budget.uncertainty, "share": budget.share}
    return {**head, **sizes, "advice": advice}


def _still_swings(run: xr.Dataset, name: str, budget: Budget) -> bool:
    """A plateau's own part is what its integral still changes by. While that counts, the gap from
    the smaller bond swings too, and a longer trusted stretch lowers both.
    """
    if "time" in run[name].dims or name == "susceptibility" or "bulk_trusted_time" not in run.attrs:
        return False
    goes_on = run.attrs["bulk_trusted_time"] >= run["time"].values.max()
    return bool(goes_on and budget.parts.get("other", 0) > budget.uncertainty / 4)
