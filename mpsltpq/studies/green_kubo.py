"""The thermal conductivity from the Green–Kubo formula."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from itertools import pairwise
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ..arrays import Array
from ..checks import positive_number, real_number
from ..errors import InputError
from ..methods.base import COMPANION_FACTOR, DEFAULT_TOLERANCE, Method
from ..methods.time_step import time_step
from ..model.chain import Chain
from ..sampling.jackknife import combine, effective_samples, weighted_mean
from ..sampling.record import Plan, attributes
from ..sampling.variables import with_error
from ..sampling.workers import DEFAULT_SAMPLES, Sampling
from ..tensor.trotter import step_count
from .fluctuations import energy_variance, ensemble_covariance
from .inputs import checked_times, solver_for
from .plateau import find_plateau, first_peak, running_integral, smoothed
from .trust import trusted_times, warn_of_few_samples, warn_of_lost_trust

if TYPE_CHECKING:
    import xarray as xr

# Times the size of J(n). The response is linear to about 3e-4, and stands clear of truncation.
_KICK = 0.03
# The integral's allowed error as a share of its first peak, in tolerances: 10% by default.
_INTEGRAL_TOLERANCES = 50


def green_kubo(
    chain: Chain,
    beta: float,
    times: ArrayLike,
    *,
    smoothing: float | None = None,
    method: Method | None = None,
    samples: int = DEFAULT_SAMPLES,
    seed: int | None = None,
    workers: int | None = None,
    progress: bool | None = None,
) -> "xr.Dataset":
    """Correlate the total energy current in equilibrium. The other keywords are those of `relax`.

    Args:
        beta: The uniform inverse temperature.
        times: When to report. The integral is taken on a finer grid of its own.
        smoothing: The time over which each current is averaged to find the plateau. By default
            it follows the size of h(n), and is the paper's 10 for the paper's chain.

    Returns:
        Over `time`: `correlation` = Re⟨δJ(t) δJ(0)⟩/N, `conductivity` = β² ∫₀ᵗ correlation,
        `smoothed_conductivity`, `diffusivity` and `trusted`. `plateau_conductivity` and
        `plateau_diffusivity` are the transport coefficients. They are NaN, with a warning, unless
        the integral levels off within the trusted time. Each has its `_error`.
    """
    sampling = Sampling.checked(solver_for(chain, method), samples, seed, workers, progress)
    return plan_green_kubo(sampling, beta, times, smoothing).run()


def plan_green_kubo(
    sampling: Sampling, beta: object, times: object, smoothing: object = None
) -> Plan:
    solver = sampling.solver
    uniform, moments = real_number("beta", beta), checked_times(solver, times)
    solver.require_reachable("beta", uniform)
    if moments[-1] == 0:
        raise InputError("times must reach past 0 for there to be an integral.")
    width = (
        solver.energy.settling_time
        if smoothing is None
        else positive_number("smoothing", smoothing)
    )
    attrs = attributes("green_kubo", sampling, beta=uniform, times=moments, smoothing=width)
    reduced = replace(sampling, solver=solver.for_uniform_states())
    if reduced.solver is not solver:
        attrs["caveat"] = "The ring stands for an infinite chain."
    return Plan(attrs, lambda: _correlate(reduced, uniform, moments, width).assign_attrs(attrs))


class _Response(NamedTuple):
    """What a sample gives for the total current. Stacked, each field is over (sample, time)."""

    mean: Any
    correlation: Any  # connected within the sample, and divided by N
    rough_correlation: Any  # the same at a smaller bond, or the same again if there is none
    truncation_error: Any
    energy: Any
    energy_variance: Any
    log_z: Any


def _sample(sampling: Sampling, beta: float, grid: Array, sample: int) -> Iterator[_Response]:
    """Kick the state with exp(±εJ/2): the two currents then differ by 2ε Re⟨δJ(t) δJ(0)⟩."""
    energy = sampling.solver.energy
    state = sampling.start(sample)._cooled(np.full(energy.sites, beta))
    constants = state.energy().sum(), energy_variance(state), state.log_z
    kick = _KICK / (energy.current_sizes.max() or 1)
    plus, minus = state._kicked(0, kick), state._kicked(0, -kick)
    for step in np.diff(grid, prepend=0):
        plus, minus = plus.evolve(step), minus.evolve(step)
        yield _Response(
            (plus.current() + minus.current()).sum() / 2,
            (plus.current() - minus.current()).mean() / (2 * kick),
            (plus._rough_current - minus._rough_current).mean() / (2 * kick),
            np.maximum(plus.truncation_error, minus.truncation_error),
            *constants,
        )


def _fine_grid(times: Array, spacing: float) -> Array:
    stops = np.union1d(times, [0.0])
    parts = [np.linspace(a, b, step_count(b - a, spacing) + 1)[1:] for a, b in pairwise(stops)]
    return np.concatenate([[0.0], *parts])


def _correlate(sampling: Sampling, beta: float, times: Array, smoothing: float) -> "xr.Dataset":
    import xarray as xr

    solver, sites = sampling.solver, sampling.solver.chain.sites
    # A step that Trotter error allows also resolves the fastest swing of the current.
    grid = _fine_grid(times, time_step(solver.energy, None, 4, DEFAULT_TOLERANCE))
    asked = np.searchsorted(grid, times)
    runs = sampling.run("Green–Kubo", partial(_sample, sampling, beta, grid), len(grid))
    data = _Response(*np.moveaxis(np.array(runs), 2, 0))
    weights, energies = data.log_z[:, 0], data.energy[:, 0]
    correlation = ensemble_covariance(
        data.correlation, data.mean / sites, data.mean[:, :1], weights
    )
    variance = ensemble_covariance(data.energy_variance[:, 0], energies, energies, weights)

    gap = COMPANION_FACTOR * (data.correlation - data.rough_correlation).mean(axis=0)
    integral_errors = np.maximum.accumulate(np.abs(running_integral(grid, gap)(grid)))
    allowed = _INTEGRAL_TOLERANCES * solver.allowed_error / solver.energy.size
    allowed *= first_peak(grid, correlation.value) or 1
    errors = weighted_mean(data.truncation_error, weights).value
    errors = np.maximum(errors, integral_errors / allowed * solver.allowed_error)
    warn_of_lost_trust(solver, grid, errors)
    trusted = trusted_times(solver, errors)

    integral = combine(lambda c: running_integral(grid, c)(times), correlation)
    smooth = combine(lambda c: smoothed(running_integral(grid, c), times, smoothing), correlation)
    plateau = find_plateau(grid, correlation, gap, grid[trusted].max(initial=0), smoothing)
    factors = {
        "conductivity": combine(lambda v: np.asarray(beta**2), variance),
        "diffusivity": combine(lambda v: sites / v, variance),
    }
    curves = {name: combine(np.multiply, integral, factor) for name, factor in factors.items()}
    curves["correlation"] = combine(lambda c: c[asked], correlation)
    curves["smoothed_conductivity"] = combine(lambda s: beta**2 * s, smooth)
    variables: dict[str, Any] = {}
    for name, estimate in curves.items():
        variables |= with_error(name, ("time",), estimate, solver.sampled)
    for name, factor in factors.items():
        estimate = combine(np.multiply, plateau.level, factor)
        noise = estimate.error if solver.sampled else 0
        variables[f"plateau_{name}"] = estimate.value
        variables[f"plateau_{name}_error"] = np.hypot(noise, plateau.doubt * factor.value)
    variables["conductivity_truncation_error"] = ("time", beta**2 * integral_errors[asked])
    variables |= {"truncation_error": ("time", errors[asked]), "trusted": ("time", trusted[asked])}
    attrs = {"plateau": plateau.finding, "allowed_conductivity_error": beta**2 * allowed}
    if solver.sampled:
        variables["sample_correlation"] = (("sample", "time"), data.correlation[:, asked])
        variables["sample_total_current"] = (("sample", "time"), data.mean[:, asked])
        variables["sample_log_z"] = ("sample", weights)
        attrs["effective_samples"] = effective_samples(weights)
        warn_of_few_samples(effective_samples(weights), sampling.count)
    return xr.Dataset(variables, {"time": times, "beta": beta}, attrs)
