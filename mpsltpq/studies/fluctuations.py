"""The variance of the energy, from how a state's energy responds to a little more cooling."""

import numpy as np

from ..arrays import Array
from ..methods.base import State
from ..sampling.jackknife import Estimate, combine, weighted_mean

# Times the size of h(n). The central difference is then good to about 1e-4.
_NUDGE = 0.005


def energy_variance(state: State) -> float:
    """⟨H²⟩ − ⟨H⟩² = −d⟨H⟩/dβ, which holds for each sample as it does for the ensemble."""
    energy = state._solver.energy
    nudge = _NUDGE / energy.site_sizes.max()
    colder, warmer = (state._cooled(np.full(energy.sites, s * nudge)).energy() for s in (1, -1))
    return float((warmer - colder).sum() / (2 * nudge))


def ensemble_covariance(own: Array, first: Array, second: Array, log_weights: Array) -> Estimate:
    """A connected correlation: each sample's `own`, plus the covariance of the samples' means."""
    # Centred first, since ⟨H⟩² is far larger than the variance on a long chain.
    first, second = first - first[0], second - second[0]
    means = (weighted_mean(x, log_weights) for x in (own + first * second, first, second))
    return combine(lambda both, a, b: both - a * b, *means)
