"""Pictures of temperatures, Fourier's law and the heat equation."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from numpy.typing import ArrayLike

from ..arrays import PROFILE
from ..records.attributes import require_result
from ..records.text import plus_minus
from ._drawing import COOL, WARM, chosen_times, colour_map, curve, profiles, quantities
from ._layout import for_print, key, panels

_MOST_DOTS = 200


@for_print
def local_temperature(run: xr.Dataset, *, axes: Sequence[Axes] | None = None) -> list[Axes]:
    """Draw the temperature and the current over site and time, on two axes.

    If β is not positive everywhere, β is drawn in place of the temperature.
    """
    require_result("run", run, "local_temperature", temperature=PROFILE)
    temperature_ax, current_ax = drawn = panels(axes, 2, run)
    if (run["local_beta"] <= 0).any():
        colour_map(temperature_ax, run, "local_beta", "inverse temperature $β(n)$", signed=True)
    else:
        colour_map(temperature_ax, run, "temperature", "temperature $T(n)$", signed=False)
    colour_map(current_ax, run, "current", "energy current $J(n)$", signed=True)
    return drawn


@for_print
def fourier_conductivity(run: xr.Dataset, *, axes: Sequence[Axes] | None = None) -> list[Axes]:
    """Draw the current against the gradient with the fit, and their local ratio, on two axes."""
    require_result("run", run, "fourier_conductivity", local_conductivity=PROFILE)
    law_ax, map_ax = drawn = panels(axes, 2, run)
    gradient, current = run["temperature_gradient"].values, run["current"].values
    used, kappa = run["fitted"].values, float(run["conductivity"])
    law_ax.plot(gradient[~used], current[~used], ".", color="0.75", markersize=3, label="left out")
    law_ax.errorbar(
        gradient[used],
        current[used],
        plus_minus(run, "current")[0].values[used],
        fmt=".",
        color=COOL,
        markersize=3,
        linewidth=0.5,
        label="fitted",
    )
    if used.any():
        ends = np.array([gradient[used].min(), gradient[used].max()])
        label = f"$κ$ = {kappa:.3g} ± {float(plus_minus(run, 'conductivity')[0]):.1g}"
        law_ax.plot(ends, -kappa * ends, color=WARM, label=label, zorder=3)
    law_ax.set(xlabel="$T(n) - T(n-1)$", ylabel="energy current $J(n)$")
    law_ax.locator_params(axis="x", nbins=5)
    key(law_ax)
    colour_map(map_ax, run, "local_conductivity", "$-J(n) / ∇T(n)$", signed=False)
    return drawn


@for_print
def hydrodynamics(
    heat: xr.Dataset,
    *,
    charge: str = "energy",
    times: ArrayLike | None = None,
    axes: Sequence[Axes] | None = None,
) -> list[Axes]:
    """Lay hydrodynamics, as lines, over the quantum result, as dots, on two axes.

    Dots are hollow at untrusted times. `charge` and `times` are as for `relaxation`.
    """
    require_result("heat", heat, "solve_hydrodynamics", quantum_energy=PROFILE)
    labels = quantities(heat, charge)
    drawn = panels(axes, 2, heat)
    drawn[0].set_title("lines: hydrodynamics; dots: quantum chain")
    for ax, (name, label) in zip(drawn, labels.items(), strict=True):
        profiles(ax, heat, name, label, times, legend=name == charge)
        for now, colour in chosen_times(heat, times):
            fill = "full" if now["quantum_trusted"] else "none"
            dots: dict[str, Any] = {
                "linestyle": "",
                "marker": "o",
                "markersize": 2,
                "fillstyle": fill,
            }
            dots["markevery"] = 1 + heat.sizes["site"] // _MOST_DOTS
            curve(ax, now, f"quantum_{name}", "site", color=colour, **dots)
    return drawn
