"""What all plots share: curves, error bands and the marking of untrusted times."""

from collections.abc import Callable
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from numpy.typing import ArrayLike

from ..checks import numbers, one_of
from ..errors import InputError
from ..records.attributes import charges_in, in_label_order
from ..records.text import plus_minus
from ..uncertainty.variables import computed, raw_name, trust_of
from ._layout import key

# Two of the Okabe–Ito colours, which colour-blind readers can tell apart.
WARM, COOL = "#D55E00", "#0072B2"
WITHHELD = "0.65"
_DEFAULT_CURVES = 5
_DASHED, _GREY = "dashed: not trusted", "grey: withheld"
_PARTIAL = "bands are sampling error alone"


def quantities(result: xr.Dataset, charge: str) -> dict[str, str]:
    """The variables of a charge's density and current, with their labels."""
    if one_of("charge", charge, ["energy", *charges_in(result)]) == "energy":
        return {"energy": "energy $h(n)$", "current": "energy current $J(n)$"}
    return {charge: f"density of {charge}", f"{charge}_current": f"current of {charge}"}


def curve(ax: Axes, result: xr.Dataset, name: str, along: str, **style: Any) -> None:
    """A variable, within a band of its uncertainty. What is withheld of it is grey."""
    result = result.sortby(along)
    x, y = result[along].values, result[name].values
    style.setdefault("marker", "o" if len(x) == 1 else None)
    [line] = ax.plot(x, y, **style)
    if np.isnan(y).any() and raw_name(name) in result:
        ax.plot(x, computed(result, name), color=WITHHELD, marker=style["marker"], zorder=1)
    if f"{name}_error" in result:
        margin, is_whole = plus_minus(result, name)
        error = margin.values
        if not is_whole and not any(text.get_text() == _PARTIAL for text in ax.texts):
            ax.text(0.02, 0.02, _PARTIAL, transform=ax.transAxes, fontsize="small", color="0.4")
        ax.fill_between(x, y - error, y + error, color=line.get_color(), alpha=0.2, linewidth=0)


def part_of(result: xr.Dataset, part: Callable[[Any], Any], *names: str) -> xr.Dataset:
    """With only the real or the imaginary part of these variables."""
    held = [each for name in names for each in (name, raw_name(name)) if each in result]
    return result.assign({name: part(result[name]) for name in held})


def shade_untrusted(ax: Axes, result: xr.Dataset, *names: str) -> None:
    result = in_label_order(result)
    times, trusted = result["time"].values, trust_of(result, *names)
    if not trusted.all():
        start = times[trusted][-1] if trusted.any() else times[0]
        ax.axvspan(start, times[-1], color="0.88", zorder=0, label="not trusted")


def ordered_colours(count: int) -> list[Any]:
    return list(plt.get_cmap("viridis")(np.linspace(0, 0.85, count)))


def spread(count: int) -> list[tuple[int, Any]]:
    """Up to five of so many places, evenly spread, with a colour for each."""
    indices = sorted(set(np.linspace(0, count - 1, _DEFAULT_CURVES).round().astype(int)))
    return list(zip(indices, ordered_colours(len(indices)), strict=True))


def chosen_times(result: xr.Dataset, wanted: ArrayLike | None) -> list[tuple[xr.Dataset, Any]]:
    """The result at each wanted time, or at a few, with a colour for each."""
    result = in_label_order(result)
    available = result["time"].values
    if wanted is None:
        return [(result.isel(time=i), colour) for i, colour in spread(len(available))]
    indices = []
    for time in np.atleast_1d(numbers("times", wanted)):
        indices.append(int(np.argmin(np.abs(available - time))))
        if not np.isclose(nearest := available[indices[-1]], time, rtol=1e-9, atol=0):
            raise InputError(f"The run has no time {time:g}. The nearest is {nearest:g}.")
    colours = ordered_colours(len(indices))
    return [(result.isel(time=i), colour) for i, colour in zip(indices, colours, strict=True)]


def profiles(
    ax: Axes,
    result: xr.Dataset,
    name: str,
    label: str,
    times: ArrayLike | None = None,
    legend: bool = True,
) -> None:
    """A variable along the chain at several times, dashed where it is not trusted."""
    for now, colour in chosen_times(result, times):
        trusted, text = bool(trust_of(now, name)), f"$t$ = {float(now['time']):g}"
        curve(ax, now, name, "site", color=colour, linestyle="-" if trusted else "--", label=text)
        remark = _GREY if now[name].isnull().all() and raw_name(name) in now else _DASHED
        if not trusted and legend and remark not in ax.get_title():
            ax.set_title(f"{ax.get_title()}\n{remark}".strip())
    ax.set(xlabel="site $n$", ylabel=label)
    ax.locator_params(axis="x", integer=True)
    if legend:
        key(ax)


def colour_map(ax: Axes, result: xr.Dataset, name: str, label: str, signed: bool) -> None:
    """A variable over site and time. Masked values are grey, and untrusted times are hatched."""
    result = in_label_order(result)
    values, times = result[name].values, result["time"].values
    finite = values[np.isfinite(values)]
    low, high = np.percentile(finite, [1, 99]) if finite.size else (0, 1)
    if signed:
        low, high = -max(-low, high), max(-low, high)
    colours = plt.get_cmap("RdBu_r" if signed else "inferno").with_extremes(bad="0.8")
    mesh = ax.pcolormesh(
        result["site"], times, values, cmap=colours, vmin=low, vmax=high, rasterized=True
    )
    ax.figure.colorbar(mesh, ax=ax, label=label, extend="both")
    hatch_untrusted(ax, result, name)


def hatch_untrusted(ax: Axes, result: xr.Dataset, name: str) -> None:
    """Finish a map over site and time."""
    times = result["time"].values
    if not (trusted := trust_of(result, name)).all():
        start = times[trusted][-1] if trusted.any() else ax.get_ylim()[0]
        ax.axhspan(
            start, ax.get_ylim()[1], fill=False, hatch="//", color="0.5", label="not trusted"
        )
        key(ax)
    ax.set(xlabel="site $n$", ylabel="time $t$")
