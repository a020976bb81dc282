"""Results as netCDF files, and as tidy tables."""

from __future__ import annotations

import csv
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any, TextIO

import numpy as np
import pandas as pd
import xarray as xr

from ..checks import flag, shown
from ..errors import InputError
from ..paths import FilePath, as_path, replacing, require_writable
from ..records.attributes import POINT_SETTINGS, settings_of
from ..records.migrations import RETIRED_VARIABLES
from ..records.netcdf import as_netcdf, load
from ..records.settings import (
    difference_in_study,
    first_difference,
    without_choices,
    without_horizon,
)
from ..running.samples import CHECKED
from ..uncertainty.variables import is_shift

_REMEDY = "Choose another path, or overwrite it with --overwrite or overwrite=True."
# Single samples and runs, and the fine grid of an integral.
_LEFT_OUT = {"bond", "sample", CHECKED, "fine_time"}
# What a spreadsheet would take for a formula, a number, a truth value or a date.
_NOT_READ_AS_TEXT = re.compile(
    r"\s*([-=+@#＝＋－＠]|[.,]?\d|(true|false)\s*$"
    r"|(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*[-/ ]?\d+$)",
    re.IGNORECASE,
)


def save(dataset: xr.Dataset, path: FilePath, *, overwrite: bool = False) -> None:
    """Write a result as netCDF, or as a table if the path ends in ".csv".

    `xarray.open_dataset(path, engine="h5netcdf")` opens the first too. `load` cannot read a table.

    An existing file is replaced only by all of the same study, perhaps with more samples, later
    times, more points of a scan or a better accuracy, unless `overwrite` is set. A write that
    fails leaves it as it was.
    """
    if not isinstance(dataset, xr.Dataset) or "settings" not in dataset.attrs:
        raise InputError(f"save takes a study's result and then a path, not {shown(dataset)}.")
    target = as_path(path)
    saved = result_at(target, flag("overwrite", overwrite))
    if saved is not None:
        is_same = require_extension(
            target, saved, settings_of(dataset), "accuracy" in dataset.attrs
        )
        if not _holds_all_of(saved, dataset, is_same):
            raise InputError(f"{target} holds more of this study, or another part. {_REMEDY}")
    with replacing(target) as scratch:
        if _is_table(target):
            with scratch.open("w", encoding="utf-8", newline="") as stream:
                write_csv(dataset, stream)
            return
        scratch.write_bytes(as_netcdf(dataset))


def _is_table(path: Path) -> bool:
    return path.suffix.lower() == ".csv"


def result_at(path: Path, overwrite: bool) -> xr.Dataset | None:
    """What a save to this path would have to extend. Refuses a file that is no result."""
    require_writable(path)
    if overwrite or not path.exists() or (path.is_file() and path.stat().st_size == 0):
        return None
    try:
        return load(path)
    except InputError:
        what = "a table cannot be matched to a" if _is_table(path) else "is not a result of this"
        raise InputError(f"{path} exists, and {what} study. {_REMEDY}") from None


def require_extension(
    path: Path, saved: xr.Dataset, new: Mapping[str, Any], is_search: bool
) -> bool:
    """The one rule for what may replace a result: all of the same study, or more of it.

    A search chooses its own settings, so only its physics counts. Returns whether it is no more.
    """
    old = settings_of(saved)
    if is_search:
        old, new = without_choices(old), without_choices(new)
    old, new = without_horizon(old), without_horizon(new)
    axes, wider = old.get("axes", {}), new.get("axes", {})
    is_within = axes and all(set(axes[name]) <= set(wider.get(name, ())) for name in axes)
    setting = difference_in_study(old | {"axes": wider} if is_within else old, new)
    if setting:
        raise InputError(f"{path} holds another study: its {setting} differs. {_REMEDY}")
    if is_search and "accuracy" not in saved.attrs:
        raise InputError(f"{path} was run at settings of its own. {_REMEDY}")
    if old.get("samples", 0) > new.get("samples", 0):
        raise InputError(f"{path} holds more of this study: {old['samples']} samples. {_REMEDY}")
    if len(old.get("times", ())) > len(new.get("times", ())):
        raise InputError(f"{path} holds more of this study: later times. {_REMEDY}")
    return not first_difference(old, new)


def _holds_all_of(saved: xr.Dataset, dataset: xr.Dataset, is_same: bool) -> bool:
    """Settings do not show what has been selected from a result, but its labels do."""
    names = [str(name) for name in saved.data_vars if not is_shift(saved, str(name))]
    if "accuracy" in dataset.attrs:  # another run has other samples, bonds and steps
        if is_same and dataset.attrs["accuracy_reached"] > saved.attrs["accuracy_reached"]:
            return False
        names = [name for name in names if f"{name}_uncertainty" in saved]
    if saved.attrs["format_version"] < dataset.attrs["format_version"]:
        names = [name for name in names if name not in RETIRED_VARIABLES]
    for name, labels in saved[names].coords.items():
        is_label = name in saved.indexes or (labels.ndim == 0 and name in dataset.coords)
        if is_label and not (name in dataset.coords and _are_among(labels, dataset[name])):
            return False
    return all(name in dataset for name in names)


def _are_among(old: xr.DataArray, new: xr.DataArray) -> bool:
    if old.dtype.kind != "f":
        return set(np.ravel(old).tolist()) <= set(np.ravel(new).tolist())
    own, others = np.ravel(old), np.unique(new)
    rounding = 1e-12 * np.abs(own).max(initial=0)
    nearest = others[np.searchsorted(others, own - rounding).clip(max=len(others) - 1)]
    return bool(np.all(np.abs(nearest - own) <= rounding))


def write_csv(result: xr.Dataset, stream: TextIO) -> None:
    """One row for each point and one column for each variable, without single samples or shifts.

    A variable that has fewer dimensions is repeated. A value that is not known is an empty cell.
    """
    shown = [
        name
        for name, values in result.data_vars.items()
        if not _LEFT_OUT & set(values.dims)
        and not is_shift(result, str(name))
        and name != POINT_SETTINGS
    ]
    frame = result[shown]
    widest = sorted((frame[name].dims for name in shown), key=len, reverse=True)
    dims = list(dict.fromkeys(dim for each in widest for dim in each))
    table = (
        frame.to_dataframe(dims).reset_index() if dims else frame.expand_dims("_").to_dataframe()
    )
    columns: dict[str, Any] = {}
    for name in dict.fromkeys([*dims, *frame.coords, *shown]):
        values = table[name].to_numpy()
        if np.iscomplexobj(values):
            columns |= {f"{name}_real": values.real, f"{name}_imag": values.imag}
        else:
            columns[str(name)] = values
    table = pd.DataFrame(columns).rename(columns=_as_text)
    texts = table.select_dtypes(exclude=["number", "bool"]).map(_as_text)
    # Python's writer leaves a carriage return unquoted, unless it quotes all text.
    has_return = any("\r" in str(text) for text in [*table.columns, *texts.to_numpy().ravel()])
    quoting = csv.QUOTE_NONNUMERIC if has_return else csv.QUOTE_MINIMAL
    table.assign(**texts).to_csv(stream, index=False, lineterminator="\n", quoting=quoting)


def _as_text(value: object) -> object:
    return f"'{value}" if isinstance(value, str) and _NOT_READ_AS_TEXT.match(value) else value
