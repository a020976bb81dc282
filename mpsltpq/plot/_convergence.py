"""The picture of a study repeated over bonds and time steps."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import xarray as xr
from matplotlib.axes import Axes

from ..records.reading import require_result
from ._drawing import ordered_colours
from ._layout import for_print, key, panels


@for_print
def convergence(runs: xr.Dataset, *, axes: Sequence[Axes] | None = None) -> list[Axes]:
    """Draw each run where the runs differ most, and each run's gap from its reference.

    Args:
        runs: A result of `convergence`.
        axes: Two axes to draw on. By default a new figure is made.
    """
    require_result("runs", runs, "convergence", gap=("run", "time"))
    curves_ax, gap_ax = drawn = panels(axes, 2, runs)
    name = runs.attrs["compared"]
    curves, ylabel = runs[name], name
    if "site" in curves.dims:
        curves = curves.isel(site=int(np.argmax(curves.std("run").max("time").values)))
        ylabel = f"{name} on site {int(curves['site'])}"
    if np.iscomplexobj(curves):
        curves, ylabel = curves.real, f"real part of {ylabel}"
    times, largest = runs["time"].values, runs["max_bond"].values.max()
    for index, colour in enumerate(ordered_colours(runs.sizes["run"])):
        run = runs.isel(run=index)
        label = f"bond {int(run['max_bond'])}, dt {float(run['dt']):.3g}"
        style = "--" if run["dt"] < runs["dt"][0] else "-"
        curves_ax.plot(times, curves.isel(run=index), style, color=colour, label=label)
        gap = run["gap"].where(run["gap"] > 0)
        if gap.notnull().any():
            varied = "shortest dt" if run["max_bond"] == largest else "largest bond"
            gap_ax.plot(times, gap, style, color=colour, label=f"{label}, from the {varied}")
    gap_ax.axhline(runs.attrs["allowed_gap"], color="0.3", linestyle=":", label="tolerance")
    curves_ax.set(xlabel="time $t$", ylabel=ylabel)
    gap_ax.set(xlabel="time $t$", ylabel=f"largest gap in {name}", yscale="log")
    gap_ax.set_ylim(bottom=max(gap_ax.get_ylim()[0], 1e-4 * runs.attrs["allowed_gap"]))
    for ax in drawn:
        key(ax)
    return drawn
