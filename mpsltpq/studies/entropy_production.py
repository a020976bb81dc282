"""The second law: the entropy that a relaxing profile produces."""

from __future__ import annotations

from collections.abc import Iterator
from typing import TYPE_CHECKING, Unpack

import numpy as np

from ..arrays import PROFILE, Array, Grid, Potentials, Profile
from ..equilibrium.matching import Match, Matcher, matched_fields, matches, require_matchable
from ..model.chain import Chain
from ..records.text import extremes, text_table, trusted_span, with_errors
from ..running.plan import Plan
from ..running.samples import Samples
from ..running.sampling import Options, Sampling, checked_options
from ..uncertainty.estimate import Estimate, combine, stacked
from ..uncertainty.trust import Quantity
from ..uncertainty.variables import named_fields
from .shared.door import study
from .shared.findings import Findings
from .shared.inputs import checked_fields, checked_pairing, checked_times
from .shared.relaxation import Relaxation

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
    relaxation = Relaxation(sampling, fields, moments, pairs)
    arguments = solver.conserved.keywords(fields) | {"times": moments, "paired": relaxation.paired}

    def summarise(*samples: Samples) -> xr.Dataset:
        return _with_entropy(*relaxation.findings(*samples), sampling, fields).result()

    targets = ["entropy_production", "matched_beta", *relaxation.own.names]
    return Plan(sampling, arguments, relaxation.tasks, summarise, targets)


def _with_entropy(run: Findings, first: Estimate, sampling: Sampling, fields: Array) -> Findings:
    solver, conserved, quantities = sampling.solver, sampling.solver.conserved, run.quantities
    signals = np.array([[quantities[name].signal] for name in conserved.names])
    matcher = Matcher(solver.system, fields, solver.allowed_error, conserved.as_energy(signals))
    first = first.shifted(matcher.errors)
    # Each total is conserved, so its drift is pure error. Times its field, it would swamp Σ.
    shares = matcher.active / matcher.active.sum(axis=1, keepdims=True)
    densities = combine(
        lambda c, c0: c - (c - c0).sum(axis=2, keepdims=True) * shares,
        stacked([quantities[n].estimate for n in conserved.names], 1).shifted(matcher.errors),
        first,
    )
    found = matches(matcher, densities.value, sampling.progress)

    def produced(later: Array, at_first: Array) -> Array:
        entropies = [_entropy(*each) for each in zip(found, densities.value, later, strict=True)]
        return np.array(entropies) - (np.sum(fields * at_first) + matcher.gibbs.first.log_z)

    # Entropy is concave in the densities, so their noise lowers it. The jackknife takes that out.
    estimate = combine(produced, densities, first)
    estimate = estimate._replace(value=estimate.unbiased)
    flows = any(quantities[name].signal for name in conserved.current_names)
    quantities["entropy_production"] = Quantity(estimate, ("time",)).judged(0, flows)
    matched = matched_fields(found, densities, matcher.active)
    for name, profile in named_fields(matched, conserved).items():
        quantities[f"matched_{name}"] = Quantity(profile, PROFILE)
    # What an error of the allowed size on every site could do to Σ.
    unevenness = np.abs(fields - fields.mean(axis=1, keepdims=True)).sum(axis=1)
    allowed = solver.allowed_error * float(unevenness @ conserved.sizes / conserved.sizes[0])
    run.attrs["allowed_entropy_production_error"] = allowed
    return run


def _entropy(match: Match | None, matched: Array, densities: Array) -> float:
    """λ·c + log Z of the state with these densities, to second order about the matched ones."""
    if match is None:
        return np.nan
    change = densities - matched
    return np.sum(match.fields * densities + change * match.shift(change) / 2) + match.log_z
