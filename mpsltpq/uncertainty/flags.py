"""The flag `x_trusted` of the variables that a study or an analysis does not judge itself."""

from collections.abc import Iterable

import numpy as np

from ..arrays import Result, Variable
from .constants import RESOLVED, TRUSTED_SHARE
from .estimate import lasting_shifts, noise_free, systematic
from .variables import shifts_of, trust_name, uncertain_variables, uncertainty_of


def flagged(result: Result, names: Iterable[str] | None = None) -> Result:
    """With a flag for these variables, or else for all that have none. `trusted` stays as it is."""
    if names is None:
        names = [name for name in uncertain_variables(result) if trust_name(name) not in result]
    return result.assign({trust_name(name): _flag(result, name) for name in names})


def _flag(result: Result, name: str) -> Variable:
    """Its largest value is its signal. A profile is judged whole, on the sites with a value."""
    values, dims = result[name], [str(dim) for dim in result[name].dims]
    estimate = noise_free(values.values).shifted(shifts_of(result, name))
    errors = systematic(estimate._replace(shifts=lasting_shifts(estimate)), dims)
    sizes, is_given = np.abs(values.values), abs(values) < np.inf
    signal = np.max(sizes, where=is_given.values, initial=0)
    is_precise = errors <= TRUSTED_SHARE * signal + RESOLVED[0]
    holds = is_given & uncertainty_of(result, name).notnull() & is_precise
    if "site" in dims:
        holds = (holds | ~is_given).all("site") & is_given.any("site")
    if "trusted" in result and set(result["trusted"].dims) <= set(dims):
        holds = holds & result["trusted"]
    return holds
