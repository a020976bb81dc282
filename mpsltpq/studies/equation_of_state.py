"""Equilibrium densities and their fluctuations, heat capacity and entropy, against the fields."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Mapping
from concurrent.futures import Executor
from functools import cached_property, partial
from itertools import pairwise
from operator import itemgetter
from typing import Any

import numpy as np

from ..arrays import Array, Arrays, Grid, Potentials, Result
from ..checks import MOST_TIMES, distinct_numbers
from ..errors import InputError
from ..methods.ensemble.state import EnsembleState
from ..methods.interface import Purpose, Solver, SolverState
from ..methods.settings import Method
from ..model.chain import Chain
from ..paths import FilePath
from ..records.attributes import charges_in
from ..records.declaration import Declaration
from ..records.text import text_table, with_errors
from ..running.loop import run
from ..running.plan import Plan
from ..running.request import Request, Shard, Targets
from ..running.resolve.solvers import resolve
from ..running.samples import Samples, window_for, windowed
from ..running.store import Checkpoint
from ..running.tasks import States, Task
from ..uncertainty.convergence_runs import is_cramped, losses
from ..uncertainty.estimate import Estimate, at_least, combine, stacked
from ..uncertainty.trust import Quantity
from ..uncertainty.windows import Window, log_weights
from .shared.declaring import strategy_for, study
from .shared.histories import log_weights_of
from .shared.inputs import named_potentials
from .shared.result_builder import ResultBuilder

MATRIX = ("charge", "force")
# A correlation between two charges or currents that is below this is error, and a symmetry holds.
MIXING = 1e-3
_UNSURE = "_unsure_log_z"


def static_covariances(state: SolverState) -> Array:
    """⟨δa(n) δQ⟩, over (density or current, charge of a, charge Q, site)."""
    charges = range(len(state.solver.conserved.names))
    return np.stack([state.covariances(index) for index in charges], axis=-2)


def with_site_means(by_site: dict[str, Array], local: bool) -> dict[str, Array]:
    """Each value's mean over the sites. Local weights need the value on each site too."""
    means = {name: values.mean(axis=-1) for name, values in by_site.items()}
    return means | {f"site_{name}": values for name, values in by_site.items() if local}


def with_site_dims(dims: dict[str, tuple[str, ...]], local: bool) -> dict[str, tuple[str, ...]]:
    """The dimensions of what `with_site_means` gives."""
    return dims | {f"site_{name}": (*own, "site") for name, own in dims.items() if local}


def on_sites(values: Arrays, name: str) -> Array:
    """Undo `with_site_means`. With global weights, one site that holds the mean stands for all."""
    return values.get(f"site_{name}", values[name][..., None])


def ensemble_covariance(
    own: Array, first: Array, second: Array, window: Window, logs: Array
) -> Estimate:
    """⟨δa(n) δB⟩: each sample's `own`, plus the covariance of its a(n) with its b in the window.

    The values are as `on_sites` gives them, with the charge before the site. `own` has two charges.
    """
    # Centred first, since ⟨H⟩² is far larger than the variance on a long chain.
    first, second = (first - first[0])[..., :, None, :], (second - second[0])[..., None, :, :]
    total = window.summed(second) * (window.sites / second.shape[-1])
    means = (window.mean(x, logs) for x in (own + first * total, first, total))
    return window.corrected(combine(lambda both, a, b: both - a * b, *means))


def site_mean(estimate: Estimate) -> Estimate:
    return combine(lambda values: values.mean(axis=-1), estimate)


