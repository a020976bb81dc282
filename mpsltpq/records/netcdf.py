"""Datasets as netCDF, whatever their names hold and whatever file system they are on."""

import json
import os
from pathlib import Path
from typing import Any

import xarray as xr

from ..errors import InputError
from ..paths import FilePath, as_path, require_file
from .migrations import require_readable, upgraded_result

# HDF5 takes a slash for a folder. Its stand-in is the division slash.
_SLASH, _RENAMED = "\u2215", "names_with_slashes"


def as_netcdf(dataset: xr.Dataset) -> bytes:
    """In memory, since HDF5 copes badly with a disk that fills.

    A dataset that was joined from files would otherwise take the number types of the first.
    """
    names = sorted({str(name) for name in (*dataset.variables, *dataset.dims) if "/" in str(name)})
    dataset = dataset.drop_encoding().rename({name: name.replace("/", _SLASH) for name in names})
    marked = dataset.assign_attrs({_RENAMED: json.dumps(names)} if names else {})
    return bytes(marked.to_netcdf(engine="h5netcdf"))


def from_netcdf(path: Path) -> xr.Dataset:
    """Given a path, HDF5 would lock the file, which some cluster file systems cannot do."""
    with path.open("rb") as file:
        dataset = xr.load_dataset(file, engine="h5netcdf")
    names = json.loads(dataset.attrs.pop(_RENAMED, "[]"))
    return dataset.rename({name.replace("/", _SLASH): name for name in names})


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
    return upgraded_result(dataset)


def loaded(result: Any) -> Any:
    """An analysis takes a result, or the path of one."""
    return load(result) if isinstance(result, str | os.PathLike) else result
