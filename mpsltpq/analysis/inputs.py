"""Checks of the datasets that analyses take."""

import numpy as np
import xarray as xr

from ..arrays import PROFILE, Array
from ..errors import InputError
from ..model.conserved import Conserved
from ..model.system import System
from ..records.attributes import (
    dims_of,
    in_label_order,
    is_disorder_mean,
    require_result,
    system_of_result,
)
from ..records.netcdf import loaded
from ..uncertainty.estimate import noise_free
from ..uncertainty.trust import Quantity
from ..uncertainty.variables import (
    shifts_of,
    signal_attribute,
    trust_name,
    trust_of,
    uncertain_variables,
)
from ..uncertainty.withholding import as_computed, withheld, withheld_times


def checked_run(run: xr.Dataset) -> tuple[xr.Dataset, System]:
    """A result of `relax` in the order of its labels, and its chain. It must have every site.

    Its withheld values are put back, and those times are marked as `withheld`.
    """
    run = in_label_order(loaded(run))
    require_result("run", run, "relax", energy=PROFILE, current=PROFILE)
    system = system_of_result(run)
    require_every_site(run, system)
    if (repeated := run["time"].values[1:][np.diff(run["time"]) == 0]).size:
        raise InputError(f"run has the time {repeated[0]:g} twice. Select each time once.")
    return as_computed(run).assign_coords(withheld=withheld_times(run)), system


def withheld_again(result: xr.Dataset) -> xr.Dataset:
    """What an analysis has made of a `checked_run`, without the times that were withheld there."""
    return withheld(result.drop_vars("withheld"), result["withheld"].drop_vars("withheld"))


def require_one_chain(run: xr.Dataset) -> None:
    if is_disorder_mean(run):
        raise InputError(
            "run is a mean over different chains, and each has temperatures of its own. Do this "
            "analysis inside the function that is scanned."
        )


def require_every_site(run: xr.Dataset, system: System) -> None:
    if not np.array_equal(run["site"], np.arange(system.sites)):
        raise InputError(f"run must have all {system.sites} sites. Select sites afterwards.")


def first_fields(run: xr.Dataset, conserved: Conserved) -> Array:
    """Those that the state was prepared with, and zero where it was given or had other charges."""
    nothing = np.zeros(conserved.energy.sites)
    return conserved.from_named({name: run.get(name, nothing) for name in conserved.field_names})


def within_tolerance(run: xr.Dataset) -> Array:
    """The times that are trusted, or that only their errors beside the signal bar, or unknown ones.

    Single sites may be too rough then, but an average over many need not be. A time that the user
    has marked as not trusted stays so.
    """
    sound = np.logical_and.accumulate(~beyond_limit(run) & run["truncation_error"].notnull().values)
    fine = sound.copy()
    for name in uncertain_variables(run):
        signal = run.attrs.get(signal_attribute(name))
        if signal is not None and trust_name(name) in run:
            fine &= trust_of(run, name)
        elif signal:  # from before each had its own
            estimate = noise_free(run[name].values).shifted(shifts_of(run, name))
            fine &= Quantity(estimate, dims_of(run, name), signal).holds(1)
    return run["trusted"].values | (sound & ~np.logical_and.accumulate(fine))


def beyond_limit(run: xr.Dataset) -> Array:
    limit = run.attrs.get("error_limit", run.attrs["allowed_error"])
    return np.asarray(run["truncation_error"].values > limit)


def usable(run: xr.Dataset) -> Array:
    """Those, or all if the user switched the error estimate off."""
    return within_tolerance(run) | run["truncation_error"].isnull().values
