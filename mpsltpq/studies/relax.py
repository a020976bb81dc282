"""Relaxation of a temperature profile."""

from collections.abc import Iterator
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from ..arrays import Array
from ..methods.base import Method
from ..methods.equilibrium import LocalGibbs
from ..methods.memory import require_memory
from ..model.chain import Chain
from ..sampling import pairing
from ..sampling.jackknife import Estimate, effective_samples, log_mean, weighted_mean
from ..sampling.record import Plan, attributes
from ..sampling.variables import with_error
from ..sampling.workers import DEFAULT_SAMPLES, Sampling
from ..tensor.threads import using_cores
from .histories import Snapshot, history, stacked
from .inputs import checked_beta, checked_pairing, checked_times, solver_for
from .trust import trusted_times, warn_of_few_samples, warn_of_lost_trust

if TYPE_CHECKING:
    import xarray as xr

_PROFILE = ("time", "site")


def relax(
    chain: Chain,
    beta: ArrayLike,
    times: ArrayLike,
    *,
    method: Method | None = None,
    samples: int = DEFAULT_SAMPLES,
    seed: int | None = None,
    paired: bool | None = None,
    workers: int | None = None,
    progress: bool | None = None,
) -> "xr.Dataset":
    """Follow the energy and its current from a local Gibbs state.

    Args:
        chain: The chain.
        beta: The inverse temperature at time 0: one number, or one for each site.
        times: When to measure, in increasing order from 0 or later.
        method: `MPS()` by default.
        samples: The number of random states. `Ensemble` needs none.
        seed: By default a fresh one is drawn, and stored in the result.
        paired: Run each random state again at the mean β, and subtract the noise that this twin
            shows. The default is True for `MPS`, and False, the paper's estimator, for `Dense`.
        workers: The number of cores to use. By default, all.
        progress: Show a progress bar. By default, only in a terminal or a notebook.

    Returns:
        `energy` and `current` over (time, site) and `log_z`, each with its `_error`;
        `truncation_error` and `trusted` over time; and the values of each sample.

    >>> import mpsltpq as lt
    >>> run = lt.relax(lt.models.dm_ising(8), 1.5, [0, 1], method=lt.Dense(), samples=4, seed=1)
    >>> run["energy"].dims
    ('time', 'site')
    """
    sampling = Sampling.checked(solver_for(chain, method), samples, seed, workers, progress)
    return plan_relax(sampling, beta, times, paired).run()


def plan_relax(sampling: Sampling, beta: object, times: object, paired: object = None) -> Plan:
    solver = sampling.solver
    profile, moments = checked_beta(solver, beta), checked_times(solver, times)
    pairs = checked_pairing(solver, paired)
    stored = 100 * sampling.count * len(moments) * len(profile)
    require_memory(stored, "The result", "Ask for fewer samples or times.")
    attrs = attributes("relax", sampling, beta=profile, times=moments, paired=pairs)

    def run() -> "xr.Dataset":
        result = relaxation(sampling, profile, moments, pairs)
        warn_of_lost_trust(solver, moments, result["truncation_error"].values)
        return result.assign_attrs(attrs)

    return Plan(attrs, run)


def relaxation(sampling: Sampling, beta: Array, times: Array, paired: bool) -> "xr.Dataset":
    """The variables of `relax`, from checked arguments."""
    import xarray as xr  # slow to import, and workers never need it

    solver = sampling.solver
    # A uniform profile is its own twin.
    profiles = [beta, np.full_like(beta, beta.mean())] if paired and np.ptp(beta) else [beta]
    # Pairing is fitted at time 0, so that the times asked for cannot change a value.
    measured = np.union1d(times, [0.0])
    asked = slice(len(measured) - len(times), None)
    task = partial(_sample, sampling, profiles, measured)
    runs = sampling.run("relax", task, len(profiles) * len(measured))
    own = stacked([stacked(run[: len(measured)]) for run in runs])

    estimates = _estimates(own, asked)
    errors = weighted_mean(own.truncation_error[:, asked], own.log_z[:, 0]).value
    coords = {"time": times, "site": np.arange(len(beta)), "beta": ("site", beta)}
    details: dict[str, Any] = {}
    attrs = {}
    if solver.sampled:
        coords["sample"] = np.arange(sampling.count)
        details |= _per_sample("", own, asked)
        attrs["effective_samples"] = effective_samples(own.log_z[:, 0])
        warn_of_few_samples(attrs["effective_samples"], sampling.count)
    if paired:
        twin = stacked([stacked(run[-len(measured) :]) for run in runs])
        with using_cores(sampling.workers):
            exact = LocalGibbs(solver.energy, profiles[-1], solver.allowed_error)
        strength = pairing.pairing_strength(
            *(weighted_mean(each.energy[:, 0], each.log_z[:, 0]) for each in (own, twin))
        )
        for name, noise in _estimates(twin, asked).items():
            known = getattr(exact.at_first, name)
            estimates[name] = pairing.paired(estimates[name], noise, known, strength)
            details[f"equilibrium_{name}"] = (("site",)[: np.ndim(known)], known)
        twin_errors = weighted_mean(twin.truncation_error[:, asked], twin.log_z[:, 0]).value
        errors = np.maximum(errors, strength * twin_errors) + strength * exact.error
        details |= _per_sample("twin_", twin, asked)
        attrs |= {"pairing_strength": strength, "twin_beta": profiles[-1][0]}

    variables: dict[str, Any] = {}
    for name, estimate in estimates.items():
        variables |= with_error(name, _PROFILE[: estimate.value.ndim], estimate, solver.sampled)
    variables["truncation_error"] = ("time", errors)
    variables["trusted"] = ("time", trusted_times(solver, errors))
    return xr.Dataset(variables | details, coords, attrs)


def _sample(
    sampling: Sampling, profiles: list[Array], times: Array, sample: int
) -> Iterator[Snapshot]:
    for beta in profiles:
        yield from history(sampling.start(sample)._cooled(beta), times)


def _estimates(samples: Snapshot, times: slice) -> dict[str, Estimate]:
    log_weights = samples.log_z[:, 0]
    return {
        "energy": weighted_mean(samples.energy[:, times], log_weights),
        "current": weighted_mean(samples.current[:, times], log_weights),
        "log_z": log_mean(log_weights),
    }


def _per_sample(prefix: str, samples: Snapshot, times: slice) -> dict[str, Any]:
    return {
        f"{prefix}sample_energy": (("sample", *_PROFILE), samples.energy[:, times]),
        f"{prefix}sample_current": (("sample", *_PROFILE), samples.current[:, times]),
        f"{prefix}sample_log_z": ("sample", samples.log_z[:, 0]),
        f"{prefix}sample_truncation_error": (
            ("sample", "time"),
            samples.truncation_error[:, times],
        ),
    }
