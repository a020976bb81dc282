"""Equilibrium fluctuations, from how a state responds to a little more cooling."""

import numpy as np

from ...arrays import Array
from ...estimates.jackknife import Estimate, combine, weighted_mean
from ...methods.protocol import SolverState

# Times the size of each density. The central difference is then good to about this share.
_NUDGE, NUDGE_ERROR = 0.005, 1e-4
MATRIX = ("charge", "force")


def static_covariances(state: SolverState) -> Array:
    """⟨δA δQ⟩/N = −d⟨A⟩/dλ / N, which holds for each sample as it does for the ensemble.

    It is over (total density or total current, charge of A, charge Q).
    """
    conserved, columns = state.solver.conserved, []
    for index, sizes in enumerate(conserved.site_sizes):
        nudge = np.zeros_like(conserved.site_sizes)
        nudge[index] = _NUDGE / sizes.max()
        colder, warmer = (state.cooled(sign * nudge).profiles for sign in (1, -1))
        columns.append((warmer - colder).mean(axis=-1) / (2 * nudge[index, 0]))
    return np.stack(columns, axis=-1)


def ensemble_covariance(
    own: Array, first: Array, second: Array, log_weights: Array, sites: int
) -> Estimate:
    """A connected correlation per site: each sample's `own`, plus the covariance of their means.

    The means are per site, with the charge last. `own` has both of their charges last.
    """
    # Centred first, since ⟨H⟩² is far larger than the variance on a long chain.
    first, second = (first - first[0])[..., :, None], (second - second[0])[..., None, :]
    means = (weighted_mean(x, log_weights) for x in (own + sites * first * second, first, second))
    return combine(lambda both, a, b: both - sites * a * b, *means)


def inverse(susceptibility: Array) -> Array:
    """Charges that are multiples of each other, or frozen, have no inverse and drop out."""
    scale = np.sqrt(np.abs(np.diagonal(susceptibility))) + 1e-150
    return np.linalg.pinv(susceptibility / np.outer(scale, scale), 1e-6) / np.outer(scale, scale)
