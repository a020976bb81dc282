"""The steady state between baths."""

from __future__ import annotations

from collections.abc import Iterator
from concurrent.futures import Executor
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from ...arrays import Array, Result
from ...checks import positive_number
from ...equilibrium.matching import Matcher, matched_fields, temperature_of
from ...errors import InputError, warn_inaccurate
from ...methods.settings import DEFAULT_TOLERANCE, Ensemble, Exact, Method, checked_method
from ...model.chain import Chain, system_of
from ...model.conserved import Conserved
from ...model.protocols.baths import coupled_baths
from ...model.protocols.dynamics import Dynamics
from ...model.stiffness import without_field
from ...model.system import System
from ...paths import FilePath
from ...records.attributes import charges_in, observables_in
from ...records.declaration import Declaration
from ...records.text import inflow_lines, quoted, text_table, with_errors
from ...running.loop import run
from ...running.plan import Plan
from ...running.request import Request, Shard, Targets
from ...running.resolve.solvers import resolve
from ...running.resolve.steps import stiff_fields
from ...running.samples import Samples
from ...running.sampling import Sampling
from ...running.store import Checkpoint
from ...uncertainty.constants import TRUSTED_SHARE
from ...uncertainty.convergence_runs import STEPS_TOGETHER
from ...uncertainty.estimate import Estimate, combine, noise_free, stacked
from ...uncertainty.trust import Quantity
from ..relax import moves
from ..shared.declaring import strategy_for, study
from ..shared.exchange import (
    bath_coordinates,
    inflow_quantities,
    require_free_names,
    source_operators,
)
from ..shared.inputs import (
    Baths,
    Observables,
    Start,
    checked_observables,
    checked_start,
    protocol_settings,
    require_followable,
)
from ..shared.result_builder import ResultBuilder
from .seeking import BULK, Seeking, last_stop, round_times
from .slow_modes import SlowModes
from .uniqueness import require_one_steady_state

# In settling times: the first half round, and the default `max_time`.
_FIRST_HALF, _MOST_TIME = 1.5, 1000
# The choice of the conserved fields that hasten no current, and so do not shorten the search.
_IDLE_FIELDS = "settles_without"


def _summary(run: Result) -> Iterator[str]:
    yield run.attrs["steadiness"]
    yield from text_table(run, "site", with_errors(run, "energy", "current", "local_beta"))
    for name in charges_in(run):
        yield from text_table(run, "site", with_errors(run, name, f"{name}_current"))
    for name in observables_in(run):
        yield from text_table(run, "site", with_errors(run, name))
    yield from inflow_lines(run)
    for charge in run["charge"].values:
        yield f"{charge}: {quoted(run.sel(charge=charge), BULK)}"
    yield quoted(run, "bulk_beta")
    yield "It is trusted." if run["trusted"] else "It is NOT trusted."


def _plan(request: Request) -> Plan:
    if not isinstance(checked_method(request["method"] or Ensemble()), Ensemble | Exact):
        raise InputError("steady_state needs Ensemble or Exact. For pure states, give relax baths.")
    if (own := system_of(request["chain"])).pairs:
        raise InputError("steady_state takes no long-range terms. Give relax the baths.")
    state = (
        None if request["start"] is None else checked_start(own, request["start"], None, None)[0]
    )
    if request["start"] is not None and state is None:
        raise InputError("start must be a state. For one at a temperature, give lt.prepare(...).")
    system = own.under(Dynamics(state, baths=coupled_baths(request["baths"], own.conserved)))
    if not system.dynamics.jumps:
        raise InputError("Without a bath whose rate is above 0 there is no steady state to find.")
    require_followable(system, system.dynamics, own.energy.settling_time)
    sampling = resolve(request, evolving=system)
    modes = SlowModes.of(system)
    if not state:
        require_one_steady_state(system, modes.uptake, modes.speed)
    solver, further = sampling.solver, checked_observables(system, request["observables"])
    require_free_names(
        solver, [*system.conserved.names, *further], also=["steady", "bulk", "between_baths"]
    )
    steadiness = request["steadiness"]
    if steadiness is None:
        steadiness = min(DEFAULT_TOLERANCE, (request["accuracy"] or 1) / 3)
    share = positive_number("steadiness", steadiness)
    fields = request.saved_choice(_IDLE_FIELDS)
    fields = stiff_fields(own.energy, system.dynamics) if fields is None else tuple(fields)
    settling = without_field(own.energy, fields).settling_time
    longest = positive_number(
        "max_time", _MOST_TIME * settling if request["max_time"] is None else request["max_time"]
    )
    own.energy.require_reachable("max_time", longest)

    times = round_times(_FIRST_HALF * settling, STEPS_TOGETHER * solver.step, longest)
    job = _first_guess(system), times, further | source_operators(system)
    tasks = {"": Seeking("steady", solver, *job, modes=modes, steadiness=share)}
    arguments = protocol_settings(system) | {"steadiness": share, "max_time": longest}
    arguments |= {"start": arguments.pop("beta")} if state else {}
    arguments |= {"observables": request["observables"]} if further else {}
    aims = [*system.conserved.names, *system.conserved.current_names]
    summarise = partial(_result, sampling, [*aims, *further])
    return Plan(request, sampling, arguments, tasks, summarise, [], aims, {_IDLE_FIELDS: fields})


