"""Results as netCDF files, and as tidy tables."""

from __future__ import annotations

import re
from collections.abc import Mapping
from itertools import chain
from pathlib import Path
from typing import Any, TextIO

import numpy as np
import xarray as xr

from ..arrays import Array
from ..checks import flag, shown
from ..errors import InputError
from ..paths import FilePath, as_path, replacing, require_file, require_writable
from ..records.attributes import POINT_SETTINGS, settings_of
from ..records.netcdf import as_netcdf, from_netcdf
from ..records.settings import first_difference, require_readable, without_extent, without_horizon
from ..running.samples import CHECKED
from ..uncertainty.variables import FIRST_RELEASE, is_shift, uncertain_variables, uncertainty_of

_REMEDY = "Choose another path, or overwrite it with --overwrite or overwrite=True."
_LEFT_OUT = {"cut", "sample", CHECKED, "fine_time"}
# What a spreadsheet would take for a formula, a number, a truth value or a date.
_NOT_READ_AS_TEXT = re.compile(
    r"\s*([-=+@#＝＋－＠]|[.,]?\d|(true|false)\s*$"
    r"|(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*[-/ ]?\d+$)",
    re.IGNORECASE,
)


def save(dataset: xr.Dataset, path: FilePath, *, overwrite: bool = False) -> None:
    """Write a result as netCDF, or as a table if the path ends in ".csv".

    `xarray.open_dataset(path, engine="h5netcdf")` opens the first too. `load` cannot read a table.

    An existing file is replaced only by all of the same study, perhaps with more samples or later
    times, unless `overwrite` is set. A write that fails leaves it as it was.
    """
    if not isinstance(dataset, xr.Dataset) or "settings" not in dataset.attrs:
        raise InputError(f"save takes a study's result and then a path, not {shown(dataset)}.")
    target = as_path(path)
    if (saved := result_at(target, flag("overwrite", overwrite))) is not None:
        require_extension(target, settings_of(saved), settings_of(dataset))
        if not _holds_all_of(saved, dataset):
            raise InputError(
                f"{target} holds more of this study. Choose another path, or overwrite it."
            )
    with replacing(target) as scratch:
        if _is_table(target):
            with scratch.open("w", encoding="utf-8", newline="") as stream:
                write_csv(dataset, stream)
            return
        scratch.write_bytes(as_netcdf(dataset))


def load(path: FilePath) -> xr.Dataset:
    """Read a result that `save` or `mpsltpq run` wrote. The file is closed again."""
    source = as_path(path)
    require_file(source)
    try:
        dataset = from_netcdf(source)
    except (OSError, ValueError, KeyError, RuntimeError) as error:
        raise InputError(f"{source} is not a result file, or is damaged: {error}") from None
    version = dataset.attrs.get("format_version")
    if version is None or "settings" not in dataset.attrs:
        raise InputError(f"{source} is a netCDF file, but not a result of mpsltpq.")
    require_readable(source, version)
    return _with_uncertainties(dataset)


def _is_table(path: Path) -> bool:
    return path.suffix.lower() == ".csv"


def _is_netcdf(path: Path) -> bool:
    """The first release wrote it under any name."""
    with path.open("rb") as file:
        return file.read(4) == b"\x89HDF"


def _with_uncertainties(result: xr.Dataset) -> xr.Dataset:
    """Those of the first release were never measured, so they are NaN."""
    names = uncertain_variables(result)
    if not names or any(f"{name}_uncertainty" in result for name in names):
        return result
    unknown = {f"{name}_uncertainty": uncertainty_of(result, name) for name in names}
    note = "unknown: the release that wrote this measured sampling errors alone. Run it again."
    return result.assign(unknown).assign_attrs({FIRST_RELEASE: note})


def result_at(path: Path, overwrite: bool) -> xr.Dataset | None:
    """What a save to this path would have to extend. Refuses a file that is no result."""
    require_writable(path)
    if overwrite or not path.exists() or (path.is_file() and path.stat().st_size == 0):
        return None
    if _is_table(path) and not _is_netcdf(path):
        raise InputError(f"{path} exists, and a table cannot be matched to a study. {_REMEDY}")
    try:
        return load(path)
    except InputError:
        raise InputError(f"{path} exists, and is not a result of this study. {_REMEDY}") from None


def require_extension(path: Path, old: Mapping[str, Any], new: Mapping[str, Any]) -> None:
    """Refuse settings that are not all of those saved at this path, or more."""
    if setting := first_difference(*map(without_horizon, without_extent(old, new))):
        raise InputError(f"{path} holds another study: its {setting} differs. {_REMEDY}")
    if old.get("samples", 0) > new.get("samples", 0):
        raise InputError(f"{path} holds more of this study: {old['samples']} samples. {_REMEDY}")
    if len(old.get("times", ())) > len(new.get("times", ())):
        raise InputError(f"{path} holds more of this study: later times. {_REMEDY}")


def _holds_all_of(saved: xr.Dataset, dataset: xr.Dataset) -> bool:
    return all(
        name in dataset
        and all(dataset[name].sizes.get(dim, 0) >= size for dim, size in saved[name].sizes.items())
        for name in saved.data_vars
        if not is_shift(saved, str(name))
    )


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
    columns: dict[str, Array] = {}
    for name in dict.fromkeys([*dims, *frame.coords, *shown]):
        values = table[name].to_numpy()
        if np.iscomplexobj(values):
            columns |= {f"{name}_real": values.real, f"{name}_imag": values.imag}
        else:
            columns[str(name)] = values
    for row in chain([columns], zip(*columns.values(), strict=True)):
        stream.write(",".join(map(_cell, row)) + "\n")


def _cell(value: object) -> str:
    """Python's own writer leaves a carriage return unquoted if lines end in a line feed."""
    if not isinstance(value, str):
        return "" if value != value else str(value)
    text = f"'{value}" if _NOT_READ_AS_TEXT.match(value) else value
    return '"{}"'.format(text.replace('"', '""')) if re.search(r'[,"\r\n]', text) else text
