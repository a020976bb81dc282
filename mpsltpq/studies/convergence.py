"""One study repeated over bonds and time steps."""

from __future__ import annotations

import json
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..arrays import Array, Result
from ..checks import numbers, shown
from ..errors import InputError, held_warnings, warn_again, warn_inaccurate
from ..methods.settings import MPS, Ensemble, Method, TensorMethod, checked_method
from ..model.chain import Chain, system_of
from ..model.circuit import Circuit
from ..records.attributes import settings_of
from ..records.declaration import Declaration, all_declared, declaration_of
from ..records.spec import RunSpec
from ..running.loop import Rounds, Strategy, run
from ..running.plan import Plan, planned
from ..running.request import Resources
from ..running.resolve.solvers import default_initial_bond, least_bond
from ..running.samples import CHECKED
from ..running.store import Store
from ..uncertainty.constants import TRUSTED_SHARE
from ..uncertainty.variables import (
    computed,
    is_shift,
    raw_name,
    signal_attribute,
    uncertain_variables,
)
from .shared.declaring import request_for


def _summary(runs: Result) -> Iterator[str]:
    yield "max_bond        dt  largest gap  parts at time"
    for index in range(runs.sizes["run"] - 1):
        own = runs.isel(run=index)
        parts = "never" if own["parts_at"].isnull() else f"{float(own['parts_at']):g}"
        gap = float(own["gap"].max())
        yield f"{int(own['max_bond']):8} {float(own['dt']):9.3g} {gap:12.1e}  {parts}"


