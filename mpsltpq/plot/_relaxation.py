"""The picture of a relaxing profile."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from numpy.typing import ArrayLike

from ..arrays import Array
from ..records.reading import protocol_of, require_result
from ._drawing import COOL, WARM, curve, profiles, quantities, shade_untrusted
from ._layout import for_print, key, panels
from ._overlay import draw_with_overlay, require_same_job

_PROFILE = ("time", "site")


@for_print
def relaxation(
    run: xr.Dataset,
    *,
    charge: str = "energy",
    times: ArrayLike | None = None,
    overlay: xr.Dataset | None = None,
    axes: Sequence[Axes] | None = None,
) -> list[Axes]:
    """Draw profiles of a density and its current, and the two extreme sites against time.

    Bands are the uncertainty. Untrusted times are dashed or shaded.

    Args:
        run: A result of `relax`.
        charge: The name of a charge, to draw in place of the energy.
        times: The times of the profiles. By default up to five, evenly spread.
        overlay: A run of the same job with `Ensemble`, which may go on to far later times. It is
            drawn as lines and `run` as points. The third panel then shows the largest current
            against time, with a mark where the trusted time of `run` ends.
        axes: Three axes to draw on. By default a new figure is made.
    """
    require_result("run", run, "relax", energy=_PROFILE, current=_PROFILE)
    labels = quantities(run, charge)
    if overlay is not None:
        require_result("overlay", overlay, "relax", energy=_PROFILE, current=_PROFILE)
        require_same_job(run, overlay)
        draw_with_overlay(drawn := panels(axes, 3, run), run, overlay, labels, times)
        return drawn
    (density, label), current = labels.items()
    density_ax, current_ax, time_ax = drawn = panels(axes, 3, run)
    profiles(density_ax, run, density, label, times)
    profiles(current_ax, run, *current, times, legend=False)

    symbol, name = ("β", "beta") if charge == "energy" else ("βμ", f"{charge}_beta_mu")
    by_field = not protocol_of(run)
    ends = run[density].sel(time=[run["time"].min(), run["time"].max()]).transpose("time", ...)
    field = run[name].values if by_field else np.diff(ends, axis=0)[0]
    for index, colour in {
        _central(field, field.max()): COOL if by_field else WARM,
        _central(field, field.min()): WARM if by_field else COOL,
    }.items():
        site = run.isel(site=index)
        text = f"site {int(site['site'])}" + f", {symbol} = {field[index]:.3g} at first" * by_field
        curve(time_ax, site, density, "time", color=colour, label=text)
    shade_untrusted(time_ax, run)
    time_ax.set(xlabel="time $t$", ylabel=label)
    key(time_ax)
    return drawn


def _central(field: Array, value: float) -> int:
    """The middle one of the sites that have nearly this value, since an open end is not typical."""
    sites = np.flatnonzero(np.abs(field - value) <= 0.002 * np.ptp(field))
    return int(sites[len(sites) // 2])
