"""The picture of the further operators that a run has followed."""

from __future__ import annotations

from collections.abc import Sequence

import xarray as xr
from matplotlib.axes import Axes
from numpy.typing import ArrayLike

from ..checks import one_of
from ..errors import InputError
from ..records.reading import observables_in, require_result
from ._drawing import COOL, curve, profiles
from ._layout import for_print, panels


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
