"""Pictures of a relaxing profile: its densities and currents, its observables, and a film."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.animation import FuncAnimation
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from numpy.typing import ArrayLike

from ..arrays import PROFILE, Array
from ..checks import numbers, one_of
from ..errors import InputError
from ..records.attributes import (
    charges_in,
    in_label_order,
    measured_chain,
    observables_in,
    protocol_of,
    require_result,
    settings_of,
)
from ..records.settings import first_difference
from ..records.text import plus_minus
from ..uncertainty.variables import computed, trust_of
from ._drawing import (
    COOL,
    WARM,
    WITHHELD,
    chosen_times,
    curve,
    ordered_colours,
    profiles,
    quantities,
    shade_untrusted,
)
from ._layout import for_print, key, panels

_MOST_FRAMES, _FRAME_MILLISECONDS = 200, 150
_OF_THE_JOB = ("chain", "beta", "beta_potentials", "quench", "baths")
_LATER_CURVES = 2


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
    labels = quantities(run, charge := _checked_charge("run", run, charge))
    if overlay is not None:
        _checked_charge("overlay", overlay, charge)
        require_same_job(run, overlay)
        draw_with_overlay(drawn := panels(axes, 3, run), run, overlay, labels, times)
        return drawn
    (density, label), current = labels.items()
    density_ax, current_ax, time_ax = drawn = panels(axes, 3, run)
    profiles(density_ax, run, density, label, times)
    profiles(current_ax, run, *current, times, legend=False)

    symbol, name = ("β", "beta") if charge == "energy" else ("βμ", f"{charge}_beta_mu")
    by_field = not protocol_of(run)
    ends = (
        computed(run, density)
        .sel(time=[run["time"].min(), run["time"].max()])
        .transpose("time", ...)
    )
    field = run[name].values if by_field else np.diff(ends, axis=0)[0]
    for index, colour in {
        _central(field, field.max()): COOL if by_field else WARM,
        _central(field, field.min()): WARM if by_field else COOL,
    }.items():
        site = run.isel(site=index)
        text = f"site {int(site['site'])}" + f", {symbol} = {field[index]:.3g} at first" * by_field
        curve(time_ax, site, density, "time", color=colour, label=text)
    shade_untrusted(time_ax, run, density)
    time_ax.set(xlabel="time $t$", ylabel=label)
    key(time_ax)
    return drawn


def _checked_charge(name: str, run: xr.Dataset, charge: str) -> str:
    """A circuit has no energy, so its first charge stands in."""
    require_result(name, run, "relax")
    if run.attrs["study"] != "scan" and "gates" in measured_chain(run) and (own := charges_in(run)):
        require_result(name, run, "relax", **dict.fromkeys([own[0], f"{own[0]}_current"], PROFILE))
        return own[0] if charge == "energy" else charge
    require_result(name, run, "relax", energy=PROFILE, current=PROFILE)
    return charge


def _central(field: Array, value: float) -> int:
    """The middle one of the sites that have nearly this value, since an open end is not typical."""
    sites = np.flatnonzero(np.abs(field - value) <= 0.002 * np.ptp(field))
    return int(sites[len(sites) // 2])


@for_print
def observables(
    run: xr.Dataset,
    *,
    observable: str | None = None,
    times: ArrayLike | None = None,
    axes: Sequence[Axes] | None = None,
) -> list[Axes]:
    """Draw each of a run's `observables` along the chain, on an axis of its own.

    `observable` names one to draw alone, and `times` is as for `relaxation`.
    """
    require_result("run", run, "relax or steady_state")
    if not (names := observables_in(run)):
        raise InputError("The run has no observables. Give the study observables={...}.")
    names = names if observable is None else [one_of("observable", observable, names)]
    drawn = panels(axes, len(names), run)
    for ax, name in zip(drawn, names, strict=True):
        if "time" in run[name].dims:
            profiles(ax, run, name, name, times, legend=ax is drawn[0])
        else:
            curve(ax, run, name, "site", color=COOL)
            ax.set(xlabel="site $n$", ylabel=name)
    return drawn


def animation(
    run: xr.Dataset, *, charge: str = "energy", axes: Sequence[Axes] | None = None
) -> FuncAnimation:
    """Animate a density and its current on two axes, with a frame for each of up to 200 times.

    Keep it with `.save("relax.gif", writer="pillow")`, or show `.to_jshtml()` in a notebook. The
    first profile stays as a thin line, and an untrusted time is shaded. The arguments are as for
    `relaxation`.
    """
    run = in_label_order(run)
    labels = quantities(run, _checked_charge("run", run, charge))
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
            trusted = trust_of(now, name)
            title = f"$t$ = {float(now['time']):g}" + ("" if trusted else " (not trusted)")
            colour = "white" if trusted else "0.88"
            ax.set(xlabel="site $n$", ylabel=label, title=title, facecolor=colour)
        return []

    figure = drawn[0].get_figure(root=True)
    assert figure is not None
    return FuncAnimation(figure, draw, frames.tolist(), interval=_FRAME_MILLISECONDS)


def require_same_job(run: xr.Dataset, overlay: xr.Dataset) -> None:
    jobs = ({name: settings_of(each).get(name) for name in _OF_THE_JOB} for each in (run, overlay))
    if name := first_difference(*jobs):
        raise InputError(
            f"overlay must be a run of the same chain and profile, but {name} differs."
        )


def draw_with_overlay(
    axes: Sequence[Axes],
    run: xr.Dataset,
    overlay: xr.Dataset,
    labels: dict[str, str],
    times: ArrayLike | None,
) -> None:
    """`labels` names a density and its current."""
    run, overlay = in_label_order(run), in_label_order(overlay)
    trusted = run["time"].values[trust_of(run, *labels)]
    hand_over = trusted.max(initial=run["time"].values[0])
    wanted = _telling_times(run, overlay, hand_over) if times is None else times
    times = np.atleast_1d(numbers("times", wanted))
    for ax, (name, label) in zip(axes, labels.items(), strict=False):
        for time, colour in zip(times, ordered_colours(len(times)), strict=True):
            sampled = _has_time(run, time)
            if sampled:
                _points(ax, chosen_times(run, time)[0][0], name, "site", colour)
            if _has_time(overlay, time) or not sampled:
                [(now, _)] = chosen_times(overlay, time)
                style = "-" if trust_of(now, name) else "--"
                curve(ax, now, name, "site", color=colour, linestyle=style)
        ax.set(xlabel="site $n$", ylabel=label)
        ax.locator_params(axis="x", integer=True)
    lines = [Line2D([], [], color=colour) for colour in ordered_colours(len(times))]
    key(axes[0], lines, [f"$t$ = {time:g}" for time in times])
    _current_in_time(axes[2], run, overlay, *list(labels.items())[1], hand_over)


def _current_in_time(
    ax: Axes, run: xr.Dataset, overlay: xr.Dataset, name: str, label: str, hand_over: float
) -> None:
    site = abs(overlay[name]).max("time").idxmax("site").item()
    _points(ax, run.sel(site=site), name, "time", "C3", _method_name(run))
    curve(ax, overlay.sel(site=site), name, "time", color="0.15", label=_method_name(overlay))
    ax.axvline(hand_over, color="0.5", linestyle=":", label=f"hand-over at $t$ = {hand_over:g}")
    shade_untrusted(ax, overlay, name)
    if overlay["time"].values[-1] > 5 * hand_over > 0:
        ax.set_xscale("symlog", linthresh=hand_over, base=2, linscale=1.5)
        ax.set_xticks(_doublings(hand_over, overlay["time"].values[-1]))
        ax.xaxis.set_major_formatter("{x:g}")
        ax.minorticks_off()
        ax.set_xlim(left=-hand_over / 20)
    ax.set(xlabel="time $t$", ylabel=f"{label} at $n$ = {site:g}")
    key(ax)


def _points(
    ax: Axes, result: xr.Dataset, name: str, along: str, colour: str, label: str | None = None
) -> None:
    """With error bars. Those that are not trusted are hollow."""
    trusted = np.broadcast_to(trust_of(result, name), result[name].shape)
    x, y, error = result[along].values, result[name].values, plus_minus(result, name)[0].values
    for shown, face in ((trusted, colour), (~trusted, "none")):
        if shown.any():
            style: dict[str, Any] = {"color": colour, "mfc": face, "ms": 3, "elinewidth": 0.8}
            ax.errorbar(x[shown], y[shown], error[shown], fmt="o", label=label, **style)
            label = None
    if np.isnan(y).any():
        ax.plot(x[np.isnan(y)], computed(result, name)[np.isnan(y)], ".", color=WITHHELD)


def _telling_times(run: xr.Dataset, overlay: xr.Dataset, hand_over: float) -> list[float]:
    """The first, the hand-over, and a few later ones that are evenly spread in their logarithm."""
    later = overlay["time"].values[overlay["time"].values > run["time"].values[-1]]
    times = {run["time"].values[0], hand_over}
    if later.size:
        aims = np.geomspace(hand_over or later[0], later[-1], _LATER_CURVES + 1)[1:]
        times |= {later[np.argmin(np.abs(later - aim))] for aim in aims}
    return sorted(times)


def _doublings(first: float, last: float) -> list[float]:
    return [0, first / 2, *first * 2.0 ** np.arange(np.floor(np.log2(last / first)) + 1)]


def _has_time(result: xr.Dataset, time: float) -> bool:
    return bool(np.isclose(result["time"].values, time, rtol=1e-9, atol=0).any())


def _method_name(result: xr.Dataset) -> str:
    name = result.attrs["method"].partition("(")[0]
    return f"lTPQ states ({name})" if "sample" in result.dims else f"no noise ({name})"
