"""The picture of a relaxing profile."""

from collections.abc import Sequence

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from numpy.typing import ArrayLike

from ..arrays import Array
from ..checks import numbers
from ..errors import InputError
from ._drawing import COOL, WARM, curve, ordered_colours, panels, require_variables, shade_untrusted

_DEFAULT_CURVES = 5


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
    require_variables(run, "relax", {"energy": ("time", "site"), "current": ("time", "site")})
    chosen = _time_indices(run["time"].values, times)
    energy_ax, current_ax, time_ax = drawn = panels(axes, 3, run)
    for index, colour in zip(chosen, ordered_colours(len(chosen)), strict=True):
        now = run.isel(time=index)
        trusted = bool(now["trusted"])
        label = f"t = {float(now['time']):g}" + ("" if trusted else " (not trusted)")
        style = {"color": colour, "linestyle": "-" if trusted else "--", "label": label}
        curve(energy_ax, now, "energy", "site", **style)
        curve(current_ax, now, "current", "site", **style)
    energy_ax.set(xlabel="site n", ylabel="energy h(n)")
    current_ax.set(xlabel="site n", ylabel="energy current J(n)")
    energy_ax.legend(fontsize="small")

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


def _time_indices(available: Array, wanted: ArrayLike | None) -> list[int]:
    if wanted is None:
        return sorted(set(np.linspace(0, len(available) - 1, _DEFAULT_CURVES).round().astype(int)))
    indices = []
    for time in np.atleast_1d(numbers("times", wanted)):
        nearest = int(np.argmin(np.abs(available - time)))
        if not np.isclose(available[nearest], time, rtol=1e-9, atol=0):
            raise InputError(
                f"The run has no time {time:g}. The nearest is {available[nearest]:g}."
            )
        indices.append(nearest)
    return indices


def _central(beta: Array, value: float) -> int:
    """The middle one of the sites that have this value."""
    sites = np.flatnonzero(beta == value)
    return int(sites[len(sites) // 2])
