"""Datasets as netCDF, whatever their names hold and whatever file system they are on."""

import json
from pathlib import Path

import xarray as xr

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
