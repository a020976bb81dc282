"""A method beside dense vectors, on a chain short enough for both."""

from __future__ import annotations

from collections.abc import Iterator
from concurrent.futures import Executor
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from scipy.special import stdtrit

from ..arrays import Array, Grid, Potentials, Profile, Result, Variable
from ..checks import flag
from ..errors import InputError
from ..methods.dense.solver import DenseSolver
from ..methods.interface import Purpose, Solver, SolverState
from ..methods.settings import Dense, Exact, Method
from ..model.chain import Chain
from ..model.circuit import Circuit
from ..model.system import System
from ..paths import FilePath
from ..records.attributes import charges_in
from ..records.declaration import Declaration
from ..running.loop import run
from ..running.plan import Plan
from ..running.request import Request, Shard, Targets
from ..running.resolve.solvers import dense_solver, resolve, solver_for
from ..running.resolve.studies import exact_gibbs_solver
from ..running.samples import Samples
from ..running.store import Checkpoint
from ..uncertainty.estimate import widening
from ..uncertainty.variables import computed
from .relax import Relaxation
from .shared.declaring import strategy_for, study
from .shared.histories import History
from .shared.inputs import checked_fields

_FEWEST_SAMPLES = 4
# Short vectors are noisy but cheap: draw until they hold this many amplitudes in all.
_DENSE_AMPLITUDES, _MOST_EXTRA_DENSE_SAMPLES = 2**19, 256
# The chance that one stray value fails two correct methods, and the largest typical gap.
_FALSE_ALARM, _LARGEST_RMS_SIGMAS = 1e-3, 2.0
# A current is the rate of change of an energy: its error is up to this × size of h(n) times larger.
_CURRENT_FACTOR = 4


COMPARISON_HEADER = (
    "same state: energy  current    log Z   averages in sigma: rms  largest  verdict"
)


def comparison_row(result: Result) -> str:
    """The largest gaps of a `cross_validate` result, to stand under `COMPARISON_HEADER`."""
    first = "energy" if "energy" in result else charges_in(result)[0]
    pair = first, f"{first}_current".removeprefix("energy_")
    names = [f"state_{name}_gap" for name in (*pair, "log_z")]
    gaps = [f"{np.abs(result[name].values).max():.1e}" if name in result else "-" for name in names]
    sigmas = np.abs([result[f"{name}_sigmas"].values for name in pair])
    sigmas = sigmas[np.isfinite(sigmas)] if np.isfinite(sigmas).any() else np.zeros(1)
    return (
        f"{gaps[0]:>18} {gaps[1]:>8} {gaps[2]:>8} {np.sqrt(np.mean(sigmas**2)):24.2f} "
        f"{sigmas.max():8.2f}  {'passed' if result['passed'] else 'FAILED'}"
    )


def _summary(result: Result) -> Iterator[str]:
    yield COMPARISON_HEADER
    yield comparison_row(result)


