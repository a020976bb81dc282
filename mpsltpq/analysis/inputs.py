"""Checks of the datasets that analyses take."""

import numpy as np
import xarray as xr

from ..arrays import Array
from ..errors import InputError
from ..model.system import System
from ..records.reading import require_result, system_of_result

PROFILE = ("time", "site")


def system_of_run(run: xr.Dataset) -> System:
    """The chain of a result of `relax`, which must still have every site."""
    require_result("run", run, "relax", energy=PROFILE, current=PROFILE)
    system = system_of_result(run)
    if not np.array_equal(run["site"], np.arange(system.sites)):
        raise InputError(
            f"run must have all {system.sites} sites, in order. Select sites afterwards."
        )
    return system


def usable(result: xr.Dataset) -> Array:
    """Where a result is trusted, or where the user switched its error estimate off."""
    return result["trusted"].values | result["truncation_error"].isnull().values
