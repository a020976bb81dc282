"""Choosing how a study's samples are weighted, and saying what they are worth."""

import math
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np

from ...arrays import Array, Arrays
from ...errors import warn_inaccurate
from ...estimates.jackknife import Estimate, weighted_mean
from ...estimates.windows import LEAST_REACH, Window, chosen_window
from ...running.samples import Samples

# Below this many effective samples, and this share of all samples, error bars are too small.
_FEW_SAMPLES, _SMALL_SHARE = 8, 0.3


def is_local(samples: Samples) -> bool:
    return "site_log_z" in samples.values


def window_for(
    samples: Samples,
    last_time: float,
    estimator: Callable[[Window], Sequence[Estimate]],
    anchor: int | None = None,
) -> Window:
    """One for all times, which keeps densities and currents closest to continuity."""
    conserved = samples.task.solver.conserved
    whole = Window(conserved.energy.sites, conserved.energy.cyclic, conserved.energy.sites)
    if not is_local(samples) or len(samples.draws) < 2:
        return whole
    # Its double then holds the light cone, so that nothing which is left out can go unseen.
    reach = LEAST_REACH + math.ceil(conserved.speed * last_time)
    return chosen_window(Window(whole.sites, whole.cyclic, reach, anchor), estimator)


def judged_stops(count: int) -> Array:
    """The first, the middle and the last, by which a window is chosen."""
    return np.unique([0, count // 2, count - 1])


def windowed(
    samples: Samples, window: Window, estimator: Callable[[Window, Arrays], Mapping[str, Estimate]]
) -> dict[str, Estimate]:
    """`Samples.estimates`, with the gap from a window twice as wide among their shifts."""
    found = samples.estimates(partial(estimator, window))
    if window.is_whole:
        return found
    wider = estimator(window.doubled, samples.values)
    return {name: e.shifted({"window": wider[name].value - e.value}) for name, e in found.items()}


def mean_truncation_error(samples: Samples) -> Array:
    """With local weights every sample counts somewhere."""
    errors = samples["truncation_error"]
    return (
        errors.mean(axis=0) if is_local(samples) else weighted_mean(errors, samples["log_z"]).value
    )


def sample_attributes(samples: Samples, worth: float, width: int) -> dict[str, Any]:
    """`worth` is that of the worst site, and `width` that of the narrowest window."""
    solver, count = samples.task.solver, len(samples.draws)
    if not solver.sampled:
        return {}
    worth = min(worth, count)
    if count > 1 and (worth < min(_FEW_SAMPLES, _SMALL_SHARE * count) or worth < 1.1):
        where = " on the worst site" * is_local(samples)
        warn_inaccurate(
            f"Few samples carry the result: the {count} samples count as {worth:.1f}{where}, so "
            "it may be biased and its error bars too small. Raise samples, or use Ensemble."
            + solver.noise_advice(samples.task.job)
        )
    window = {"weight_window": width} if is_local(samples) else {}
    return {"effective_samples": float(worth), **window}
