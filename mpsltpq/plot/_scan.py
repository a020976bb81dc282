"""Pictures of a study repeated: over any parameters, or over bonds and time steps."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import xarray as xr
from matplotlib.axes import Axes

from ..checks import one_of
from ..errors import InputError
from ..records.attributes import dims_of, require_result, scanned_axes, shown_variable
from ..records.text import plus_minus
from ._drawing import COOL, curve, ordered_colours, part_of
from ._layout import for_print, key, panels

_LABELS = {
    "plateau_conductivity": "conductivity $κ$",
    "conductivity": "conductivity $κ$",
    "plateau_diffusivity": "diffusion constant $D$",
}


@for_print
def scan(
    result: xr.Dataset,
    *,
    variable: str | None = None,
    along: str | None = None,
    axes: Sequence[Axes] | None = None,
) -> list[Axes]:
    """Draw one variable of a scan with its uncertainty, on one axis.

    Args:
        result: A result of `scan`.
        variable: By default a transport coefficient, or else the first variable.
        along: The dimension on the horizontal axis. By default it is the variable's own last one,
            such as `site`, or else the first that was scanned. Each scanned point gets a curve,
            and any other dimension is taken at its last value.
        axes: One axis to draw on. By default a new figure is made.
    """
    require_result("result", result, "scan", computed=dims_of(result, "computed"))
    name = one_of("variable", variable or shown_variable(result), list(map(str, result.data_vars)))
    scanned, dims = scanned_axes(result), list(map(str, result[name].dims))
    if not dims:
        raise InputError(f"{name} is a single number here, so there is nothing to draw.")
    own = [dim for dim in dims if dim not in scanned]
    along = one_of("along", along or (own[-1] if own else scanned[0]), dims)
    result = result.isel({dim: -1 for dim in own if dim != along})
    result = part_of(result, np.real, name)
    if result[name].isnull().all():
        raise InputError(f"{name} is NaN at every point. Choose another variable.")
    [ax] = drawn = panels(axes, 1, result)
    others = [dim for dim in scanned if dim != along and dim in dims]
    places = list(np.ndindex(*(result.sizes[dim] for dim in others)))
    for place, colour in zip(
        places, ordered_colours(len(places)) if others else [COOL], strict=True
    ):
        one = result.isel(dict(zip(others, place, strict=True)))
        label = ", ".join(f"{dim} = {one[dim].item()}" for dim in others)
        if along in own:
            curve(ax, one, name, along, color=colour, label=label)
        else:
            margin = plus_minus(one, name)[0] if f"{name}_error" in one else None
            ax.errorbar(
                one[along], one[name], margin, fmt="o-", color=colour, label=label, capsize=2
            )
    if result[along].dtype.kind in "if":
        ax.locator_params(axis="x", nbins=6)
    fixed = "".join(f" at {dim} {result[dim].item()}" for dim in own if dim != along)
    ax.set_xlabel(along, parse_math=False)
    ax.set_ylabel(_LABELS.get(name, name) + fixed, parse_math=name in _LABELS)
    if others:
        key(ax)
    # Labels that a user typed are text, whatever dollar signs they hold.
    typed = ax.get_xticklabels() if result[along].dtype.kind not in "iuf" else []
    for text in [*typed, *(legend.get_texts() if (legend := ax.get_legend()) else [])]:
        text.set_parse_math(False)
    return drawn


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
    gap_ax.axhline(runs.attrs["allowed_gap"], color="0.3", linestyle=":", label="allowed gap")
    curves_ax.set(xlabel="time $t$", ylabel=ylabel)
    gap_ax.set(xlabel="time $t$", ylabel=f"largest gap in {name}", yscale="log")
    gap_ax.set_ylim(bottom=max(gap_ax.get_ylim()[0], 1e-4 * runs.attrs["allowed_gap"]))
    for ax in drawn:
        key(ax)
    return drawn
