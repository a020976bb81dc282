"""The picture of counting statistics."""

from __future__ import annotations

from collections.abc import Sequence

import xarray as xr
from matplotlib.axes import Axes

from ..records.attributes import in_label_order, require_result
from ..uncertainty.variables import computed, trust_of
from ._drawing import COOL, WARM, chosen_times, curve, ordered_colours, shade_untrusted
from ._layout import for_print, key, panels


@for_print
def counting(run: xr.Dataset, *, axes: Sequence[Axes] | None = None) -> list[Axes]:
    """Draw the cumulants against time, and on further axes any kurtosis and distribution."""
    require_result("run", run := in_label_order(run), "counting", cumulant=("time", "order"))
    shapes = {"skewness": COOL, "kurtosis": WARM}
    shapes = {name: colour for name, colour in shapes.items() if name in run}
    drawn = panels(axes, 1 + bool(shapes) + ("probability" in run), run)
    for order, colour in zip(run["order"].values, ordered_colours(4), strict=False):
        curve(
            drawn[0], run.sel(order=order), "cumulant", "time", color=colour, label=f"$c_{order}$"
        )
    for name, colour in shapes.items():
        label = name.replace("kurtosis", "excess kurtosis")
        curve(drawn[1], run, name, "time", color=colour, label=label)
    labels = f"cumulants of the {run.attrs['charge']} that crossed", "shape of the distribution"
    for ax, label in zip(drawn[: 1 + bool(shapes)], labels, strict=False):
        shade_untrusted(ax, run, "cumulant")
        ax.axhline(0, color="0.7", linewidth=0.5, zorder=0)
        ax.set(xlabel="time $t$", ylabel=label)
        key(ax)
    if "probability" in run:
        _distribution(drawn[-1], run)
    return drawn


def _distribution(ax: Axes, run: xr.Dataset) -> None:
    """Over the values that are large enough to be seen at some time."""
    sizes = abs(computed(run, "probability")).max("time")
    seen = run["transferred"].values[sizes.values > 1e-3 * float(sizes.max())]
    for now, colour in chosen_times(run.sel(transferred=slice(seen.min(), seen.max())), None):
        if float(now["time"]) or run.sizes["time"] == 1:  # at first it is a bare peak
            style = {"marker": "o", "linestyle": "-" if trust_of(now, "probability") else "--"}
            label = f"$t$ = {float(now['time']):g}"
            curve(ax, now, "probability", "transferred", color=colour, label=label, **style)
    ax.set(xlabel=f"{run.attrs['charge']} transferred", ylabel="probability")
    key(ax)
