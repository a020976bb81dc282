"""Saying how far a result can be trusted."""

from typing import Any

import numpy as np

from ...arrays import Array
from ...errors import warn_inaccurate
from ...estimates.jackknife import effective_samples
from ...methods.protocol import Solver

# Below this many effective samples, and this share of all samples, error bars are too small.
_FEW_SAMPLES, _SMALL_SHARE = 8, 0.3


def trusted_times(solver: Solver, errors: Array) -> Array:
    """Trust ends at the first error that is too large or unknown, and never comes back."""
    return np.logical_and.accumulate(errors <= solver.allowed_error)


def warn_of_lost_trust(solver: Solver, times: Array, errors: Array) -> None:
    trusted = trusted_times(solver, errors)
    if trusted.all() or np.isnan(errors).all():
        return
    first = int(np.argmin(trusted))
    extent = f"only up to time {times[first - 1]:g}" if first else "at none of its times"
    warn_inaccurate(
        f"The result can be trusted {extent}: at time {times[first]:g} truncation_error is "
        f"{errors[first]:.2g}, above the allowed {solver.allowed_error:.2g}. {solver.advice}"
    )


def sample_attributes(solver: Solver, log_weights: Array) -> dict[str, Any]:
    """What the samples are worth, at the least over any further axis, with a warning if little."""
    if not solver.sampled:
        return {}
    samples = len(log_weights)
    effective = min(map(effective_samples, log_weights.reshape(samples, -1).T))
    if samples > 1 and (effective < min(_FEW_SAMPLES, _SMALL_SHARE * samples) or effective < 1.1):
        warn_inaccurate(
            f"Few samples carry the result: the {samples} samples count as {effective:.1f}, so "
            "it may be biased and its error bars too small. Raise samples or initial_bond, or "
            "use Ensemble."
        )
    return {"effective_samples": effective}
