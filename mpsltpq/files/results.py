"""Results as netCDF files."""

import json
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import xarray as xr

from ..checks import flag, shown
from ..errors import InputError
from ..sampling.record import FORMAT_VERSION
from .paths import as_path, replacing, require_file, require_writable


def save(dataset: xr.Dataset, path: str | os.PathLike[str], *, overwrite: bool = False) -> None:
    """Write a result as netCDF, which plain `xarray.open_dataset` opens too.

    An existing file is replaced only by all of the same study, unless `overwrite` is set. A write
    that fails leaves it as it was.
    """
    if not isinstance(dataset, xr.Dataset) or "settings" not in dataset.attrs:
        raise InputError(f"save takes a study's result and then a path, not {shown(dataset)}.")
    target = as_path(path)
    saved = require_free(target, dataset.attrs, flag("overwrite", overwrite))
    if saved is not None and not all(
        name in dataset and dataset[name].shape == saved[name].shape for name in saved.data_vars
    ):
        raise InputError(
            f"{target} holds more of this study. Choose another path, or overwrite it."
        )
    with replacing(target) as scratch:
        # HDF5 copes badly with a disk that fills, so it writes to memory.
        scratch.write_bytes(dataset.to_netcdf(engine="h5netcdf"))


def load(path: str | os.PathLike[str]) -> xr.Dataset:
    """Read a result that `save` or `mpsltpq run` wrote. The file is closed again."""
    source = as_path(path)
    require_file(source)
    try:
        dataset = xr.load_dataset(source, engine="h5netcdf")
    except (OSError, ValueError, KeyError, RuntimeError) as error:
        raise InputError(f"{source} is not a result file, or is damaged: {error}") from None
    version = dataset.attrs.get("format_version")
    if version is None or "settings" not in dataset.attrs:
        raise InputError(f"{source} is a netCDF file, but not a result of mpsltpq.")
    if version > FORMAT_VERSION:
        raise InputError(
            f"{source} has format {version}, and this release reads up to {FORMAT_VERSION}. "
            "Upgrade mpsltpq."
        )
    return dataset


def require_free(path: Path, attrs: Mapping[Any, Any], overwrite: bool) -> xr.Dataset | None:
    """Refuse a path where this study cannot go. Return the same study, if it is there already."""
    require_writable(path)
    if overwrite or not path.exists() or (path.is_file() and path.stat().st_size == 0):
        return None
    remedy = "Choose another path, or overwrite it with --overwrite or overwrite=True."
    try:
        saved = load(path)
    except InputError:
        raise InputError(f"{path} exists, and is not a result of this study. {remedy}") from None
    setting = _first_difference(json.loads(saved.attrs["settings"]), json.loads(attrs["settings"]))
    if setting is not None:
        raise InputError(f"{path} holds another study: its {setting} differs. {remedy}")
    return saved


def _first_difference(saved: Mapping[str, Any], wanted: Mapping[str, Any]) -> str | None:
    for key in {**saved, **wanted}:
        old, new = saved.get(key), wanted.get(key)
        if old != new:
            nested = isinstance(old, dict) and isinstance(new, dict)
            return f"{key}.{_first_difference(saved[key], wanted[key])}" if nested else key
    return None
