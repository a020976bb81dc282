"""The size, the title and the legends of a figure, as a journal prints it."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from functools import wraps
from textwrap import wrap
from typing import Any, ParamSpec

import matplotlib.pyplot as plt
import numpy as np
import xarray as xr
from matplotlib.axes import Axes

from ..checks import shown
from ..errors import InputError
from ..records.attributes import measured_chain, protocol_of

# In inches: the widths of one column and of a page, and the height of a panel.
_COLUMN, _PAGE, _HEIGHT = 3.4, 7.0, 2.3
# In points. A letter is about half as wide as it is high.
_TEXT, _SMALL, _LETTER = 8, 7, 0.55
_STYLE: Any = {"font.size": _TEXT, "lines.linewidth": 1.1, "lines.markersize": 3.5}
_PROTOCOLS = {"quench": "after a quench", "drive": "driven", "baths": "with baths"}
_METHODS = {
    "MPS": "matrix product states",
    "Dense": "dense vectors",
    "Ensemble": "its density operator",
}

_Arguments = ParamSpec("_Arguments")
_stacked: ContextVar[bool] = ContextVar("stacked", default=False)


@contextmanager
def one_column() -> Iterator[None]:
    """Within `with lt.plot.one_column():`, panels are stacked to fit one column of a journal."""
    token = _stacked.set(True)
    try:
        yield
    finally:
        _stacked.reset(token)


def for_print(plot: Callable[_Arguments, list[Axes]]) -> Callable[_Arguments, list[Axes]]:
    """A new figure gets the type sizes of a journal. The user's own axes keep the user's style."""

    @wraps(plot)
    def styled(*arguments: _Arguments.args, **keywords: _Arguments.kwargs) -> list[Axes]:
        if keywords.get("axes") is not None:
            return plot(*arguments, **keywords)
        # rc_context would restore every setting. A notebook turns on its display of figures
        # when the first is made, so it would then show no more of them.
        before: Any = {name: plt.rcParams[name] for name in _STYLE}
        plt.rcParams.update(_STYLE)
        try:
            drawn = plot(*arguments, **keywords)
        finally:
            plt.rcParams.update(before)
        for ax in drawn[0].figure.axes:
            ax.tick_params(labelsize=_SMALL)
        return drawn

    return styled


def panels(axes: Sequence[Axes] | None, count: int, result: xr.Dataset) -> list[Axes]:
    """The user's axes, or new ones under a title that says what was run."""
    if axes is None:
        rows, columns = (count, 1) if _stacked.get() else (1, count)
        width = _COLUMN if columns == 1 else max(_PAGE, _PAGE * count / 3)
        size = width, 0.6 + rows * _HEIGHT * (0.8 if rows > 1 else 1)
        figure, grid = plt.subplots(rows, columns, figsize=size, dpi=150, layout="constrained")
        words = f"{_described(result)} {result.attrs.get('caveat', '')}".strip()
        figure.suptitle(
            "\n".join(wrap(words, _letters(width, _TEXT))), size=_TEXT, parse_math=False
        )
        return list(np.ravel(grid))
    given = list(np.ravel(np.array(axes, dtype=object)))
    if len(given) != count or not all(isinstance(each, Axes) for each in given):
        raise InputError(f"axes must be {count} matplotlib axes, not {shown(axes)}.")
    return given


def key(ax: Axes, *entries: Any) -> None:
    """A legend above the axes, where it can hide no data. It takes over their title."""
    handles, labels = entries or ax.get_legend_handles_labels()
    size = _SMALL * plt.rcParams["font.size"] / _TEXT
    room = _letters(0.85 * ax.bbox.width / ax.figure.dpi + 0.2, size)
    longest = max((len(label.replace("$", "")) for label in labels), default=0)
    ax.legend(
        handles,
        labels,
        title=ax.get_title() or None,
        loc="lower left",
        bbox_to_anchor=(0, 1),
        ncols=max(1, room // (longest + 3)),
        alignment="left",
        frameon=False,
        fontsize=size,
        title_fontsize=size,
        borderaxespad=0.1,
        columnspacing=0.8,
        handlelength=1.3,
        handletextpad=0.4,
        labelspacing=0.2,
    )
    ax.set_title("")


def _letters(inches: float, size: float) -> int:
    return int(inches * 72 / (_LETTER * size))


def _described(result: xr.Dataset) -> str:
    if result.attrs["study"] == "scan":
        return ""
    chain, protocol = measured_chain(result), protocol_of(result)
    kind = f"{chain['site']} " * isinstance(chain["site"], str)
    words = [f"{'A ring' if chain['cyclic'] else 'An open chain'} of {chain['sites']} {kind}sites"]
    words[0] = words[0].replace("open chain", "open circuit") if "gates" in chain else words[0]
    if result.attrs["study"] == "transport":
        return "Lengths are in rungs." if result.attrs["legs"] > 1 else ""
    if result.attrs["study"] == "thermodynamics":
        return ""
    words += [phrase for name, phrase in _PROTOCOLS.items() if name in protocol]
    method = _METHODS.get(result.attrs.get("method", "").partition("(")[0])
    return ", ".join(words + [f"from {method}"] * bool(method)) + "."
