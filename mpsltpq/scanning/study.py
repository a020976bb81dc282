"""A function over a grid of parameters."""

from __future__ import annotations

import inspect
import math
from collections.abc import Callable, Iterable, Iterator, Mapping
from concurrent.futures import Executor
from functools import partial
from itertools import islice
from typing import Any

import numpy as np
import xarray as xr

from ..checks import one_of, shown, suggestion
from ..errors import InputError
from ..paths import FilePath
from ..records.attributes import scanned_axes, shown_variable
from ..records.declaration import Declaration
from ..records.text import text_table, with_errors
from ..running.loop import run
from ..running.request import Resources, Shard, checked_shard
from ..running.store import Checkpoint
from .grid import Scan, labels_of
from .joining import DONE
from .points import digest

_MOST_POINTS = 1_000_000


def _summary(result: xr.Dataset) -> Iterator[str]:
    axes, name = scanned_axes(result), shown_variable(result)
    sizes = ", ".join(f"{result.sizes[axis]} values of {axis}" for axis in axes)
    yield f"{int(result[DONE].sum())} of {result[DONE].size} points are computed."
    yield from [f"There are {sizes}."] if axes else []
    if name is None or set(result[name].dims) != set(axes):
        yield f"It holds {', '.join(map(str, result.data_vars))}."
        return
    flat = result.stack(point=axes).reset_index("point") if axes else result.expand_dims("point")
    flat = flat.assign_coords(point=np.arange(flat.sizes["point"]))
    values = with_errors(flat, name) if f"{name}_error" in flat else {name: flat[name]}
    yield from text_table(flat, "point", {axis: flat[axis] for axis in axes} | values)


@Declaration(main="value", summary=_summary, plot="scan", has_study_file=False)
def scan(
    function: Callable[..., Any],
    /,
    *,
    average: str | None = None,
    workers: int | None = None,
    progress: bool | None = None,
    checkpoint: FilePath | Checkpoint | None = None,
    executor: Executor | None = None,
    shard: Shard | None = None,
    **axes: Any,
) -> xr.Dataset:
    """Call a function at every point of a grid, and join what it returns into one dataset.

    Args:
        function: One of ours or your own, such as a lambda. It returns a dataset, a number, an
            array, or a dict of those.
        average: The name of an axis to average over, such as that of the seeds of a disorder. Each
            variable `x` then has its scatter in `x_spread`, and that enters `x_uncertainty`.
        workers: The number of cores to use. By default, all. They are shared among the points.
        progress: Show a progress bar. By default, only in a terminal or a notebook.
        checkpoint: A folder to save the studies of each point in. They are never run again.
        executor: A `concurrent.futures.Executor`, or a Dask client, to run the points on.
        shard: "K/N" or (K, N) runs the Kth of N parts of the points, for `merge`.
        **axes: Keywords of the function. Each that has a list of values becomes a dimension, and
            any other is passed on as it is. To pass a list on, wrap the function in a lambda.

    Returns:
        The function's variables with those further dimensions, and without single samples.
            `computed` is false, and the values NaN, at a point that failed. A warning names it.

    >>> import mpsltpq as lt
    >>> lt.scan(lambda a, b: a * b, a=[1, 2], b=[3, 4], workers=1)["value"].values
    array([[3, 4],
           [6, 8]])
    """
    if not callable(function):
        raise InputError(f"scan takes a function first, not {shown(function)}.")
    _require_keywords(function, axes)
    fixed = {name: value for name, value in axes.items() if not _is_axis(value)}
    call = partial(function, **fixed)
    varied = {name: values for name, values in axes.items() if name not in fixed}
    options: dict[str, Any] = {
        "average": average,
        "shard": shard,
        "workers": workers,
        "progress": progress,
    }
    options |= {"checkpoint": checkpoint, "executor": executor}
    return run(checked_scan(call, digest([_source(function), fixed]), varied, options))


def _source(function: Callable[..., Any]) -> object:
    try:
        return inspect.getsource(function)
    except (OSError, TypeError):
        return function


def checked_scan(
    function: Callable[..., Any],
    identity: str,
    axes: Mapping[str, Iterable[Any]],
    options: Mapping[str, Any],
) -> Scan:
    listed = {name: _checked_axis(name, values) for name, values in axes.items()}
    if not listed:
        raise InputError("A scan needs a keyword with a list of values, as in delta=[0.5, 1].")
    if (count := math.prod(map(len, listed.values()))) > _MOST_POINTS:
        raise InputError(f"The scan has {count:,} points, but the limit is {_MOST_POINTS:,}.")
    average = None if options["average"] is None else one_of("average", options["average"], listed)
    shard = checked_shard(options["shard"], count, "points")
    return Scan(function, identity, listed, average, shard, Resources.checked(options))


def _is_axis(value: object) -> bool:
    is_listed = isinstance(value, list | tuple | range | Iterator) or hasattr(value, "__array__")
    return is_listed and getattr(value, "ndim", 1) > 0


def _checked_axis(name: str, values: Any) -> list[Any]:
    listed = list(
        islice(np.asarray(values) if hasattr(values, "__array__") else values, _MOST_POINTS + 1)
    )
    listed = [each.item() if isinstance(each, np.generic) else each for each in listed]
    if not 0 < len(listed) <= _MOST_POINTS or len(set(labels_of(listed))) < len(listed):
        raise InputError(f"{name} must have from 1 to {_MOST_POINTS:,} values, with no repeats.")
    return listed


def _require_keywords(function: Callable[..., Any], given: Mapping[str, Any]) -> None:
    try:
        parameters = inspect.signature(function).parameters
    except (TypeError, ValueError):  # some built-in functions do not say
        return
    if not any(each.kind is each.VAR_KEYWORD for each in parameters.values()):
        for name in (name for name in given if name not in parameters):
            raise InputError(
                f"The function has no keyword {shown(name)}. {suggestion(name, parameters)}"
            )
