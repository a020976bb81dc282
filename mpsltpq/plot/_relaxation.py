"""The picture of a relaxing profile."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from numpy.typing import ArrayLike

from ..arrays import Array
from ..records.reading import require_result
from ._drawing import COOL, WARM, curve, panels, profiles, quantities, shade_untrusted


def relaxation(
    run: xr.Dataset,
    *,
    charge: str = "energy",
    times: ArrayLike | None = None,
    axes: Sequence[Axes] | None = None,
) -> list[Axes]:
    """Draw profiles of a density and its current, and the two extreme sites against time.

    Bands are the uncertainty. Untrusted times are dashed or shaded.

    Args:
        run: A result of `relax`.
        charge: The name of a charge, to draw in place of the energy.
        times: The times of the profiles. By default up to five, evenly spread.
        axes: Three axes to draw on. By default a new figure is made.
    """
    require_result("run", run, "relax", energy=("time", "site"), current=("time", "site"))
    (density, label), current = quantities(run, charge).items()
    density_ax, current_ax, time_ax = drawn = panels(axes, 3, run)
    profiles(density_ax, run, density, label, times)
    profiles(current_ax, run, *current, times, legend=False)

    symbol, name = ("β", "beta") if charge == "energy" else ("βμ", f"{charge}_beta_mu")
    field = run[name].values
    for index, colour in {
        _central(field, field.max()): COOL,
        _central(field, field.min()): WARM,
    }.items():
        site = run.isel(site=index)
        text = f"site {int(site['site'])}, {symbol} = {field[index]:.3g} at first"
        curve(time_ax, site, density, "time", color=colour, label=text)
    shade_untrusted(time_ax, run)
    time_ax.set(xlabel="time t", ylabel=label)
    time_ax.legend(fontsize="small")
    return drawn


def _central(field: Array, value: float) -> int:
    """The middle one of the sites that have nearly this value, since an open end is not typical."""
    sites = np.flatnonzero(np.abs(field - value) <= 0.002 * np.ptp(field))
    return int(sites[len(sites) // 2])