def _summary(table: Result) -> Iterator[str]:
    middle = {dim: table.sizes[dim] // 2 for dim in table["energy"].dims if dim != "beta"}
    table, names = table.isel(middle), ["energy", *charges_in(table), "heat_capacity", "entropy"]
    yield from (f"At {dim} = {float(table[dim]):g}:" for dim in middle)
    yield from text_table(table, "beta", with_errors(table, *names))


def _plan(request: Request) -> Plan:
    sampling = resolve(request, Purpose.THERMODYNAMICS)
    solver = sampling.solver
    conserved = solver.conserved
    axes = {"beta": np.atleast_1d(distinct_numbers("betas", request["betas"]))}
    arguments: dict[str, Any] = {"betas": axes["beta"]}
    rows = {}
    for keyword, name, values in named_potentials(conserved, *request.potentials):
        axis = f"{name}_mu" if keyword == "potentials" else f"{name}_beta_mu"
        axes[axis] = distinct_numbers(f"{keyword}[{name!r}]", values)
        arguments.setdefault(keyword, {})[name] = axes[axis]
        rows[axis] = conserved.names.index(name)
    if (size := math.prod(values.size for values in axes.values())) > MOST_TIMES:
        raise InputError(f"The table would have {size:,} points. The limit is {MOST_TIMES:,}.")
    mesh = dict(zip(axes, np.meshgrid(*axes.values(), indexing="ij"), strict=True))
    fields = np.zeros((len(conserved.names), size))
    fields[0] = mesh["beta"].ravel()
    solver.energy.require_reachable("betas", fields[0])
    for axis, row in rows.items():
        fields[row] = -mesh[axis].ravel() * (1 if axis.endswith("_beta_mu") else fields[0])
        solver.energy.require_reachable(
            axis, fields[row] * conserved.sizes[row] / conserved.sizes[0]
        )
    task = _Cooling(solver, axes, fields.T, sampling.weighs_locally)
    targets = [*conserved.names, "heat_capacity", "entropy", "log_z", "susceptibility"]
    return Plan(
        request, sampling, arguments, {"": task}, partial(_table, task), targets, targets[:-2]
    )


@study(Declaration(main="energy", summary=_summary, plot="equation_of_state", plan=_plan))
def equation_of_state(
    chain: Chain,
    betas: Grid | None = None,
    *,
    temperatures: Grid | None = None,
    potentials: Potentials | None = None,
    beta_potentials: Potentials | None = None,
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
    """Tabulate the equilibrium state.

    Here `Ensemble` reads a ring as the finite ring.

    Args:
        chain: The chain.
        betas: Uniform inverse temperatures, in any order.
        potentials: The uniform μ of each named charge. A list adds a dimension, as `spin_mu`.
        beta_potentials: βμ in place of μ, with dimensions such as `spin_beta_mu`.

    Returns:
        Dataset: Over `beta` and those dimensions: `energy`, each charge, `heat_capacity` (T ds/dT
            at fixed μ), `entropy` and `susceptibility` per site, and `log_z` of the whole chain.
            `site_energy`, and the same for each charge, is over the sites too. Each has its
            `_error`.

    >>> import mpsltpq as lt
    >>> table = lt.equation_of_state(lt.Chain(4, {"Z": 1}), [1, 0], method=lt.Ensemble())
    >>> table["entropy"].values.round(4)
    array([0.3653, 0.6931])
    """
    return run(strategy_for(equation_of_state, locals()))


class _Cooling(Task):
    """One pass outwards from β = 0 for each sign of β and each value of the potentials.

    `fields` is over (point of the flattened grid, charge). The charges commute with H, so the
    state at one point follows from that at another by the difference of their fields.
    """

    name = "cooling"

    def __init__(
        self, solver: Solver, axes: Mapping[str, Array], fields: Array, local: bool
    ) -> None:
        self.solver, self.axes, self.fields, self.local = solver, axes, fields, local
        self.grid = {name: len(values) for name, values in axes.items() if values.ndim}
        self.constants, self.betas = {}, fields[:, 0]
        self.readings = {
            **{f"site_{name}": ("site",) for name in solver.conserved.names},
            **with_site_dims({"susceptibility": MATRIX, "log_z": ()}, local),
            "truncation_error": (),
        }
        if solver.resolution.is_closed_loop and not solver.is_pure:
            self.readings |= {_UNSURE: ()}
        columns = len(fields) // len(axes["beta"])
        self._passes = 2 * (np.arange(len(fields)) % columns) + (fields[:, 0] < 0)

    @cached_property
    def order(self) -> Array:
        return np.lexsort((np.abs(self.fields[:, 0]), self._passes))

    def largest_yet(self, sizes: Array) -> Array:
        """Over (point, ...): the largest at each point, or earlier in its pass."""
        found = sizes.copy()
        for before, point in pairwise(self.order):
            if self._passes[before] == self._passes[point]:
                found[point] = np.maximum(found[point], found[before])
        return found

    @property
    def effort(self) -> float:
        passes = len(set(self._passes)) * np.abs(self.fields).max()
        return passes + self.stops * (1 + 2 * self.fields.shape[1]) * self.solver.least_effort / 2

    def begin(self, start: SolverState) -> tuple[dict[str, Any], States]:
        return {}, (start,)

    def read(self, stop: int, states: States) -> tuple[dict[str, Any], States]:
        """The random state is carried first, for as long as a further pass needs it."""
        point, before, passes = self.order[stop], self.order[stop - 1], self._passes
        state, change = states[0], self.fields[point]
        if stop and passes[before] == passes[point]:
            state, change = states[-1], change - self.fields[before]
        state = state.cooled(np.outer(change, np.ones(self.solver.system.sites)))
        readings: dict[str, Any] = dict(zip(self.readings, state.profiles[0], strict=False))
        readings |= with_site_means({"susceptibility": static_covariances(state)[0]}, self.local)
        readings |= log_weights_of(state, self.local) | losses([state])
        if isinstance(state, EnsembleState) and _UNSURE in self.readings:
            coldness = np.abs(self.fields[point]) @ self.solver.conserved.sizes
            readings[_UNSURE] = state.unsure_log_z(coldness)
        return readings, (state,) if passes[point] == passes[self.order[-1]] else (states[0], state)


def _table(task: _Cooling, samples: Samples) -> Result:
    solver, names, stops = task.solver, task.solver.conserved.names, np.argsort(task.order)
    windows = [window_for(samples, 0, partial(_to_judge, names, s, samples)) for s in stops]
    rows = [
        windowed(samples, window, partial(_estimates, names, fields, stop))
        for fields, stop, window in zip(task.fields, stops, windows, strict=True)
    ]
    estimates = {name: stacked([row[name] for row in rows]) for name in rows[0]}
    if is_cramped(solver) or solver.resolution.is_purified:
        estimates = with_lasting_gaps(estimates, task.betas, task.largest_yet)
    if _UNSURE in task.readings:
        estimates |= _of_closed_loop(estimates, samples[_UNSURE][0, stops], solver.system.sites)
    quantities, grid = {}, tuple(task.grid)
    for name, by_point in estimates.items():
        shape = (*task.grid.values(), *by_point.value.shape[1:])
        estimate = combine(lambda x, to=shape: x.reshape(to), by_point)
        if name in ("heat_capacity", "susceptibility"):
            estimate = estimate.shifted({"other": solver.difference_error * estimate.value})
        if name == "heat_capacity":  # it is a variance, so all that is negative of it is error
            estimate = estimate.shifted(
                {"other": np.minimum(estimate.value, 0) * (not solver.sampled)}
            )
        quantities[name] = Quantity(estimate, (*grid, *task.readings.get(name, ())))
    # Each density's signal is its departure from infinite temperature.
    levels = dict(zip(names, solver.conserved.offsets.mean(axis=1), strict=True))
    driven = {name: bool(row.any()) for name, row in zip(names, task.fields.T, strict=True)}
    for name, responds in (driven | {"heat_capacity": task.fields.any(), "entropy": True}).items():
        quantities[name] = quantities[name].judged(levels.get(name, 0), bool(responds))
    quantities["susceptibility"] = quantities["susceptibility"].judged()
    errors = samples.truncation_error[stops].reshape(tuple(task.grid.values()))
    coords = {**task.axes, "site": np.arange(solver.system.sites), "charge": names, "force": names}
    effective_samples = quantities["energy"].estimate.effective_samples
    width = min(window.width for window in windows)
    return ResultBuilder(
        samples, quantities, errors, coords, grid, effective_samples=effective_samples, width=width
    ).result()


def with_lasting_gaps(
    estimates: dict[str, Estimate], betas: Array, largest_yet: Callable[[Array], Array]
) -> dict[str, Estimate]:
    """A gap closes once the other bond has lost the same operators, but the error stays.

    The entropy holds β times the energy's error. So does the heat capacity on average, since that
    error has grown from 0 at β = 0. Their own gaps can pass through zero before the energy's does.
    """
    if "truncation" not in estimates["energy"].shifts:
        return estimates
    gaps = {name: each.shifts["truncation"] for name, each in estimates.items()}
    floors = {name: largest_yet(np.abs(gap)) for name, gap in gaps.items()}
    floors["entropy"] = np.abs(betas) * floors["energy"]
    floors["heat_capacity"] = np.abs(betas * gaps["energy"])
    shifts = {name: {"truncation": at_least(gap, floors[name])} for name, gap in gaps.items()}
    return {name: e._replace(shifts={**e.shifts, **shifts[name]}) for name, e in estimates.items()}


def _of_closed_loop(
    estimates: dict[str, Estimate], unsure: Array, sites: int
) -> dict[str, Estimate]:
    """The entropy holds log Z, whose error the energy's need not cancel as their gaps do."""
    found, floor = {}, unsure
    for name in ("log_z", "entropy") if "truncation" in estimates["log_z"].shifts else ():
        own = estimates[name]
        shift = at_least(own.shifts["truncation"], np.nan_to_num(floor))
        found[name] = own._replace(shifts={**own.shifts, "truncation": shift})
        floor = np.abs(shift) / sites
    return found


def _to_judge(names: list[str], stop: int, samples: Samples, window: Window) -> list[Estimate]:
    return list(_on_each_site(names, window, _at(stop, samples.values)))


def _at(stop: int, values: Arrays) -> Arrays:
    return {name: each[:, stop] for name, each in values.items()}


def _on_each_site(names: list[str], window: Window, values: Arrays) -> tuple[Estimate, Estimate]:
    """The densities, and their covariances with the totals."""
    own, logs = np.stack([values[f"site_{name}"] for name in names], axis=1), log_weights(values)
    chi = on_sites(values, "susceptibility")
    alike = own if chi.shape[-1] > 1 else own.mean(axis=-1, keepdims=True)
    return window.mean(own, logs), ensemble_covariance(chi, alike, alike, window, logs)


def _estimates(
    names: list[str], fields: Array, stop: int, window: Window, samples: Arrays
) -> dict[str, Estimate]:
    values = _at(stop, samples)
    by_site, chi = _on_each_site(names, window, values)
    densities, chi, log_z = site_mean(by_site), site_mean(chi), window.log_z(log_weights(values))
    return {
        **{name: combine(itemgetter(i), densities) for i, name in enumerate(names)},
        "heat_capacity": combine(lambda x: fields @ x @ fields, chi),
        "entropy": combine(lambda c, z: fields @ c + z / window.sites, densities, log_z),
        "log_z": log_z,
        "susceptibility": chi,
        **{f"site_{name}": combine(itemgetter(i), by_site) for i, name in enumerate(names)},
    }
