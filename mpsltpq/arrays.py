"""The array types that annotations use, and their small conversions."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike, NDArray

if TYPE_CHECKING:  # both are slow to import, and workers need neither
    import xarray as xr
    from quimb.tensor import MatrixProductState

Result: TypeAlias = "xr.Dataset"
Variable: TypeAlias = "xr.DataArray"
QuimbMPS: TypeAlias = "MatrixProductState"
Array: TypeAlias = NDArray[Any]
Arrays: TypeAlias = dict[str, Array]
PROFILE = ("time", "site")
PAIRS = ("time", "site", "other_site")

# What users give. A study file reads a table under a key by which of these the key takes.
Profile: TypeAlias = ArrayLike  # one number, or one for each site
Grid: TypeAlias = ArrayLike  # the values that a result is laid out over
Potentials: TypeAlias = Mapping[str, ArrayLike]  # by the name of each charge


def in_double(array: Array) -> Array:
    """An array on a device is so already."""
    is_single = isinstance(array, np.ndarray) and array.dtype.char in "fF"
    return array.astype(np.promote_types(array.dtype, float)) if is_single else array


def in_single(array: Array) -> Array:
    kind = {"d": "f", "D": "F"}.get(array.dtype.char)
    return array.astype(kind) if kind else array


def nested(folder: str, arrays: Arrays) -> Arrays:
    return {f"{folder}/{name}": array for name, array in arrays.items()}


def within(folder: str, arrays: Arrays) -> Arrays:
    """Undo `nested`."""
    start = f"{folder}/"
    return {name[len(start) :]: each for name, each in arrays.items() if name.startswith(start)}
