"""The second law: the entropy that a relaxing profile produces."""

from __future__ import annotations

from collections.abc import Iterator
from typing import TYPE_CHECKING, Unpack

import numpy as np

from ..arrays import Array, Grid, Potentials, Profile
from ..estimates.jackknife import Estimate, combine, stacked
from ..estimates.matched import matched_fields, with_gibbs_errors
from ..estimates.variables import named_fields, with_error
from ..methods.ensemble.matching import Match, Matcher, require_matchable
from ..model.chain import Chain
from ..records.text import extremes, text_table, trusted_span, with_errors
from ..running.matches import matches
from ..running.options import Options, checked_options
from ..running.plan import Plan
from ..running.samples import Samples
from ..running.sampling import Sampling
from .shared.door import study
from .shared.histories import History
from .shared.inputs import checked_fields, checked_pairing, checked_times
from .shared.relaxation import Averages, Relaxation
from .shared.trust import watched

if TYPE_CHECKING:
    import xarray as xr


def _summary(run: xr.Dataset) -> Iterator[str]:
    columns = with_errors(run, "entropy_production") | extremes(run, "matched_beta")
    yield from text_table(run, "time", columns)
    yield trusted_span(run)


@study(main="entropy_production", summary=_summary, plot="entropy_production", converges=True)
def entropy_production(
    chain: Chain,
    beta: Profile,
    times: Grid,
    *,
    potentials: Potentials | None = None,
    beta_potentials: Potentials | None = None,
    paired: bool | None = None,
    **options: Unpack[Options],
) -> Plan:
    """Follow Σ(t) = ⟨S_t⟩ − ⟨S_0⟩, with S = K + log Z. The arguments are those of `relax`.

    S_0 belongs to the profiles that the state was prepared with, and S_t to those whose local
    Gibbs state has the densities measured at t.

    Returns:
        Dataset: `entropy_production` of the whole chain over `time`, and `matched_beta` over (time,
            site), with each charge's βμ as in `matched_spin_beta_mu`. Each has its `_error`, and
            all the variables of `relax` are beside them.
    """
    sampling = checked_options(chain, options)
    solver = sampling.solver
    fields = checked_fields(solver.system, beta, potentials, beta_potentials)
    moments, pairs = checked_times(solver, times), checked_pairing(solver, paired)
    require_matchable(solver.conserved)
    history = History("relax", solver, fields, moments, local=sampling.weighs_locally)
    relaxation = Relaxation(history, pairs, sampling.progress)
    arguments = solver.conserved.keywords(fields) | {"times": moments, "paired": relaxation.paired}

    def summarise(*samples: Samples) -> xr.Dataset:
        averages = relaxation.averaged(*samples)
        variables = relaxation.watched(averages)
        signals = np.array([[variables[name].signal] for name in solver.conserved.names])
        result, produced = _with_entropy(averages, signals, sampling, fields)
        moves = any(variables[name].signal for name in solver.conserved.current_names)
        variables["entropy_production"] = watched(produced, ["time"], 0, moves, solver.sampled)
        result, trust = relaxation.judged(result, samples[0], variables)
        trust.warn()
        return result

    targets = ["entropy_production", "matched_beta", *relaxation.own.names]
    return Plan(sampling, arguments, relaxation.tasks, summarise, targets)


def _with_entropy(
    averages: Averages, signals: Array, sampling: Sampling, fields: Array
) -> tuple[xr.Dataset, Estimate]:
    solver, conserved = sampling.solver, sampling.solver.conserved
    matcher = Matcher(conserved, fields, solver.allowed_error, conserved.as_energy(signals))
    run, first = averages.result, with_gibbs_errors(averages.first, matcher)
    # Each total is conserved, so its drift is pure error. Times its field, it would swamp Σ.
    shares = matcher.active / matcher.active.sum(axis=1, keepdims=True)
    densities = combine(
        lambda c, c0: c - (c - c0).sum(axis=2, keepdims=True) * shares,
        with_gibbs_errors(stacked([averages.estimates[n] for n in conserved.names], 1), matcher),
        first,
    )
    found = matches(matcher, densities.value, sampling.progress)

    def produced(later: Array, at_first: Array) -> Array:
        entropies = [_entropy(*each) for each in zip(found, densities.value, later, strict=True)]
        return np.array(entropies) - (np.sum(fields * at_first) + matcher.gibbs.at_first.log_z)

    # Entropy is concave in the densities, so their noise lowers it. The jackknife takes that out.
    estimate = combine(produced, densities, first)
    estimate = estimate._replace(value=estimate.unbiased)
    run = run.assign(with_error("entropy_production", ("time",), estimate, solver.sampled))
    matched = matched_fields(found, densities, matcher.active)
    for name, profile in named_fields(matched, conserved).items():
        run = run.assign(with_error(f"matched_{name}", ("time", "site"), profile, solver.sampled))
    # What an error of the allowed size on every site could do to Σ.
    unevenness = np.abs(fields - fields.mean(axis=1, keepdims=True)).sum(axis=1)
    allowed = solver.allowed_error * float(unevenness @ conserved.sizes / conserved.sizes[0])
    return run.assign_attrs(allowed_entropy_production_error=allowed), estimate


def _entropy(match: Match | None, matched: Array, densities: Array) -> float:
    """λ·c + log Z of the state with these densities, to second order about the matched ones."""
    if match is None:
        return np.nan
    change = densities - matched
    return np.sum(match.fields * densities + change * match.shift(change) / 2) + match.log_z
