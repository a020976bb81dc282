"""What all plots share: axes, error bands and the marking of untrusted times."""

from collections.abc import Sequence
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import xarray as xr
from matplotlib.axes import Axes

from ..checks import shown
from ..errors import InputError

# Two of the Okabe–Ito colours, which colour-blind readers can tell apart.
WARM, COOL = "#D55E00", "#0072B2"


def require_variables(result: object, study: str, dims: dict[str, Sequence[str]]) -> None:
    for name, needed in dims.items():
        if not isinstance(result, xr.Dataset) or name not in result:
            kind = result.attrs.get("study") if isinstance(result, xr.Dataset) else type(result)
            raise InputError(f"This plot needs a result of {study}, not of {shown(kind)}.")
        if set(result[name].dims) != set(needed):
            raise InputError(
                f"This plot needs {name} over ({', '.join(needed)}), as {study} gives."
            )


def panels(axes: Sequence[Axes] | None, count: int, result: xr.Dataset) -> list[Axes]:
    """The user's axes, or a new row of them under a title that says what was run."""
    if axes is None:
        figure, grid = plt.subplots(
            1, count, figsize=(4.4 * count, 4), layout="constrained", squeeze=False
        )
        lines = [result.attrs.get("chain", ""), result.attrs.get("caveat", "")]
        figure.suptitle("\n".join(filter(None, lines)), fontsize="medium", parse_math=False)
        return list(grid[0])
    given = list(np.ravel(np.array(axes, dtype=object)))
    if len(given) != count or not all(isinstance(each, Axes) for each in given):
        raise InputError(f"axes must be {count} matplotlib axes, not {shown(axes)}.")
    return given


def curve(ax: Axes, result: xr.Dataset, name: str, along: str, **style: Any) -> None:
    """A variable, within a band of one standard error."""
    x, y = result[along].values, result[name].values
    [line] = ax.plot(x, y, marker="o" if len(x) == 1 else None, **style)
    if f"{name}_error" in result:
        error = result[f"{name}_error"].values
        ax.fill_between(x, y - error, y + error, color=line.get_color(), alpha=0.2, linewidth=0)


def shade_untrusted(ax: Axes, result: xr.Dataset) -> None:
    times, trusted = result["time"].values, result["trusted"].values
    if not trusted.all():
        start = times[trusted][-1] if trusted.any() else times[0]
        ax.axvspan(start, times[-1], color="0.88", zorder=0, label="not trusted")


def ordered_colours(count: int) -> list[Any]:
    return list(plt.get_cmap("viridis")(np.linspace(0, 0.85, count)))
