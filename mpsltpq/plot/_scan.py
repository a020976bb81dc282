"""The picture of a scan."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import xarray as xr
from matplotlib.axes import Axes

from ..checks import one_of
from ..errors import InputError
from ..records.reading import dims_of, require_result, scanned_axes, shown_variable
from ..records.text import plus_minus
from ._drawing import COOL, curve, ordered_colours
from ._layout import for_print, key, panels

_LABELS = {
    "plateau_conductivity": "conductivity $κ$",
    "conductivity": "conductivity $κ$",
    "plateau_diffusivity": "diffusion constant $D$",
}


@for_print
def scan(
    result: xr.Dataset,
    *,
    variable: str | None = None,
    along: str | None = None,
    axes: Sequence[Axes] | None = None,
) -> list[Axes]:
    """Draw one variable of a scan with its uncertainty, on one axis.

    Args:
        result: A result of `scan`.
        variable: By default a transport coefficient, or else the first variable.
        along: The dimension on the horizontal axis. By default it is the variable's own last one,
            such as `site`, or else the first that was scanned. Each scanned point gets a curve,
            and any other dimension is taken at its last value.
        axes: One axis to draw on. By default a new figure is made.
    """
    require_result("result", result, "scan", computed=dims_of(result, "computed"))
    name = one_of("variable", variable or shown_variable(result), list(map(str, result.data_vars)))
    scanned, dims = scanned_axes(result), list(map(str, result[name].dims))
    if not dims:
        raise InputError(f"{name} is a single number here, so there is nothing to draw.")
    own = [dim for dim in dims if dim not in scanned]
    along = one_of("along", along or (own[-1] if own else scanned[0]), dims)
    result = result.isel({dim: -1 for dim in own if dim != along})
    result = result.assign({name: result[name].real})
    if result[name].isnull().all():
        raise InputError(f"{name} is NaN at every point. Choose another variable.")
    [ax] = drawn = panels(axes, 1, result)
    others = [dim for dim in scanned if dim != along and dim in dims]
    places = list(np.ndindex(*(result.sizes[dim] for dim in others)))
    for place, colour in zip(
        places, ordered_colours(len(places)) if others else [COOL], strict=True
    ):
        one = result.isel(dict(zip(others, place, strict=True)))
        label = ", ".join(f"{dim} = {one[dim].item()}" for dim in others)
        if along in own:
            curve(ax, one, name, along, color=colour, label=label)
        else:
            margin = plus_minus(one, name)[0] if f"{name}_error" in one else None
            ax.errorbar(
                one[along], one[name], margin, fmt="o-", color=colour, label=label, capsize=2
            )
    if result[along].dtype.kind in "if":
        ax.locator_params(axis="x", nbins=6)
    fixed = "".join(f" at {dim} {result[dim].item()}" for dim in own if dim != along)
    ax.set_xlabel(along, parse_math=False)
    ax.set_ylabel(_LABELS.get(name, name) + fixed, parse_math=name in _LABELS)
    if others:
        key(ax)
    return drawn
