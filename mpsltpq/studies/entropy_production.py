"""The second law: the entropy that a relaxing profile produces."""

from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from ..arrays import Array
from ..methods.base import Method
from ..methods.matching import Match, Matcher, require_matchable
from ..model.chain import Chain
from ..sampling.jackknife import Estimate, combine
from ..sampling.matched import matched_profile, matches
from ..sampling.record import Plan, attributes
from ..sampling.variables import estimate_of, with_error
from ..sampling.workers import DEFAULT_SAMPLES, Sampling
from ..tensor.threads import using_cores
from .inputs import checked_beta, checked_pairing, checked_times, solver_for
from .relaxation import Relaxation
from .trust import warn_of_lost_trust

if TYPE_CHECKING:
    import xarray as xr


def entropy_production(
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
    """Follow Σ(t) = ⟨S_t⟩ − ⟨S_0⟩, with S = K + log Z. The arguments are those of `relax`.

    S_0 belongs to the profile that the state was prepared with, and S_t to the profile whose
    local Gibbs state has the energies measured at t.

    Returns:
        `entropy_production` of the whole chain over `time`, and `matched_beta` over (time, site),
        each with its `_error`, beside all the variables of `relax`.
    """
    sampling = Sampling.checked(solver_for(chain, method), samples, seed, workers, progress)
    return plan_entropy_production(sampling, beta, times, paired).run()


def plan_entropy_production(
    sampling: Sampling, beta: object, times: object, paired: object = None
) -> Plan:
    solver = sampling.solver
    profile, moments = checked_beta(solver, beta), checked_times(solver, times)
    pairs = checked_pairing(solver, paired)
    require_matchable(solver.conserved)
    relaxation = Relaxation(sampling, profile[None], np.union1d(moments, [0.0]), pairs)
    attrs = attributes("entropy_production", sampling, beta=profile, times=moments, paired=pairs)

    def run() -> "xr.Dataset":
        result = relaxation.run()
        with using_cores(sampling.workers):
            result = _with_entropy(result, sampling, profile).sel(time=moments)
        warn_of_lost_trust(solver, moments, result["truncation_error"].values)
        return result.assign_attrs(attrs)

    return Plan(attrs, run)


def _with_entropy(run: "xr.Dataset", sampling: Sampling, beta: Array) -> "xr.Dataset":
    solver = sampling.solver
    matcher = Matcher(solver.conserved, beta, solver.allowed_error)
    # Total energy is conserved, so its drift is pure error. Times β, it would swamp a small Σ.
    shares = matcher.active / matcher.active.sum()
    energy = combine(
        lambda e: e - np.outer((e - e[0]).sum(axis=1), shares), estimate_of(run, "energy")
    )
    found = matches(matcher, energy.value, sampling.progress)

    def produced(e: Array) -> Array:
        entropies = [_entropy(*each) for each in zip(found, energy.value, e, strict=True)]
        return np.array(entropies) - (beta @ e[0] + matcher.gibbs.at_first.log_z)

    # Entropy is concave in the energies, so their noise lowers it. The jackknife takes that out.
    estimate = combine(produced, energy)
    estimate = Estimate(estimate.unbiased, estimate.replicas)
    matched = matched_profile(found, energy, matcher.active)
    run = run.assign(with_error("entropy_production", ("time",), estimate, solver.sampled))
    run = run.assign(with_error("matched_beta", ("time", "site"), matched, solver.sampled))
    # What an error of the allowed size on every site could do to Σ.
    allowed = solver.allowed_error * float(np.abs(beta - beta.mean()).sum())
    return run.assign_attrs(allowed_entropy_production_error=allowed)


def _entropy(match: Match | None, matched: Array, energies: Array) -> float:
    """β·e + log Z of the state with these energies, to second order about the matched ones."""
    if match is None:
        return np.nan
    change = energies - matched
    return match.beta @ energies + match.log_z + change @ match.inverse_response @ change / 2
