"""One point of a scan: computing it anywhere, and keeping it."""

import json
import pickle
import warnings
from collections.abc import Callable, Mapping
from numbers import Number
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from ..checks import shown
from ..errors import InputError
from ..paths import replacing
from ..running.checkpoints import Folder
from ..running.samples import CHECKED
from ..signals import uninterrupted
from ..tensor.threads import confined_to

# Single samples, and the fine grids that analyses use, would be most of a scan's size.
_LEFT_OUT = ("sample", CHECKED, "fine_time")
_WARNED = "warnings_of_point"


class Outcome(NamedTuple):
    """A point's result with the texts of its warnings, or else why it failed."""

    result: xr.Dataset | None
    warned: list[str]
    failure: str = ""
    file: bytes = b""  # for a checkpoint. Making it takes long enough to be worth sharing out


def computed(call: Callable[[], Any] | bytes, threads: int, is_kept: bool) -> Outcome:
    """`call` may come pickled, so that any executor can take a lambda."""
    with warnings.catch_warnings(record=True) as caught, confined_to(threads):
        warnings.simplefilter("always", UserWarning)
        try:
            result = as_dataset((pickle.loads(call) if isinstance(call, bytes) else call)())
        except Exception as error:
            return Outcome(None, [], f"{type(error).__name__}: {error}")
    texts = (str(each.message) for each in caught if issubclass(each.category, UserWarning))
    warned = list(dict.fromkeys(texts))
    if not is_kept:
        return Outcome(result, warned)
    marked = result.assign_attrs({_WARNED: json.dumps(warned)})
    return Outcome(result, warned, file=bytes(marked.to_netcdf(engine="h5netcdf")))


def as_dataset(value: Any) -> xr.Dataset:
    if isinstance(value, xr.DataArray):
        value = value.to_dataset(name=value.name or "value")
    if not isinstance(value, xr.Dataset):
        named = value if isinstance(value, Mapping) else {"value": value}
        value = xr.Dataset({str(name): _as_array(str(name), each) for name, each in named.items()})
    return value.drop_dims(_LEFT_OUT, errors="ignore")


def _as_array(name: str, value: Any) -> Any:
    if isinstance(value, xr.DataArray):
        return value
    if isinstance(value, Number | list | tuple | np.ndarray | np.generic):
        array = np.asarray(value)
        if array.dtype.kind in "biufc":
            dims = [f"{name}_axis{axis}" for axis in range(array.ndim)]
            return xr.DataArray(array, list(map(np.arange, array.shape)), dims)
    raise InputError(
        f"The function must return a dataset, numbers or a dict of them, not {shown(value)}."
    )


class Shelf:
    """The finished points of a scan, each in a file of its checkpoint."""

    def __init__(self, folder: Folder) -> None:
        self._path = folder.path

    def load(self, key: str) -> Outcome | None:
        if not (path := self._path / f"point-{key}.nc").exists():
            return None
        try:
            result = xr.load_dataset(path, engine="h5netcdf")
            return Outcome(result, json.loads(result.attrs.pop(_WARNED)))
        except (OSError, ValueError, KeyError, RuntimeError) as error:
            raise InputError(
                f"{path} is damaged: {error}. Remove it, and that one point is computed again."
            ) from None

    def save(self, key: str, outcome: Outcome) -> None:
        if outcome.file:
            with uninterrupted(), replacing(self._path / f"point-{key}.nc") as scratch:
                scratch.write_bytes(outcome.file)
