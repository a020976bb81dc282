"""Pictures of transport: temperatures, Fourier's law, the heat equation, drives and baths."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from numpy.typing import ArrayLike

from ..arrays import PROFILE
from ..errors import InputError
from ..records.attributes import in_label_order, protocol_of, require_result
from ..records.text import plus_minus
from ._drawing import (
    COOL,
    WARM,
    chosen_times,
    colour_map,
    curve,
    ordered_colours,
    profiles,
    quantities,
    shade_untrusted,
)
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


@for_print
def steady_state(
    run: xr.Dataset, *, charge: str = "energy", axes: Sequence[Axes] | None = None
) -> list[Axes]:
    """Draw a density, its current and its β or βμ along the chain, on three axes.

    The bulk is shaded, and currents within a bath are left out. `charge` is the name of one to draw
    in place of the energy.
    """
    require_result("run", run := in_label_order(run), "steady_state", local_beta=("site",))
    field = {"local_beta": "inverse temperature $β(n)$"}
    labels = quantities(run, charge)
    labels |= field if charge == "energy" else {f"local_{charge}_beta_mu": f"βμ of {charge}"}
    drawn, bulk = panels(axes, 3, run), run["site"].values[run["bulk"].values]
    for ax, (name, label) in zip(drawn, labels.items(), strict=True):
        # An open chain has no bond before its first site, and a short h(n) on its last.
        kept = np.ones(run.sizes["site"], bool)
        if name.endswith("current"):
            kept = run["between_baths"].values & (run["site"].values > 0)
        kept[-1] &= name != "energy"
        shown = run.isel(site=kept)
        curve(ax, shown, name, "site", color=COOL, linestyle="-" if run["trusted"] else "--")
        ax.axvspan(bulk[0], bulk[-1], color="0.93", zorder=0)
        ax.set(xlabel="site $n$", ylabel=label)
        ax.locator_params(axis="x", integer=True)
    drawn[1].axhline(0, color="0.5", linewidth=0.5)
    if "conductivity" in run:
        kappa, margin = float(run["conductivity"]), float(plus_minus(run, "conductivity")[0])
        title = f"$κ$ = {kappa:.3g} ± {margin:.1g}\nat $β$ = {float(run['bulk_beta']):.3g}"
        drawn[2].set_title(title, fontsize="small")
    if not run["trusted"]:
        drawn[0].set_title("not trusted", fontsize="small")
    return drawn


@for_print
def exchange(
    run: xr.Dataset, *, charge: str = "energy", axes: Sequence[Axes] | None = None
) -> list[Axes]:
    """Draw against time what a drive and baths give to the chain, on two axes.

    The first has the change of the whole chain's energy or `charge`, beside the work. The second
    has what the drive and each bath put in per unit time. Bands add up those of all sites.
    """
    require_result("run", run := in_label_order(run), "relax", energy=("time", "site"))
    quantities(run, charge)
    is_driven, has_baths = "drive" in protocol_of(run) and charge == "energy", "inflow" in run
    if not (is_driven or has_baths):
        raise InputError(f"Nothing in this run gives the chain any {charge}.")
    total_ax, rate_ax = drawn = panels(axes, 2, run)
    totals = run[[name for name in run.data_vars if run[name].dims == ("time", "site")]]
    totals = totals.sum("site", skipna=False)
    totals[charge] = totals[charge] - totals[charge][0]
    curve(total_ax, totals, charge, "time", color=COOL, label="change in the chain")
    if is_driven:
        curve(total_ax, totals, "work", "time", color=WARM, linestyle="--", label="work")
        curve(rate_ax, totals, "power", "time", color=WARM, label="drive")
    for bath, colour in enumerate(ordered_colours(run.sizes["bath"]) if has_baths else ()):
        own = run.isel(bath=bath).sel(charge=charge)
        curve(rate_ax, own, "inflow", "time", color=colour, label=f"bath {bath}")
    for ax, label in zip(drawn, (charge, f"{charge} put in per unit time"), strict=True):
        shade_untrusted(ax, run, charge, *["work"] * is_driven)
        ax.set(xlabel="time $t$", ylabel=label)
        key(ax)
    return drawn