@study(Declaration(main="current", summary=_summary, plot="steady_state", merges=False, plan=_plan))
def steady_state(
    chain: Chain,
    baths: Baths | None = None,
    *,
    start: Start | None = None,
    observables: Observables | None = None,
    steadiness: float | None = None,
    max_time: float | None = None,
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
    """Find the state that the chain settles into between baths. It takes `Ensemble` or `Exact`.

    Args:
        chain: The chain.
        baths: Its `Bath`s and `HeatBath`s.
        start: A state to begin from, as for `relax`. Give it where a symmetry leaves more than one
            steady state. The search then only evolves, which can take far longer.
        observables: Further Hermitian operators to measure, each a name with a word or terms.
        steadiness: The share of the signal that may still be transient, 0.002 by default.
        max_time: The time of evolution after which to give up. By default it follows the size of
            h(n), and is 10,000 for the paper's chain.

    Returns:
        Dataset: Over `site`: `energy` and `current`, the same for each charge, `local_beta` and
            `temperature`. `bulk_beta` and `bulk_current` are means over the middle half of the
            chain, and `inflow` is what each bath puts in per unit time. `steady` says whether a
            steady state was reached, and `trusted` whether its errors are small too.

    >>> import mpsltpq as lt
    >>> baths = [lt.Bath(0, {"S+": 1}), lt.Bath(-1, {"S-": 1, "S+": 0.5})]
    >>> steady = lt.steady_state(lt.models.xxz(3, delta=0), baths)
    >>> steady["spin_current"].values.round(3)
    array([0.  , 0.16, 0.16])
    """
    return run(strategy_for(steady_state, locals()))


def _first_guess(system: System) -> Array:
    """Fields that run straight from one heat bath's to the other's."""
    ends = (
        {}
        if system.dynamics.start
        else {b.settings["end"]: b.fields for b in system.dynamics.baths if b.fields is not None}
    )
    nothing = np.zeros(len(system.conserved.names))
    left, right = (ends.get(end, next(iter(ends.values()), nothing)) for end in ("left", "right"))
    return np.linspace(left, right, system.sites, axis=1)


def _result(sampling: Sampling, shown: list[str], samples: Samples) -> Result:
    solver, task = sampling.solver, samples.task
    conserved, values = solver.conserved, {name: each[0] for name, each in samples.values.items()}
    stop = last_stop(values["energy"])
    assert isinstance(task, Seeking) and stop is not None
    last = task.assessed(values, stop)
    estimates = samples.estimates(lambda v: {n: noise_free(v[n][0, 0]) for n in task.names})
    estimates = {n: each.shifted({"transient": last.transient[n]}) for n, each in estimates.items()}
    quantities = {name: Quantity(estimates[name], ("site",)) for name in shown}
    bulk, levels = task.modes.bulk, np.array([values[first] for first in task.firsts])
    for name, current, level in zip(conserved.names, conserved.current_names, levels, strict=True):
        own = estimates[name]
        quantities[name] = quantities[name].judged(level, moves(own, level, solver))
        # A density that slopes has a current, even if that is lost in errors.
        slopes = np.ptp((own.value - level)[bulk]) > solver.allowed_error
        # Among a bath's own sites a far larger current may go round in a circle.
        outside = quantities[current]._replace(counts=task.modes.between_baths)
        quantities[current] = outside.judged(0, slopes)
    flows = stacked([estimates[name] for name in conserved.current_names])
    flows = combine(lambda currents: currents[:, bulk].mean(axis=1), flows.without("transient"))
    quantities[BULK] = Quantity(flows.shifted({"transient": last.transient[BULK]}), ("charge",))
    quantities |= inflow_quantities(estimates, solver.system)
    densities = stacked([estimates[name] for name in conserved.names])
    signal = conserved.as_energy(densities.value - levels)
    quantities |= _temperatures(_matched(sampling, densities, task.fields, signal), conserved, bulk)

    is_steady = bool(last.share < TRUSTED_SHARE)
    finding = f"After time {task.times[stop]:.4g}, {last.share:.2g} of the signal is transient."
    if not is_steady:
        warn_inaccurate(f"No steady state was reached. {finding} Raise max_time or max_bond.")
    coords: dict[str, Any] = {"site": np.arange(solver.system.sites)} | bath_coordinates(solver)
    coords |= {"bulk": ("site", bulk), "between_baths": ("site", task.modes.between_baths)}
    attrs = {"steadiness": finding, "evolved_time": float(task.times[stop])}
    found = ResultBuilder(samples, quantities, samples.truncation_error[0], coords, (), attrs=attrs)
    return replace(found, variables={"steady": is_steady}, is_sound=is_steady).result(is_steady)


def _temperatures(fields: Estimate, conserved: Conserved, bulk: Array) -> dict[str, Quantity]:
    found = {
        f"local_{name}": combine(lambda f, row=row: (-1 if row else 1) * f[row] + 0, fields)
        for row, name in enumerate(conserved.field_names)
    }
    found["temperature"] = temperature_of(found["local_beta"])
    mean = Quantity(combine(lambda f: np.asarray(f[0, bulk].mean()), fields), ())
    return {name: Quantity(each, ("site",)) for name, each in found.items()} | {"bulk_beta": mean}


def _matched(sampling: Sampling, densities: Estimate, guess: Array, signal: float) -> Estimate:
    """The fields of the local Gibbs state that has these densities, over (charge, site)."""
    system = sampling.system
    densities, match = combine(lambda c: c[None], densities), None
    try:
        matcher = Matcher(system, guess, sampling.solver.allowed_error, signal)
        densities, match = densities.shifted(matcher.errors), matcher.match(densities.value[0])
    except InputError:  # the chain is too long for matching, which must not cost the result
        pass
    if match is None:
        warn_inaccurate(
            "No local Gibbs state was found that has the steady densities, so the temperatures are "
            "NaN. A bath may hold its sites too far from equilibrium."
        )
    return combine(lambda f: f[0], matched_fields([match], densities, system.conserved.active))
