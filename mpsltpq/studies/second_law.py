"""The entropy that a relaxing profile produces, and the fluctuation theorem that it obeys."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from concurrent.futures import Executor
from functools import partial
from typing import Any, cast

import numpy as np

from ..arrays import PROFILE, Array, Grid, Potentials, Profile, Result
from ..checks import distinct_numbers, real_number
from ..equilibrium.matching import Match, Matcher, matched_fields, matches, require_matchable
from ..errors import InputError
from ..methods.interface import PureState, Solver, SolverState
from ..methods.settings import Method
from ..model.chain import Chain
from ..paths import FilePath
from ..records.declaration import Declaration
from ..records.text import extremes, quoted, text_table, trusted_span, with_errors
from ..running.loop import run
from ..running.plan import Plan
from ..running.request import Request, Shard, Targets
from ..running.resolve.solvers import resolve
from ..running.samples import Samples
from ..running.store import Checkpoint
from ..running.tasks import States, Task
from ..uncertainty.convergence_runs import losses
from ..uncertainty.estimate import (
    Estimate,
    combine,
    effective_samples,
    log_mean,
    stacked,
    weighted_mean,
)
from ..uncertainty.trust import Quantity
from ..uncertainty.variables import named_fields
from .relax import Relaxation
from .shared.declaring import strategy_for, study
from .shared.inputs import checked_fields
from .shared.result_builder import ResultBuilder

# Times the largest β × size of h(n): the z at which the slopes are taken, on both sides of 0.
_SLOPE_STEP = 0.01
_WAYS = ("forward", "backward")


def _entropy_summary(run: Result) -> Iterator[str]:
    columns = with_errors(run, "entropy_production") | extremes(run, "matched_beta")
    yield from text_table(run, "time", columns)
    yield trusted_span(run)


def _plan_entropy(request: Request) -> Plan:
    sampling = resolve(request)
    solver = sampling.solver
    fields = checked_fields(solver.system, request["beta"], *request.potentials)
    require_matchable(solver.conserved)
    relaxation = Relaxation(request, sampling, fields)

    def summarise(*samples: Samples) -> Result:
        return _with_entropy(
            *relaxation.builder(*samples), solver, fields, request["progress"]
        ).result()

    targets = ["entropy_production", "matched_beta", *relaxation.own.names]
    return Plan(
        request,
        sampling,
        relaxation.arguments,
        relaxation.tasks,
        summarise,
        targets,
        choices=relaxation.choices,
    )


@study(
    Declaration(
        main="entropy_production",
        summary=_entropy_summary,
        plot="entropy_production",
        converges=True,
        plan=_plan_entropy,
    )
)
def entropy_production(
    chain: Chain,
    beta: Profile | None = None,
    times: Grid | None = None,
    *,
    temperature: Profile | None = None,
    potentials: Potentials | None = None,
    beta_potentials: Potentials | None = None,
    paired: bool | None = None,
    method: Method | None = None,
    samples: int | None = None,
    seed: int | None = None,
    weights: str | None = None,
    workers: int | None = None,
    progress: bool | None = None,
    checkpoint: FilePath | Checkpoint | None = None,
    executor: Executor | None = None,
    shard: Shard | None = None,
    target_error: Targets | None = None,
    max_samples: int | None = None,
    accuracy: float | None = None,
    time_limit: float | None = None,
) -> Result:
    """Follow Σ(t) = ⟨S_t⟩ − ⟨S_0⟩, with S = K + log Z. The arguments are those of `relax`.

    S_0 belongs to the profiles that the state was prepared with, and S_t to those whose local
    Gibbs state has the densities measured at t.

    Returns:
        Dataset: `entropy_production` of the whole chain over `time`, and `matched_beta` over (time,
            site), with each charge's βμ as in `matched_spin_beta_mu`. Each has its `_error`, and
            all the variables of `relax` are beside them.
    """
    return run(strategy_for(entropy_production, locals()))


def _with_entropy(
    run: ResultBuilder, first: Estimate, solver: Solver, fields: Array, progress: bool | None
) -> ResultBuilder:
    conserved, quantities = solver.conserved, run.quantities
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
    found = matches(matcher, densities.value, progress)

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
    return run


def _entropy(match: Match | None, matched: Array, densities: Array) -> float:
    """λ·c + log Z of the state with these densities, to second order about the matched ones."""
    if match is None:
        return np.nan
    change = densities - matched
    return np.sum(match.fields * densities + change * match.shift(change) / 2) + match.log_z


def _theorem_summary(run: Result) -> Iterator[str]:
    yield from text_table(run, "z", with_errors(run, "forward", "backward"))
    yield from (quoted(run, f"{way}_entropy_production") for way in ("forward", "backward"))
    yield "Trusted." if run["trusted"] else "Not trusted."


def _plan_theorem(request: Request) -> Plan:
    if request["weights"] == "local":
        raise InputError(
            "fluctuation_theorem averages amplitudes of the whole chain, which have no local "
            "weights. Leave out weights."
        )
    sampling = resolve(request.changed(weights="global"))
    solver, conserved = sampling.solver, sampling.solver.conserved
    first = checked_fields(solver.system, request["beta"], *request.potentials)
    last = checked_fields(
        solver.system,
        request["final_beta"],
        request["final_potentials"],
        request["final_beta_potentials"],
        "final_",
    )
    duration, values = (
        real_number("time", request["time"]),
        np.atleast_1d(distinct_numbers("z", request["z"])),
    )
    solver.energy.require_reachable("time", duration)
    sizes = conserved.site_sizes.max(axis=1, keepdims=True)
    strongest = np.abs(np.array([first, last]) * sizes).max()
    solver.energy.require_reachable("z × beta", values * strongest / sizes[0])
    if not solver.is_pure:
        raise InputError("fluctuation_theorem needs amplitudes. Use MPS, Dense or Exact.")
    # Entropy production can be as large as Σ |λ| × size, and its phase must stay small.
    step = _SLOPE_STEP / max(1, strongest + np.abs((first - last) * sizes).sum())
    task = Amplitudes(solver, first, last, duration, np.r_[values, -step, step])
    final = {f"final_{key}": value for key, value in conserved.keywords(last).items()}
    arguments = conserved.keywords(first) | final | {"time": duration, "z": values}
    targets = [*_WAYS, *(f"{way}_entropy_production" for way in _WAYS)]
    return Plan(request, sampling, arguments, {"": task}, partial(_both, task), targets, _WAYS)


@study(
    Declaration(
        main="forward", summary=_theorem_summary, plot="fluctuation_theorem", plan=_plan_theorem
    )
)
def fluctuation_theorem(
    chain: Chain,
    beta: Profile | None = None,
    final_beta: Profile | None = None,
    time: float | None = None,
    z: Grid | None = None,
    *,
    temperature: Profile | None = None,
    final_temperature: Profile | None = None,
    potentials: Potentials | None = None,
    beta_potentials: Potentials | None = None,
    final_potentials: Potentials | None = None,
    final_beta_potentials: Potentials | None = None,
    method: Method | None = None,
    samples: int | None = None,
    seed: int | None = None,
    weights: str | None = None,
    workers: int | None = None,
    progress: bool | None = None,
    checkpoint: FilePath | Checkpoint | None = None,
    executor: Executor | None = None,
    shard: Shard | None = None,
    target_error: Targets | None = None,
    max_samples: int | None = None,
    accuracy: float | None = None,
    time_limit: float | None = None,
) -> Result:
    """Compare G_F(z) with G_B(i−z), with `MPS`, `Dense` or `Exact`.

    With S = K + log Z and U = exp(−iHt), G_F(z) = ⟨U† exp(izS_t) U exp(−izS_0)⟩ in the state of
    `beta`, and G_B(u) = ⟨U exp(iuS_0) U† exp(−iuS_t)⟩ in the state of `final_beta`. Under a full
    trace the two are equal.

    Args:
        chain: The chain.
        beta: The profile of S_0.
        final_beta: The profile of S_t, such as `matched_beta` from `entropy_production`.
        time: The time between the two profiles.
        z: Real values. Each costs two evolutions for each sample.
        final_potentials: The μ of S_t, as `potentials` gives those of S_0.
        final_beta_potentials: Its βμ, in place of μ.

    Returns:
        Dataset: `forward` and `backward`, complex, over `z`. `forward_entropy_production` and
            `backward_entropy_production` are their slopes, Im dG/dz at 0. Each has its `_error`.
    """
    return run(strategy_for(fluctuation_theorem, locals()))


class Amplitudes(Task):
    """The logs of a random state r's unnormalised amplitudes at each z, with K in place of S.

    forward  = ⟨U e^(−K_0/2) r| e^(izK_t) U e^(−izK_0) e^(−K_0/2) r⟩
    backward = ⟨e^(−K_0/2) U† e^(−K_t/2) r| e^(−K_0/2) e^(−izK_0) U† e^(izK_t) e^(+K_t/2) r⟩
    """

    name, most_states = "amplitudes", 3

    def __init__(self, solver: Solver, first: Array, last: Array, time: float, z: Array) -> None:
        self.solver, self.first, self.last, self.time, self.z = solver, first, last, time, z
        self.grid, self.betas = {"measured_z": len(z)}, np.array([first[0], last[0]])
        self.constants = {"log_z": (), "final_log_z": ()}
        self.readings = {"log_forward": (), "log_backward": (), "truncation_error": ()}
        self.dtypes = dict.fromkeys(self.kept_readings, complex)

    @property
    def duration(self) -> float:
        return abs(self.time) + 2 * float(np.abs(self.z).max() * np.abs(self.betas).max())

    @property
    def effort(self) -> float:
        reach = np.abs([self.first, self.last]).max()
        return 2 * (self.stops + 1) * (abs(self.time) + reach) + 4 * reach * np.abs(self.z).sum()

    def begin(self, start: SolverState) -> tuple[dict[str, Any], States]:
        first, last, heated = (start.cooled(f) for f in (self.first, self.last, -self.last))
        bras = first.evolved(self.time), last.evolved(-self.time).cooled(self.first)
        return {"log_z": first.log_z, "final_log_z": last.log_z}, (first, heated, *bras)

    def read(self, stop: int, states: States) -> tuple[dict[str, Any], States]:
        first, heated, forward_bra, backward_bra = cast(tuple[PureState, ...], states)
        before, after = self.z[stop] * self.first, -self.z[stop] * self.last
        forward = first.rotated(before).evolved(self.time).rotated(after)
        backward = heated.rotated(after).evolved(-self.time).rotated(before).cooled(self.first)
        log_norms = (backward_bra.log_z + backward.log_z) / 2
        ends = forward_bra, backward_bra, forward, backward
        return {
            "log_forward": forward_bra.log_overlap(forward) + first.log_z,
            "log_backward": backward_bra.log_overlap(backward) + log_norms,
            **losses(ends),
        }, states


def generating_function(samples: Mapping[str, Array], way: str, z: Array) -> Estimate:
    """G_F(z) or G_B(i−z). Both are (Z_t/Z_0)^(iz) × their mean amplitude / Z_0."""

    def normalised(amplitude: Array, first: Array, last: Array) -> Array:
        return np.exp(amplitude + 1j * z * (last - first) - first)

    return combine(
        normalised, *(log_mean(samples[n]) for n in (f"log_{way}", "log_z", "final_log_z"))
    )


def _both(task: Amplitudes, samples: Samples) -> Result:
    z, weights, quantities = task.z, samples["log_z"], {}
    both = samples.estimates(lambda v: {way: generating_function(v, way, z) for way in _WAYS})
    for way, function in both.items():
        slope = combine(lambda g: (g[-1] - g[-2]).imag / (z[-1] - z[-2]), function)
        slope = slope.shifted({"other": _SLOPE_STEP**2 * slope.value})
        quantities[way] = Quantity(combine(lambda g: g[:-2], function), ("z",)).judged()
        quantities[f"{way}_entropy_production"] = Quantity(slope, ())
    error = weighted_mean(samples["truncation_error"].real.max(axis=1), weights).value
    coords, count = {"z": z[:-2], "measured_z": z}, effective_samples(weights)
    return ResultBuilder(samples, quantities, error, coords, (), effective_samples=count).result()
