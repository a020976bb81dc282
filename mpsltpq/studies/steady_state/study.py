"""The steady state between baths."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any, Unpack

import numpy as np

from ...arrays import Array, Arrays
from ...checks import positive_number
from ...errors import InputError, warn_inaccurate
from ...estimates.jackknife import Estimate, combine, noise_free, stacked
from ...estimates.variables import with_error
from ...methods.ensemble.settings import Ensemble
from ...methods.ensemble.solver import EnsembleSolver
from ...methods.protocol import COMPANION_FACTOR, DEFAULT_TOLERANCE, Purpose, Role, Solver
from ...model.chain import Chain, system_of
from ...model.protocols.baths import Bath, HeatBath, coupled_baths
from ...model.protocols.dynamics import Dynamics
from ...model.system import System
from ...records.reading import charges_in, observables_in
from ...records.text import inflow_lines, quoted, text_table, with_errors
from ...running.options import Options, checked_method, checked_options
from ...running.plan import Plan
from ...running.samples import Samples
from ...running.sampling import Sampling
from ..protocols.inputs import protocol_settings
from ..protocols.run import bath_coordinates, inflow_variables, moves, require_free_names
from ..protocols.sources import site_inflows, source_operators
from ..shared.door import study
from ..shared.inputs import Observables, checked_observables
from ..shared.trust import Trust, watched
from .seeking import BULK, CompanionSeeking, Seeking, last_stop, round_times
from .slow_modes import SlowModes
from .temperatures import temperature_variables
from .uniqueness import require_one_steady_state

if TYPE_CHECKING:
    import xarray as xr

# In settling times: the first half round, and the default `max_time`.
_FIRST_HALF, _MOST_TIME = 1.5, 1000
# The steps of one companion are this much longer, and every half round is a whole number of them.
_COARSER, _STEPS_TOGETHER = 1.5, 3
# The most of the signal that may be transient in a state that is called steady.
_UNSTEADY = 0.1
# A companion only sizes an error, and may be this much less steady.
_LOOSER = 2


def _summary(run: xr.Dataset) -> Iterator[str]:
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


@study(main="current", summary=_summary, plot="steady_state", merges=False)
def steady_state(
    chain: Chain,
    baths: Sequence[Bath | HeatBath],
    *,
    observables: Observables | None = None,
    steadiness: float | None = None,
    max_time: float | None = None,
    **options: Unpack[Options],
) -> Plan:
    """Find the state that the chain settles into between baths. The method is `Ensemble`.

    Args:
        chain: The chain.
        baths: Its `Bath`s and `HeatBath`s.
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
    options["method"] = checked_method(options.get("method") or Ensemble())
    if not isinstance(options["method"], Ensemble):
        raise InputError("steady_state needs method=Ensemble(). For pure states, give relax baths.")
    own = system_of(chain)
    system = own.under(Dynamics(baths=coupled_baths(baths, own.conserved)))
    sampling = checked_options(chain, options, evolving=system)
    require_one_steady_state(system, modes := SlowModes.of(system))
    solver, further = sampling.solver, checked_observables(system, observables)
    require_free_names(
        solver, [*system.conserved.names, *further], also=["steady", "bulk", "between_baths"]
    )
    if steadiness is None:
        steadiness = min(DEFAULT_TOLERANCE, (options.get("accuracy") or 1) / 3)
    share, settling = positive_number("steadiness", steadiness), own.energy.settling_time
    longest = positive_number("max_time", _MOST_TIME * settling if max_time is None else max_time)
    own.energy.require_reachable("max_time", longest)

    times = round_times(_FIRST_HALF * settling, _STEPS_TOGETHER * solver.step, longest)
    job = _first_guess(system), times, further | source_operators(system)
    tasks = {
        prefix: (CompanionSeeking if prefix else Seeking)(
            f"{prefix}steady",
            each,
            *job,
            modes=modes,
            steadiness=share * (_LOOSER if prefix else 1),
        )
        for prefix, each in _solvers(solver).items()
    }
    arguments = protocol_settings(system, False) | {"steadiness": share, "max_time": longest}
    arguments |= {"observables": observables} if further else {}
    aims = [*system.conserved.names, *system.conserved.current_names]
    return Plan(sampling, arguments, tasks, partial(_result, sampling, [*aims, *further]), [], aims)


def _first_guess(system: System) -> Array:
    """Fields that run straight from one heat bath's to the other's."""
    ends = {b.settings["end"]: b.fields for b in system.dynamics.baths if b.fields is not None}
    nothing = np.zeros(len(system.conserved.names))
    left, right = (ends.get(end, next(iter(ends.values()), nothing)) for end in ("left", "right"))
    return np.linspace(left, right, system.sites, axis=1)


