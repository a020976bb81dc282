"""Pure states with a noise-free run of the same job laid over them, and carried on in time."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from numpy.typing import ArrayLike

from ..checks import numbers
from ..errors import InputError
from ..records.attributes import in_label_order, settings_of
from ..records.comparison import first_difference
from ..records.text import plus_minus
from ._drawing import chosen_times, curve, ordered_colours, shade_untrusted
from ._layout import key

_OF_THE_JOB = ("chain", "beta", "beta_potentials", "quench", "baths")
_LATER_CURVES = 2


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
    trusted = run["time"].values[run["trusted"].values]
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
                style = "-" if now["trusted"] else "--"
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
    shade_untrusted(ax, overlay)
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
    trusted = np.broadcast_to(result["trusted"].values, result[name].shape)
    x, y, error = result[along].values, result[name].values, plus_minus(result, name)[0].values
    for shown, face in ((trusted, colour), (~trusted, "none")):
        if shown.any():
            style: dict[str, Any] = {"color": colour, "mfc": face, "ms": 3, "elinewidth": 0.8}
            ax.errorbar(x[shown], y[shown], error[shown], fmt="o", label=label, **style)
            label = None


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
