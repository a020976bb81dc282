"""Equilibrium fluctuations, from how a state responds to a little more cooling."""

import numpy as np

from ...arrays import Array, Arrays
from ...methods.interface import SolverState
from ...uncertainty.estimate import Estimate, combine
from ...uncertainty.windows import Window

# Times the size of each density. The central difference is then good to about this share.
_NUDGE, NUDGE_ERROR = 0.005, 1e-4
MATRIX = ("charge", "force")


def static_covariances(state: SolverState) -> Array:
    """⟨δa(n) δQ⟩ = −d⟨a(n)⟩/dλ, which holds for each sample as it does for the ensemble.

    It is over (density or current, charge of a, charge Q, site).
    """
    conserved, columns = state.solver.conserved, []
    for index, sizes in enumerate(conserved.site_sizes):
        nudge = np.zeros_like(conserved.site_sizes)
        nudge[index] = _NUDGE / sizes.max()
        colder, warmer = (state.cooled(sign * nudge).profiles for sign in (1, -1))
        columns.append((warmer - colder) / (2 * nudge[index, 0]))
    return np.stack(columns, axis=-2)


def with_site_means(by_site: dict[str, Array], local: bool) -> dict[str, Array]:
    """Each value's mean over the sites. Local weights need the value on each site too."""
    means = {name: values.mean(axis=-1) for name, values in by_site.items()}
    return means | {f"site_{name}": values for name, values in by_site.items() if local}


def with_site_dims(dims: dict[str, tuple[str, ...]], local: bool) -> dict[str, tuple[str, ...]]:
    """The dimensions of what `with_site_means` gives."""
    return dims | {f"site_{name}": (*own, "site") for name, own in dims.items() if local}


def on_sites(values: Arrays, name: str) -> Array:
    """Undo `with_site_means`. With global weights, one site that holds the mean stands for all."""
    return values.get(f"site_{name}", values[name][..., None])


def ensemble_covariance(
    own: Array, first: Array, second: Array, window: Window, logs: Array
) -> Estimate:
    """⟨δa(n) δB⟩: each sample's `own`, plus the covariance of its a(n) with its b in the window.

    The values are as `on_sites` gives them, with the charge before the site. `own` has two charges.
    """
    # Centred first, since ⟨H⟩² is far larger than the variance on a long chain.
    first, second = (first - first[0])[..., :, None, :], (second - second[0])[..., None, :, :]
    total = window.summed(second) * (window.sites / second.shape[-1])
    means = (window.mean(x, logs) for x in (own + first * total, first, total))
    return window.corrected(combine(lambda both, a, b: both - a * b, *means))


def site_mean(estimate: Estimate) -> Estimate:
    return combine(lambda values: values.mean(axis=-1), estimate)


def inverse(susceptibility: Array) -> Array:
    """Charges that are multiples of each other, or frozen, have no inverse and drop out."""
    scale = np.sqrt(np.abs(np.diagonal(susceptibility))) + 1e-150
    return np.linalg.pinv(susceptibility / np.outer(scale, scale), 1e-6) / np.outer(scale, scale)
