"""The picture of `transport`, from which a reader can judge both of its extrapolations."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import xarray as xr
from matplotlib.axes import Axes

from ..arrays import Array
from ..checks import one_of, real_number
from ..errors import InputError
from ..records.attributes import dims_of, in_label_order, require_result
from ..studies.transport.result import named
from ..uncertainty.extrapolation import in_bond, line_in_bond
from ._drawing import COOL, WARM, ordered_colours
from ._layout import for_print, key, panels

_CUTS = {"schmidt": ("-", "o", "plain cut"), "density_matrix": ("--", "s", "density matrix cut")}


class _Shown(NamedTuple):
    """One current at one temperature."""

    runs: xr.DataArray  # over (cut, bond, time)
    label: str
    limit: float
    margin: float
    is_settled: bool


@for_print
def transport(
    run: xr.Dataset,
    *,
    charge: str = "energy",
    beta: float | None = None,
    axes: Sequence[Axes] | None = None,
) -> list[Axes]:
    """Draw the running integrals against time, and against 1/bond where they were read.

    The band is the limit with its uncertainty, or what an unsettled current has reached. A
    ballistic current shows its late correlation in place of the integral. With several temperatures
    a third of the axes has the coefficient against β, and the first two are for `beta`, by default
    the largest.
    """
    run = in_label_order(run)
    require_result("run", run, "transport", regime=dims_of(run, "regime"))
    names = run["charge"].values.tolist()  # a circuit has no energy, so its first charge stands in
    charge = names[0] if charge == "energy" and charge not in names else charge
    own = run.sel(charge=one_of("charge", charge, names))
    betas = np.atleast_1d(own["beta"])
    wanted = betas.max() if beta is None else real_number("beta", beta)
    if not (near := np.isclose(betas, wanted, rtol=1e-3, atol=0)).any():
        raise InputError(f"The run has no β = {wanted:g}. It has {betas.round(4).tolist()}.")
    drawn = panels(axes, 2 + (len(betas) > 1), run)
    state = own.isel(beta=near.argmax()) if "beta" in own.dims else own
    shown, time = _shown(state, charge), float(state["reached_time"])
    drawn[0].set_title(f"{charge} at β = {wanted:.3g}: {state['regime'].item()}")
    _against_time(drawn[0], shown, time)
    _against_bond(drawn[1], shown, time)
    if len(betas) > 1:
        _against_beta(drawn[2], own.sortby("beta"), charge)
    return drawn


def _shown(state: xr.Dataset, charge: str) -> _Shown:
    beta, entry = float(state["beta"]), state.sel(force=charge)
    if state["regime"] == "ballistic":
        runs, name, factor = state["running_drude_weight"], named(charge, "drude_weight"), 1.0
        label = "late correlation"
    elif charge == "energy" and beta:
        runs, name, factor, label = state["running_onsager"], "onsager", beta**2, "conductivity $κ$"
    else:
        runs, name, label = state["running_onsager"], "onsager", "integral over susceptibility"
        factor = 1 / float(state["susceptibility"])
    runs = runs.dropna("bond", how="all").dropna("time", how="all")
    is_settled = state["regime"].item() != "unsettled"
    name = name if is_settled else "reached_onsager"
    limit, margin = (factor * float(entry.get(n, np.nan)) for n in (name, f"{name}_uncertainty"))
    return _Shown(factor * runs.transpose("cut", "bond", "time"), label, limit, margin, is_settled)


def _against_time(ax: Axes, shown: _Shown, time: float) -> None:
    times, bonds = shown.runs["time"].values, shown.runs["bond"].values
    for bond, colour in zip(bonds, ordered_colours(len(bonds))[::-1], strict=True):
        for index, (cut, (style, _, _)) in enumerate(_CUTS.items()):
            own, label = shown.runs.sel(cut=cut, bond=bond), None if index else f"bond {bond}"
            ax.plot(times, own, style, color=colour, linewidth=0.7, label=label)
    value, error, _ = in_bond(bonds, shown.runs.values)
    ax.fill_between(times, value - error, value + error, color="0.85", linewidth=0, zorder=0)
    ax.plot(times, value, color="black", label="bond ∞")
    ax.axvline(time, color="0.5", linestyle=":", linewidth=0.7)
    if shown.is_settled:
        _limit(ax, shown, is_named=False)
    else:
        ax.errorbar(time, shown.limit, shown.margin, fmt="^", color=WARM, label="reached")
    ax.set(xlim=(0, None), xlabel="end of the window in time", ylabel=shown.label)
    _fit_view(ax, shown.runs.values[:, -3:, times >= time / 4], shown)
    key(ax)


def _against_bond(ax: Axes, shown: _Shown, time: float) -> None:
    own, bonds = shown.runs.sel(time=time, method="nearest"), shown.runs["bond"].values
    for cut, (_, marker, label) in _CUTS.items():
        fill = "full" if marker == "o" else "none"
        ax.plot(1 / bonds, own.sel(cut=cut), marker, color=COOL, fillstyle=fill, label=label)
    slope, limit, _ = line_in_bond(bonds, own.values[..., None])
    ax.plot(ends := np.array([0, 1 / bonds[0]]), limit + slope * ends, color="black")
    _limit(ax, shown)
    ax.set(xlabel="1 / bond", ylabel=shown.label, xlim=(0, 1.05 / bonds[0]))
    ax.set_title(f"at time {time:.3g}")
    key(ax)


def _limit(ax: Axes, shown: _Shown, is_named: bool = True) -> None:
    if np.isfinite(shown.limit):
        low, high = shown.limit - shown.margin, shown.limit + shown.margin
        label = f"{'' if shown.is_settled else 'reached: '}{shown.limit:.4g} ± {shown.margin:.2g}"
        ax.axhspan(low, high, color=WARM, alpha=0.25, linewidth=0, label=label * is_named)


def _fit_view(ax: Axes, values: Array, shown: _Shown) -> None:
    """The first rise, and runs at the smallest bonds, would leave no room for what is judged."""
    seen = np.r_[values.ravel(), shown.limit + shown.margin, shown.limit - shown.margin]
    low, high = np.nanmin(seen), np.nanmax(seen)
    if high > low:
        ax.set_ylim(low - 0.15 * (high - low), high + 0.15 * (high - low))


def _against_beta(ax: Axes, own: xr.Dataset, charge: str) -> None:
    is_ballistic = bool((own["regime"] == "ballistic").all())
    name = named(charge, "drude_weight" if is_ballistic else "conductivity")
    ax.errorbar(own["beta"], own[name], own[f"{name}_uncertainty"], fmt="o-", color=COOL)
    if (own["regime"] == "unsettled").any() and "reached_conductivity" in own:
        slow = own.isel(beta=own["regime"].values == "unsettled")
        reached = slow["reached_conductivity"], slow["reached_conductivity_uncertainty"]
        ax.errorbar(slow["beta"], *reached, fmt="^", color=WARM, label="reached, and not settled")
        key(ax)
    ax.set(xlabel="inverse temperature $β$", ylabel=name.replace("_", " "))