def _plan(request: Request) -> Plan:
    sampling = resolve(request)
    solver, sampling = sampling.solver, replace(sampling, draws_matter=True)
    dense = dense_solver(Dense(), solver.system)
    fields = checked_fields(solver.system, request["beta"], *request.potentials)
    own = Relaxation(request, sampling, fields)
    moments = own.own.times
    whole = solver_for(solver.method, solver.system, Purpose.SAME_STATE, request)
    if sampling.samples < _FEWEST_SAMPLES:
        raise InputError(
            f"samples must be at least {_FEWEST_SAMPLES} for error bars to be compared, "
            f"not {sampling.samples}."
        )
    count = max(sampling.samples, min(_DENSE_AMPLITUDES // dense.length, _MOST_EXTRA_DENSE_SAMPLES))
    vectors, unpaired = replace(sampling, solver=dense), request.changed(paired=False)
    exact = Relaxation(unpaired, vectors, fields, name="dense", stream=1, samples=count)
    tasks = own.tasks | {"dense_": exact.own}
    traced = None
    if trace := _trace_solver(request["exact"], solver.system):
        traced = Relaxation(unpaired, replace(sampling, solver=trace), fields, name="exact")
        tasks["exact_"] = traced.own
    if solver.sampled:
        tasks["state_"] = History("state", whole, fields, moments, samples=1)
        tasks["state_"].has_convergence_runs = False
        tasks["vector_"] = _AsVector("vector", dense, fields, moments, samples=1, source=whole)

    def summarise(*samples: Samples) -> Result:
        allowed, split = _allowed_gaps(solver, fields), len(own.tasks)
        both = own.builder(*samples[:split]), exact.builder(samples[split])
        result, reference = (found.result(warns=False) for found, _ in both)
        result = _compare_averages(result, reference, allowed)
        result["passed"] = result["averages_passed"]
        if traced:
            whole, _ = traced.builder(samples[split + 1])
            result = _compare_with_trace(result, whole.result(warns=False), allowed)
            result["passed"] = result["passed"] & result["exact_passed"]
        if solver.sampled:
            result = result.assign(_compare_one_state(samples[-2], samples[-1], allowed))
            result["passed"] = result["passed"] & result["state_passed"]
        return result

    return Plan(request, sampling, own.arguments, tasks, summarise, [], own.aims, own.choices)


@study(
    Declaration(
        main="energy",
        summary=_summary,
        plot="relaxation",
        merges=False,
        checks_method=True,
        takes_circuits=True,
        plan=_plan,
    )
)
def cross_validate(
    chain: Chain | Circuit,
    beta: Profile | None = None,
    times: Grid | None = None,
    *,
    temperature: Profile | None = None,
    potentials: Potentials | None = None,
    beta_potentials: Potentials | None = None,
    paired: bool | None = None,
    exact: bool | None = None,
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
    """Check a method against `Dense` in two ways. The arguments are those of `relax`.

    First both start from the very same random state, so each gap is Trotter or truncation error.
    `Ensemble` has no random state, and skips this. Then their averages over independent samples
    are compared, in units of their error bars.

    Args:
        exact: Also compare the averages with `Exact`, which has no noise. By default that is done
            where it takes only seconds, up to about ten spins.

    Returns:
        Dataset: `state_energy_gap`, `state_current_gap`, `state_log_z_gap` and `state_passed` from
            the first comparison. `energy`, `dense_energy`, `energy_gap` and `energy_sigmas`, the
            same for `current` and `log_z`, and `averages_passed` from the second.
            `exact_energy` and the like, and `exact_passed`, from `Exact`. `passed` needs all to
            hold at every time asked for, trusted or not.
    """
    return run(strategy_for(cross_validate, locals()))


@dataclass(eq=False)
class _AsVector(History):
    """The history of the random state that `source` draws, as a dense vector."""

    solver: DenseSolver
    source: Solver = field(kw_only=True)

    def start(self, rng: np.random.Generator) -> SolverState:
        return self.solver.copy_of(self.source.start(rng))


def _allowed_gaps(solver: Solver, fields: Array) -> dict[str, float]:
    conserved, size = solver.conserved, solver.energy.size
    tolerance = solver.resolution.tolerance
    densities = tolerance * conserved.sizes
    return {
        **dict(zip(conserved.names, densities, strict=True)),
        **dict(zip(conserved.current_names, densities * _CURRENT_FACTOR * size, strict=True)),
        "log_z": tolerance * max(float(np.linalg.norm(conserved.sizes[:, None] * fields)), 1),
    }


def _compare_one_state(own: Samples, exact: Samples, allowed: dict[str, float]) -> dict[str, Any]:
    gaps = {name: own[name][0] - exact[name][0] for name in allowed}
    return {
        **{f"state_{name}_gap": (("time", "site")[: gap.ndim], gap) for name, gap in gaps.items()},
        "state_truncation_error": ("time", own["truncation_error"][0]),
        "state_passed": all(np.abs(gap).max() <= allowed[name] for name, gap in gaps.items()),
    }


def _compare_averages(own: Result, exact: Result, allowed: dict[str, float]) -> Result:
    count, gaps = exact.sizes["sample"], {}
    for name, slack in allowed.items():
        gap = computed(own, name) - exact[name]
        error = (own[f"{name}_error"] ** 2 + exact[f"{name}_error"] ** 2) ** 0.5
        for ending in ("", "_error", "_uncertainty"):
            own[f"dense_{name}{ending}"] = exact[name + ending]
        own[f"{name}_gap"], own[f"{name}_sigmas"] = gap, gap / error.where(error > 1e-9 * slack)
        gaps[name] = gap, error
    own["averages_passed"] = _agrees(gaps, allowed, own.sizes.get("sample", count))
    return own.assign_attrs(dense_samples=count)


def _compare_with_trace(own: Result, exact: Result, allowed: dict[str, float]) -> Result:
    gaps = {name: (computed(own, name) - exact[name], own[f"{name}_error"]) for name in allowed}
    count = own.sizes.get("sample", _FEWEST_SAMPLES)
    # One set of samples gives these error bars, so all of them may be small by the same chance.
    passed = _agrees(gaps, allowed, count, widening(count) * _LARGEST_RMS_SIGMAS)
    return own.assign({f"exact_{name}": exact[name] for name in allowed} | {"exact_passed": passed})


def _agrees(
    gaps: dict[str, tuple[Variable, Variable]],
    allowed: dict[str, float],
    count: int,
    rms: float = _LARGEST_RMS_SIGMAS,
) -> bool:
    """Whether each gap is within what is allowed, but for its error bar from so many samples."""
    excesses = []
    for name, (gap, error) in gaps.items():
        beyond = np.maximum(np.abs(gap.values) - allowed[name], 0)
        excesses.append(np.ravel(beyond / np.maximum(error.values, 1e-9 * allowed[name])))
    largest = stdtrit(count - 1, 1 - _FALSE_ALARM / 2 / sum(map(len, excesses)))
    return all(e.max() <= largest and (len(e) == 1 or np.mean(e**2) <= rms**2) for e in excesses)


def _trace_solver(wanted: object, system: System) -> Solver | None:
    if wanted is None:
        wanted = exact_gibbs_solver(system) is not None
    return solver_for(Exact(), system) if flag("exact", wanted) else None
