"""The picture that a result's study declares."""

from collections.abc import Callable, Sequence
from typing import Any

import xarray as xr
from matplotlib.axes import Axes

from ..records.declaration import declaration_for, public_function
from ._drawing import COOL, curve, profiles, shade_untrusted
from ._layout import for_print, panels


def plot_for(result: xr.Dataset) -> Callable[..., Any]:
    name = declaration_for(result).plot
    if name is None:
        return _main_variable
    return getattr(public_function("plot"), name if isinstance(name, str) else name(result))


@for_print
def _main_variable(result: xr.Dataset, *, axes: Sequence[Axes] | None = None) -> list[Axes]:
    """Along the chain at several times, or else along its first dimension."""
    name, [ax] = declaration_for(result).main, panels(axes, 1, result)
    along, *others = map(str, result[name].dims)
    if (along, *others) == ("time", "site"):
        profiles(ax, result, name, name)
        return [ax]
    curve(ax, result.isel(dict.fromkeys(others, 0)), name, along, color=COOL)
    if along == "time" and "trusted" in result:
        shade_untrusted(ax, result, name)
    ax.set(xlabel=along, ylabel=name)
    return [ax]
