"""Results as netCDF files."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import xarray as xr

from ..checks import flag, shown
from ..errors import InputError
from ..paths import as_path, replacing, require_file, require_writable
from ..sampling.comparison import first_difference, require_readable, without_extent
from ..sampling.record import settings_of


def save(dataset: xr.Dataset, path: str | os.PathLike[str], *, overwrite: bool = False) -> None:
    """Write a result as netCDF, which plain `xarray.open_dataset` opens too.

    An existing file is replaced only by all of the same study, perhaps with more samples or later
    times, unless `overwrite` is set. A write that fails leaves it as it was.
    """
    if not isinstance(dataset, xr.Dataset) or "settings" not in dataset.attrs:
        raise InputError(f"save takes a study's result and then a path, not {shown(dataset)}.")
    target = as_path(path)
    saved = require_free(target, settings_of(dataset), flag("overwrite", overwrite))
    if saved is not None and not all(
        name in dataset
        and all(dataset[name].sizes.get(dim, 0) >= size for dim, size in saved[name].sizes.items())
        for name in saved.data_vars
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
    require_readable(source, version)
    return dataset


def saved_settings(path: Path) -> dict[str, Any] | None:
    """Those of the result at this path, if there is one."""
    try:
        return settings_of(load(path))
    except InputError:
        return None


def require_free(path: Path, settings: Mapping[str, Any], overwrite: bool) -> xr.Dataset | None:
    """Refuse a path where this study cannot go. Return what is there, which the study extends."""
    require_writable(path)
    if overwrite or not path.exists() or (path.is_file() and path.stat().st_size == 0):
        return None
    remedy = "Choose another path, or overwrite it with --overwrite or overwrite=True."
    try:
        saved = load(path)
    except InputError:
        raise InputError(f"{path} exists, and is not a result of this study. {remedy}") from None
    old = settings_of(saved)
    if setting := first_difference(*without_extent(old, settings)):
        raise InputError(f"{path} holds another study: its {setting} differs. {remedy}")
    if old.get("samples", 0) > settings.get("samples", 0):
        raise InputError(f"{path} holds more of this study: {old['samples']} samples. {remedy}")
    if len(old.get("times", ())) > len(settings.get("times", ())):
        raise InputError(f"{path} holds more of this study: later times. {remedy}")
    return saved
