"""Checks of the datasets that analyses take."""

import numpy as np
import xarray as xr

from ..arrays import Array
from ..errors import InputError
from ..model.chain import Chain
from ..sampling.record import chain_of, require_result

PROFILE = ("time", "site")


def chain_of_run(run: xr.Dataset) -> Chain:
    """The chain of a result of `relax`, which must still have every site."""
    require_result("run", run, "relax", energy=PROFILE, current=PROFILE)
    chain = chain_of(run)
    if not np.array_equal(run["site"], np.arange(chain.sites)):
        raise InputError(
            f"run must have all {chain.sites} sites, in order. Select sites afterwards."
        )
    return chain


def usable(result: xr.Dataset) -> Array:
    """Where a result is trusted, or where the user switched its error estimate off."""
    return result["trusted"].values | result["truncation_error"].isnull().values