def _solvers(solver: Solver) -> dict[str, Solver]:
    """Each companion settles into a steady state of its own, so none is carried along."""
    method, system = solver.method, solver.system
    assert isinstance(method, Ensemble)
    found = {"": EnsembleSolver(replace(method, companion=False), system, Purpose.DYNAMICS)}
    if solver.views:
        found["rough_"] = EnsembleSolver(method, system, Purpose.DYNAMICS, Role.ROUGH)
    if method.companion:
        coarse = replace(method, dt=_COARSER * solver.step)
        found["coarse_"] = EnsembleSolver(coarse, system, Purpose.DYNAMICS, Role.ROUGH)
    return dict(found)


def _values(samples: Samples) -> Arrays:
    return {name: each[0] for name, each in samples.values.items()}


def _final(samples: Samples, name: str) -> Array:
    stop = last_stop(values := _values(samples))
    return np.nan * values[name][0] if stop is None else values[name][stop]


def _estimate(solver: Solver, runs: Sequence[Samples], name: str, transient: Array) -> Estimate:
    own, *others = (_final(each, name) for each in runs)
    shifts: dict[str, Any] = {"transient": transient, "truncation": np.nan, "trotter": np.nan}
    if others:
        *rough, coarse = others
        shifts["truncation"] = solver.truncation_share(own, own) * (rough[0] - own) if rough else 0
        shifts["trotter"] = (coarse - (rough[0] if rough else own)) / (_COARSER**solver.order - 1)
    return noise_free(own).shifted(shifts)


def _result(sampling: Sampling, shown: list[str], *runs: Samples) -> xr.Dataset:
    import xarray as xr  # slow to import, and workers never need it

    solver, task, values = sampling.solver, runs[0].task, _values(runs[0])
    conserved, stop = solver.conserved, last_stop(values)
    assert isinstance(task, Seeking) and stop is not None
    found = task.assessed(values, stop)
    estimates = {name: _estimate(solver, runs, name, found.transient[name]) for name in task.names}
    levels = dict(zip(conserved.names, (values[first] for first in task.firsts), strict=True))
    bulk, held = task.modes.bulk, {}
    for name, current in zip(conserved.names, conserved.current_names, strict=True):
        own, level = estimates[name], levels[name]
        held[name] = watched(own, ("site",), level, moves(own, level, solver), sampled=False)
        # A density that slopes has a current, even if that is lost in errors.
        slopes = moves(combine(lambda c, level=level: np.ptp((c - level)[bulk]), own), 0, solver)
        # Among a bath's own sites a far larger current may go round in a circle.
        outside = combine(lambda j: j * task.modes.between_baths, estimates[current])
        held[current] = watched(outside, ("site",), 0, slopes, sampled=False)
    densities = stacked([estimates[name] for name in conserved.names])
    gap = densities.shifts["truncation"] / solver.truncation_share(densities.value, densities.value)
    trust = Trust(runs[0], np.array(COMPANION_FACTOR * conserved.as_energy(gap)), held)

    is_steady = found.share < _UNSTEADY
    finding = f"After time {task.times[stop]:.4g}, {found.share:.2g} of the signal is transient."
    if not is_steady:
        warn_inaccurate(f"No steady state was reached. {finding} Raise max_time or max_bond.")
    elif trust.is_lost:
        warn_inaccurate(f"The result cannot be trusted: {trust.reason(())}")
    variables = inflow_variables(site_inflows(estimates, solver.system), (), sampled=False)
    for name in shown:
        variables |= with_error(name, ("site",), estimates[name], sampled=False)
    flows = stacked([estimates[name] for name in conserved.current_names])
    flows = combine(lambda currents: currents[:, bulk].mean(axis=1), flows)
    flows = flows._replace(shifts={**flows.shifts, "transient": found.transient[BULK]})
    variables |= with_error(BULK, ("charge",), flows, sampled=False)
    signal = conserved.as_energy(densities.value - np.array(list(levels.values())))
    variables |= temperature_variables(
        sampling.system, solver, densities, task.fields, signal, bulk
    )
    variables |= {"truncation_error": trust.errors, "steady": is_steady}
    variables["trusted"] = bool(trust.trusted) and is_steady
    coords: dict[str, Any] = {"site": np.arange(solver.system.sites)} | bath_coordinates(solver)
    coords |= {"bulk": ("site", bulk), "between_baths": ("site", task.modes.between_baths)}
    attrs = trust.attrs | {"steadiness": finding, "evolved_time": float(task.times[stop])}
    return xr.Dataset(variables, coords, attrs)
