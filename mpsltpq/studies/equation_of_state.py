"""Equilibrium energy, heat capacity and entropy against β."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ..arrays import Array
from ..checks import MOST_TIMES, numbers
from ..errors import InputError, warn_inaccurate
from ..methods.base import Method
from ..model.chain import Chain
from ..sampling.jackknife import Estimate, combine, effective_samples, log_mean, weighted_mean
from ..sampling.record import Plan, attributes
from ..sampling.variables import with_error
from ..sampling.workers import DEFAULT_SAMPLES, Sampling
from .fluctuations import energy_variance, ensemble_covariance
from .inputs import solver_for
from .trust import warn_of_few_samples

if TYPE_CHECKING:
    import xarray as xr


def equation_of_state(
    chain: Chain,
    betas: ArrayLike,
    *,
    method: Method | None = None,
    samples: int = DEFAULT_SAMPLES,
    seed: int | None = None,
    workers: int | None = None,
    progress: bool | None = None,
) -> "xr.Dataset":
    """Tabulate the equilibrium state, in one cooling pass. The keywords are those of `relax`.

    `Ensemble` suits this best: it has no noise, and here it reads a ring as the finite ring.

    Args:
        betas: Uniform inverse temperatures, in any order.

    Returns:
        Over `beta`: `energy`, `heat_capacity` (de/dT) and `entropy` per site, and `log_z` of the
        whole chain. `site_energy` over (beta, site). Each has its `_error`.

    >>> import mpsltpq as lt
    >>> table = lt.equation_of_state(lt.Chain(4, {"Z": 1}), [1, 0], method=lt.Ensemble())
    >>> table["entropy"].values.round(4)
    array([0.3653, 0.6931])
    """
    sampling = Sampling.checked(solver_for(chain, method), samples, seed, workers, progress)
    return plan_equation_of_state(sampling, betas).run()


def plan_equation_of_state(sampling: Sampling, betas: object) -> Plan:
    sampling = replace(sampling, solver=sampling.solver.for_equilibrium())
    values = np.atleast_1d(numbers("betas", betas))
    if not 0 < len(values) <= MOST_TIMES or len(set(values)) < len(values):
        raise InputError(f"betas must hold from 1 to {MOST_TIMES:,} values, with no repeats.")
    sampling.solver.require_reachable("betas", values)
    attrs = attributes("equation_of_state", sampling, betas=values)
    return Plan(attrs, lambda: _tabulate(sampling, values).assign_attrs(attrs))


class _Point(NamedTuple):
    site_energy: Array
    variance: Array
    log_z: Array
    truncation_error: Array


def _sample(sampling: Sampling, path: Array, sample: int) -> Iterator[_Point]:
    start = state = sampling.start(sample)
    reached = 0.0
    for beta in path:
        if beta < 0 <= reached:
            state, reached = start, 0.0
        state, reached = state._cooled(np.full(sampling.solver.chain.sites, beta - reached)), beta
        measured = (state.energy(), energy_variance(state), state.log_z, state.truncation_error)
        yield _Point(*map(np.asarray, measured))


def _tabulate(sampling: Sampling, betas: Array) -> "xr.Dataset":
    import xarray as xr

    solver, sites = sampling.solver, sampling.solver.chain.sites
    # Outwards from 0: first the positive values, then the negative ones.
    order = np.lexsort((np.abs(betas), betas < 0))
    runs = sampling.run("equation of state", partial(_sample, sampling, betas[order]), len(betas))
    points = [
        _Point(*map(np.array, zip(*(run[i] for run in runs), strict=True)))
        for i in np.argsort(order)
    ]
    rows = [_estimates(beta, point, sites) for beta, point in zip(betas, points, strict=True)]
    variables: dict[str, Any] = {}
    for name in rows[0]:
        value = np.array([row[name].value for row in rows])
        estimate = Estimate(value, np.stack([row[name].replicas for row in rows], axis=1))
        variables |= with_error(name, ("beta", "site")[: value.ndim], estimate, solver.sampled)
    errors = np.array([weighted_mean(p.truncation_error, p.log_z).value for p in points])
    variables |= {
        "truncation_error": ("beta", errors),
        "trusted": ("beta", errors <= solver.allowed_error),
    }
    if (lost := betas[errors > solver.allowed_error]).size:
        warn_inaccurate(
            f"The result can be trusted only at some β: at {lost[np.abs(lost).argmin()]:g} "
            f"truncation_error is above the allowed {solver.allowed_error:.2g}. {solver.advice}"
        )
    table = xr.Dataset(variables, {"beta": betas, "site": np.arange(sites)})
    if solver.sampled:
        for name, values in zip(_Point._fields, zip(*points, strict=True), strict=True):
            stacked = np.stack(values, axis=1)
            table[f"sample_{name}"] = (("sample", "beta", "site")[: stacked.ndim], stacked)
        table.attrs["effective_samples"] = min(effective_samples(p.log_z) for p in points)
        warn_of_few_samples(table.attrs["effective_samples"], sampling.count)
    return table


def _estimates(beta: float, point: _Point, sites: int) -> dict[str, Estimate]:
    total = point.site_energy.sum(axis=1)
    energy, log_z = weighted_mean(total / sites, point.log_z), log_mean(point.log_z)
    variance = ensemble_covariance(point.variance, total, total, point.log_z)
    return {
        "energy": energy,
        "heat_capacity": combine(lambda v: beta**2 * v / sites, variance),
        "entropy": combine(lambda e, z: beta * e + z / sites, energy, log_z),
        "log_z": log_z,
        "site_energy": weighted_mean(point.site_energy, point.log_z),
    }
