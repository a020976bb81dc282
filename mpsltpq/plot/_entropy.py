"""Pictures of the second law and the fluctuation theorem."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import xarray as xr
from matplotlib.axes import Axes

from ..records.reading import require_result
from ._drawing import COOL, WARM, curve, profiles, shade_untrusted
from ._layout import for_print, key, panels


@for_print
def entropy_production(run: xr.Dataset, *, axes: Sequence[Axes] | None = None) -> list[Axes]:
    """Draw the entropy produced against time, and the matched profiles, on two axes."""
    require_result("run", run, "entropy_production", entropy_production=("time",))
    time_ax, profile_ax = drawn = panels(axes, 2, run)
    curve(time_ax, run, "entropy_production", "time", color=COOL)
    shade_untrusted(time_ax, run)
    time_ax.set(xlabel="time $t$", ylabel="entropy production $Σ$")
    profiles(profile_ax, run, "matched_beta", "matched $β(n)$")
    return drawn


@for_print
def fluctuation_theorem(run: xr.Dataset, *, axes: Sequence[Axes] | None = None) -> list[Axes]:
    """Draw the real and the imaginary parts of G_F(z) and G_B(i−z), on two axes."""
    require_result("run", run, "fluctuation_theorem", forward=("z",), backward=("z",))
    drawn, run = panels(axes, 2, run), run.sortby("z")
    for ax, part, label in zip(drawn, (np.real, np.imag), ("Re $G$", "Im $G$"), strict=True):
        parts = run.assign({way: ("z", part(run[way].values)) for way in ("forward", "backward")})
        curve(ax, parts, "forward", "z", color=COOL, label="forward, $G_F(z)$")
        curve(ax, parts, "backward", "z", color=WARM, linestyle="--", label="backward, $G_B(i-z)$")
        ax.set(xlabel="$z$", ylabel=label, title="" if run["trusted"] else "not trusted")
    key(drawn[0])
    return drawn
