"""Pictures of the studies in equilibrium."""

from collections.abc import Sequence

import numpy as np
import xarray as xr
from matplotlib.axes import Axes

from ..sampling.record import require_result
from ._drawing import COOL, WARM, curve, panels, shade_untrusted


def equation_of_state(table: xr.Dataset, *, axes: Sequence[Axes] | None = None) -> list[Axes]:
    """Draw energy, heat capacity and entropy against β, on three axes. Crosses are not trusted."""
    require_result("table", table, "equation_of_state", heat_capacity=("beta",))
    drawn, table = panels(axes, 3, table), table.sortby("beta")
    doubtful = table.isel(beta=~table["trusted"].values)
    for ax, name in zip(drawn, ("energy", "heat_capacity", "entropy"), strict=True):
        curve(ax, table, name, "beta", color=COOL)
        if doubtful.sizes["beta"]:
            ax.plot(doubtful["beta"], doubtful[name], "x", color="0.3", label="not trusted")
            ax.legend(fontsize="small")
        ax.set(xlabel="inverse temperature β", ylabel=f"{name.replace('_', ' ')} per site")
    return drawn


def green_kubo(run: xr.Dataset, *, axes: Sequence[Axes] | None = None) -> list[Axes]:
    """Draw the correlation, and its integral with the plateau, on two axes.

    At β = 0 the conductivity vanishes, so the diffusivity is drawn.
    """
    require_result("run", run, "green_kubo", correlation=("time",))
    correlation_ax, integral_ax = drawn = panels(axes, 2, run)
    name = "conductivity" if run["beta"] else "diffusivity"
    curve(correlation_ax, run, "correlation", "time", color=COOL)
    curve(integral_ax, run, name, "time", color=COOL, label="running integral")
    if run["beta"]:
        curve(integral_ax, run, "smoothed_conductivity", "time", color=WARM, label="smoothed")
    level, error = float(run[f"plateau_{name}"]), float(run[f"plateau_{name}_error"])
    if np.isnan(level):
        integral_ax.set_title("no plateau", fontsize="small")
    else:
        integral_ax.axhline(
            level, color="0.2", linestyle=":", label=f"plateau {level:.3g} ± {error:.1g}"
        )
    for ax, label in zip(drawn, ("Re⟨δJ(t) δJ(0)⟩ / N", name), strict=True):
        shade_untrusted(ax, run)
        ax.set(xlabel="time t", ylabel=label)
    integral_ax.legend(fontsize="small")
    return drawn
