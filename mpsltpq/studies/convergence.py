"""One study repeated over bonds and time steps."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from ..arrays import Result
from ..checks import numbers, shown
from ..errors import InputError, held_warnings, warn_again, warn_inaccurate
from ..methods.ensemble.solver import Ensemble, least_bond
from ..methods.interface import Method
from ..methods.mps.solver import MPS, default_initial_bond
from ..methods.trains import TrainMethod
from ..model.chain import Chain, system_of
from ..model.circuit import Circuit
from ..records.attributes import charges_in, convergence_attributes, observables_in
from ..records.declaration import Declaration, all_declared, declaration_of
from ..running.checkpoints import checked_checkpoint, part_of
from ..running.samples import CHECKED
from ..running.sampling import checked_method
from ..uncertainty.variables import is_shift


def _summary(runs: Result) -> Iterator[str]:
    yield "max_bond        dt  largest gap  parts at time"
    for index in range(runs.sizes["run"] - 1):
        run = runs.isel(run=index)
        parts = "never" if run["parts_at"].isnull() else f"{float(run['parts_at']):g}"
        gap = float(run["gap"].max())
        yield f"{int(run['max_bond']):8} {float(run['dt']):9.3g} {gap:12.1e}  {parts}"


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
            `parts_at` is the first time at which it passes the tolerance, or NaN if it never does.

    >>> import mpsltpq as lt
    >>> chain, beta, method = lt.models.dm_ising(6), [1, 1, 1, 2, 2, 2], lt.MPS(max_bond=8)
    >>> runs = lt.convergence(lt.relax, chain, beta, [0, 1], method=method, seed=1, workers=1)
    >>> runs["max_bond"].values, runs["dt"].values
    (array([4, 6, 8, 8]), array([1. , 1. , 1. , 0.5]))
    """
    compared = _compared_variable(study)
    base, system = checked_method(method), system_of(chain)
    if not isinstance(base, TrainMethod):
        raise InputError(f"{base!r} has no bond to converge. Give method=MPS() or Ensemble().")
    if max_bonds is None:
        least = min(least_bond(system.energy), base.max_bond) if isinstance(base, Ensemble) else 1
        max_bonds = [max(least, base.max_bond * quarters // 4) for quarters in (2, 3, 4)]
    bonds = _distinct("max_bonds", max_bonds)
    steps = [] if dts is None else _distinct("dts", dts)[::-1]
    shared = _with_one_start(base, bonds[0])
    methods = [replace(shared, max_bond=b, dt=steps[0] if steps else base.dt) for b in bonds]
    finer = [replace(methods[-1], dt=step) for step in steps[1:]]
    resolved = [_step_of(study, each, chain, arguments, keywords) for each in methods + finer]
    if refused := {"shard", "target_error", "accuracy"} & set(keywords):
        raise InputError(f"convergence takes no {min(refused)}. Give it to each run by itself.")
    checkpoint = checked_checkpoint(keywords.pop("checkpoint", None))

    def run(each: TrainMethod, dt: float, seed: int | None) -> Result:
        own = checkpoint and part_of(checkpoint, f"bond-{each.max_bond}-dt-{dt}")
        with held_warnings() as held:
            result = study(chain, *arguments, method=each, seed=seed, checkpoint=own, **keywords)
        # Runs that lose trust are the point of the exercise, and all share their noise.
        expected = "The result can be trusted", "The signal of"
        warn_again([warning for warning in held if not str(warning.message).startswith(expected)])
        return result

    # Without a seed, the first run draws one or takes that of its checkpoint.
    results = [run(methods[0], resolved[0], seed)]
    seed = results[0].attrs.get("seed")
    _warn_of_empty_comparison(results[0])
    results += [run(each, resolved[0], seed) for each in methods[1:]]
    # No step is longer than the way from one measurement to the next.
    longest = float(np.diff(results[0]["time"].values, prepend=0).max()) or np.inf
    if dts is None and not isinstance(keywords.get("quench", chain), Circuit):
        resolved.append(min(resolved[-1], longest) / 2)
        finer = [replace(methods[-1], dt=resolved[-1])]
    taken = np.minimum(resolved, longest)
    if len(set(taken[len(methods) - 1 :])) <= len(finer):
        warn_inaccurate(
            f"The times are at most {longest:g} apart, so all longer dts take the same real-time "
            "steps and only seem converged. Give shorter dts."
        )
    results += [
        run(each, dt, seed) for each, dt in zip(finer, resolved[len(methods) :], strict=True)
    ]
    labels = {"max_bond": [each.max_bond for each in methods + finer], "dt": taken}
    if compared not in results[0]:  # a circuit has no energy
        compared = [*charges_in(results[0]), *observables_in(results[0])][0]
    return _joined(results, compared, labels, len(methods) - 1)


def _step_of(
    study: Callable[..., Result],
    method: TrainMethod,
    chain: Chain | Circuit,
    arguments: Any,
    keywords: Any,
) -> float:
    """Planning also refuses bad input before any run."""
    found = declaration_of(study)
    assert found and found.plan
    plan = found.plan(chain, *arguments, **{**keywords, "method": method, "accuracy": None})
    return plan.sampling.solver.step


def _warn_of_empty_comparison(result: Result) -> None:
    if "twin_sample_log_z" in result and result["twin_sample_log_z"].equals(result["sample_log_z"]):
        warn_inaccurate(
            "At uniform β each state is its own twin, so every run gives the equilibrium values "
            "and the comparison is empty. Give a profile, or paired=False."
        )


def _compared_variable(study: Callable[..., Result]) -> str:
    found = declaration_of(study)
    if found is None or not found.converges:
        known = ", ".join(name for name, each in all_declared().items() if each.converges)
        raise InputError(f"study must be one of the functions {known}, not {shown(study)}.")
    return found.main


def _with_one_start(method: TrainMethod, smallest_bond: int) -> TrainMethod:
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
    runs = xr.concat(results, "run", data_vars="all", coords="minimal", compat="override")
    runs = runs.assign_coords(run=np.arange(len(results)))
    runs = runs.assign_coords({name: ("run", values) for name, values in labels.items()})
    reference = np.where(runs["run"] < largest_bond, largest_bond, len(results) - 1)
    curves = runs[variable].transpose("run", "time", ...).values
    gap = np.abs(curves - curves[reference]).reshape(*curves.shape[:2], -1).max(axis=2)
    gap[-1] = np.nan
    runs["reference"], runs["gap"] = ("run", reference), (("run", "time"), gap)
    runs.attrs = convergence_attributes([result.attrs for result in results], variable)
    runs["parts_at"] = runs["time"].where(runs["gap"] > runs.attrs["allowed_gap"]).min("time")
    return runs
