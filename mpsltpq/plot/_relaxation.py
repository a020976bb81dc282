"""The picture of a relaxing profile."""

from collections.abc import Sequence

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from numpy.typing import ArrayLike

from ..arrays import Array
from ..sampling.record import require_result
from ._drawing import COOL, WARM, curve, panels, profiles, shade_untrusted


def relaxation(
    run: xr.Dataset, *, times: ArrayLike | None = None, axes: Sequence[Axes] | None = None
) -> list[Axes]:
    """Draw profiles of energy and current, and the hottest and coldest site against time.

    Bands are one standard error. Untrusted times are dashed or shaded.

    Args:
        run: A result of `relax`.
        times: The times of the profiles. By default up to five, evenly spread.
        axes: Three axes to draw on. By default a new figure is made.
    """
    require_result("run", run, "relax", energy=("time", "site"), current=("time", "site"))
    energy_ax, current_ax, time_ax = drawn = panels(axes, 3, run)
    profiles(energy_ax, run, "energy", "energy h(n)", times)
    profiles(current_ax, run, "current", "energy current J(n)", times, legend=False)

    beta = run["beta"].values
    for index, colour in {
        _central(beta, beta.max()): COOL,
        _central(beta, beta.min()): WARM,
    }.items():
        site = run.isel(site=index)
        label = f"site {int(site['site'])}, β = {beta[index]:.3g} at first"
        curve(time_ax, site, "energy", "time", color=colour, label=label)
    shade_untrusted(time_ax, run)
    time_ax.set(xlabel="time t", ylabel="energy h(n)")
    time_ax.legend(fontsize="small")
    return drawn


def _central(beta: Array, value: float) -> int:
    """The middle one of the sites that have this value."""
    sites = np.flatnonzero(beta == value)
    return int(sites[len(sites) // 2])
