"""A relaxing profile as a film."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import xarray as xr
from matplotlib.animation import FuncAnimation
from matplotlib.artist import Artist
from matplotlib.axes import Axes

from ..records.reading import in_label_order, require_result
from ..records.text import plus_minus
from ._drawing import COOL, curve, quantities
from ._layout import panels

_MOST_FRAMES, _FRAME_MILLISECONDS = 200, 150


def animation(
    run: xr.Dataset, *, charge: str = "energy", axes: Sequence[Axes] | None = None
) -> FuncAnimation:
    """Animate a density and its current on two axes, with a frame for each of up to 200 times.

    Keep it with `.save("relax.gif", writer="pillow")`, or show `.to_jshtml()` in a notebook. The
    first profile stays as a thin line, and an untrusted time is shaded. The arguments are as for
    `relaxation`.
    """
    run = in_label_order(run)
    require_result("run", run, "relax", energy=("time", "site"), current=("time", "site"))
    labels = quantities(run, charge)
    drawn, count = panels(axes, 2, run), run.sizes["time"]
    frames = np.unique(np.linspace(0, count - 1, _MOST_FRAMES).round().astype(int))

    def draw(index: int) -> list[Artist]:
        now = run.isel(time=index)
        for ax, (name, label) in zip(drawn, labels.items(), strict=True):
            ax.clear()
            ax.plot(run["site"], run[name][0], color="0.6", linewidth=0.8)
            curve(ax, now, name, "site", color=COOL)
            # The same scale in every frame.
            margin = plus_minus(run, name)[0].fillna(0)
            extremes = (run[name] - margin).min(), (run[name] + margin).max()
            ax.update_datalim([(float(run["site"][0]), float(value)) for value in extremes])
            ax.autoscale_view()
            title = f"$t$ = {float(now['time']):g}" + ("" if now["trusted"] else " (not trusted)")
            colour = "white" if now["trusted"] else "0.88"
            ax.set(xlabel="site $n$", ylabel=label, title=title, facecolor=colour)
        return []

    figure = drawn[0].get_figure(root=True)
    assert figure is not None
    return FuncAnimation(figure, draw, frames.tolist(), interval=_FRAME_MILLISECONDS)