@Declaration(main="gap", summary=_summary, plot="convergence", has_study_file=False)
def convergence(
    study: Callable[..., Result],
    chain: Chain | Circuit,
    *arguments: Any,
    max_bonds: Sequence[int] | None = None,
    dts: Sequence[float] | None = None,
    method: Method | None = None,
    seed: int | None = None,
    **keywords: Any,
) -> Result:
    """Repeat a study with the same random states, and find where its curves part.

    The bonds are run at the longest step and compared with the largest bond. The steps are run at
    the largest bond and compared with the shortest step.

    Args:
        study: The study to repeat, such as `relax`.
        chain: The chain. The study's own arguments and keywords follow it. A `checkpoint`
            holds a folder for each run.
        max_bonds: By default a half, three quarters and all of the method's `max_bond`.
        dts: By default the step that the method takes, and half of it.

    Returns:
        The study's variables with a further dimension `run`, labelled by `max_bond` and `dt`.
            `gap` (run, time) is the largest difference from the run numbered `reference`, and
            `parts_at` is the first time at which it passes a tenth of the signal, or else NaN.

    >>> import mpsltpq as lt
    >>> chain, beta, method = lt.models.dm_ising(6), [1, 1, 1, 2, 2, 2], lt.MPS(max_bond=8)
    >>> runs = lt.convergence(lt.relax, chain, beta, [0, 1], method=method, seed=1, workers=1)
    >>> runs["max_bond"].values, runs["dt"].values
    (array([4, 6, 8, 8]), array([1. , 1. , 1. , 0.5]))
    """
    declaration = declaration_of(study)
    if declaration is None or not declaration.converges:
        known = ", ".join(name for name, each in all_declared().items() if each.converges)
        raise InputError(f"study must be one of the functions {known}, not {shown(study)}.")
    refused = {"shard", "target_error", "accuracy"} & set(keywords)
    if refused:
        raise InputError(f"convergence takes no {min(refused)}. Give it to each run by itself.")
    request = request_for(study, chain, *arguments, seed=seed, **keywords)
    base, system = MPS() if method is None else checked_method(method), system_of(chain)
    if not isinstance(base, TensorMethod):
        raise InputError(f"{base!r} has no bond to converge. Give method=MPS() or Ensemble().")
    if max_bonds is None:
        least = min(least_bond(system.energy), base.max_bond) if isinstance(base, Ensemble) else 1
        max_bonds = [max(least, base.max_bond * quarters // 4) for quarters in (2, 3, 4)]
    bonds = _distinct("max_bonds", max_bonds)
    steps = [] if dts is None else _distinct("dts", dts)[::-1]
    shared = _with_one_start(base, bonds[0])
    methods = [replace(shared, max_bond=b, dt=steps[0] if steps else base.dt) for b in bonds]
    plans = [planned(request.changed(method=each)) for each in methods]

    # No step is longer than the way from one measurement to the next.
    longest = float(np.diff(plans[0].arguments["times"], prepend=0).max()) or np.inf
    finer = steps[1:]
    if dts is None and not plans[0].sampling.solver.system.cycle:
        finer = [min(plans[-1].sampling.solver.step, longest) / 2]
    plans += [planned(request.changed(method=replace(methods[-1], dt=dt))) for dt in finer]
    taken = np.minimum([plan.sampling.solver.step for plan in plans], longest)
    if len(set(taken[len(methods) - 1 :])) <= len(finer):
        warn_inaccurate(
            f"The times are at most {longest:g} apart, so all longer dts take the same real-time "
            "steps and only seem converged. Give shorter dts."
        )
    return run(Convergence(plans, taken, len(methods) - 1, plans[0].resources))


@dataclass(frozen=True)
class Convergence(Strategy):
    """The plans up to `largest_bond` differ in their bonds, and the later ones in their steps."""

    plans: list[Plan]
    steps: Array
    largest_bond: int
    resources: Resources

    @property
    def spec(self) -> RunSpec:
        return self.plans[0].spec

    @property
    def aim(self) -> dict[str, Any]:
        return {"study": "convergence", "runs": [plan.aim for plan in self.plans]}

    def rounds(self, store: Store | None, earlier: Result | None) -> Rounds[Result]:
        results: list[Result] = []
        for plan in self.plans:
            with held_warnings() as held:
                # Without a seed, the first run draws one or takes that of its checkpoint.
                if results and "seed" in results[0].attrs and plan.request["seed"] is None:
                    plan = planned(plan.request.changed(seed=results[0].attrs["seed"]))
                results.append((yield from plan.rounds(store, None, is_part=True)))
            # Runs that lose trust are the point of the exercise, and all share their noise.
            expected = "The result can be trusted", "The signal of"
            warn_again([each for each in held if not str(each.message).startswith(expected)])
            if len(results) == 1:
                _warn_of_empty_comparison(results[0])
        bonds = [plan.sampling.solver.resolution.max_bond for plan in self.plans]
        labels = {"max_bond": bonds, "dt": self.steps}
        return _joined(results, self.plans[0].main, labels, self.largest_bond)


def _warn_of_empty_comparison(result: Result) -> None:
    if "twin_sample_log_z" in result and result["twin_sample_log_z"].equals(result["sample_log_z"]):
        warn_inaccurate(
            "At uniform β each state is its own control variate, so every run gives the "
            "equilibrium values and the comparison is empty. Give a profile, or paired=False."
        )


def _with_one_start(method: TensorMethod, smallest_bond: int) -> TensorMethod:
    """These settings, such that a change of `max_bond` leaves the random states as they are."""
    if not isinstance(method, MPS):
        return method
    default = min(default_initial_bond(method), max(1, int(smallest_bond)))
    return replace(method, initial_bond=method.initial_bond or default)


def _distinct(name: str, values: object) -> list[Any]:
    distinct = np.unique(numbers(name, values)).tolist()
    if not distinct:
        raise InputError(f"{name} is empty. Give at least one value, or leave it out.")
    return distinct


def _joined(
    results: list[Result], variable: str, labels: dict[str, Any], largest_bond: int
) -> Result:
    import xarray as xr

    # A run that holds the state exactly has no shift from truncation, and no rough samples.
    results = [result.drop_dims(CHECKED, errors="ignore") for result in results]
    if len({result.sizes.get("fine_time") for result in results}) > 1:  # a drive is read each step
        results = [result.drop_dims("fine_time", errors="ignore") for result in results]
    shifts = {name: r[name] for r in results for name in r.data_vars if is_shift(r, str(name))}
    results = [
        r.assign({n: xr.zeros_like(s) for n, s in shifts.items() if n not in r}) for r in results
    ]
    raw = {name for r in results for name in uncertain_variables(r) if raw_name(name) in r}
    results = [
        r.assign({raw_name(name): computed(r, name) for name in sorted(raw)}) for r in results
    ]
    runs = xr.concat(results, "run", data_vars="all", coords="minimal", compat="override")
    runs = runs.assign_coords(run=np.arange(len(results)))
    runs = runs.assign_coords({name: ("run", values) for name, values in labels.items()})
    reference = np.where(runs["run"] < largest_bond, largest_bond, len(results) - 1)
    curves = computed(runs, variable).transpose("run", "time", ...).values
    gap = np.abs(curves - curves[reference]).reshape(*curves.shape[:2], -1).max(axis=2)
    gap[-1] = np.nan
    runs["reference"], runs["gap"] = ("run", reference), (("run", "time"), gap)
    finest = results[-1].attrs
    settings = {"study": "convergence", "runs": [settings_of(result) for result in results]}
    allowed = TRUSTED_SHARE * finest.get(signal_attribute(variable), 0) or finest["allowed_error"]
    runs.attrs = finest | {
        "study": "convergence",
        "settings": json.dumps(settings),
        "compared": variable,
        "allowed_gap": allowed,
    }
    runs["parts_at"] = runs["time"].where(runs["gap"] > allowed).min("time")
    return runs
