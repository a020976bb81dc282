"""The picture of a correlator between all sites, with its light cone."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from numpy.typing import ArrayLike

from ..arrays import PAIRS
from ..checks import one_of, whole_number
from ..errors import InputError
from ..records.attributes import correlators_in, in_label_order, require_result
from ._drawing import colour_map, part_of, profiles
from ._layout import for_print, panels


@for_print
def correlators(
    run: xr.Dataset,
    *,
    correlator: str | None = None,
    origin: int | None = None,
    times: ArrayLike | None = None,
    axes: Sequence[Axes] | None = None,
) -> list[Axes]:
    """Draw one of a run's `correlators` from one site to all others: its light cone, and profiles.

    By default it is the first correlator, from the middle site. A complex one shows its modulus.
    The origin's own variance is far larger than the rest, and is left out.
    """
    require_result("run", run, "relax")
    if not (names := correlators_in(run)):
        raise InputError("The run has no correlators. Give relax correlators={...}.")
    name = names[0] if correlator is None else one_of("correlator", correlator, names)
    require_result("run", run := in_label_order(run), "relax", **{name: PAIRS})
    sites = run["other_site"].values.tolist()
    origin = sites[len(sites) // 2] if origin is None else whole_number("origin", origin, 0)
    if origin not in sites:
        raise InputError(f"The run has no site {origin}.")
    is_real, own = not np.iscomplexobj(run[name]), run.sel(other_site=origin)
    own = part_of(own, lambda x: (x if is_real else abs(x)).where(x["site"] != origin), name)
    label = f"{name if is_real else f'|{name}|'} between $n$ and {origin}"
    drawn = panels(axes, 2, run)
    colour_map(drawn[0], own, name, label, signed=is_real)
    profiles(drawn[1], own, name, label, times)
    return drawn
