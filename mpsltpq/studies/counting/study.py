"""`counting`: its arguments, and the values of z that it runs."""

from __future__ import annotations

import math
from concurrent.futures import Executor
from dataclasses import dataclass, replace

import numpy as np

from ...arrays import Array, Grid, Potentials, Profile, Result
from ...checks import distinct_numbers, flag, one_of, shown, whole_number
from ...errors import InputError
from ...methods.interface import Solver
from ...methods.settings import Ensemble, Method
from ...model.chain import Chain, system_of
from ...model.circuit import Circuit
from ...model.conserved import Charge
from ...model.system import System
from ...paths import FilePath
from ...records.declaration import Declaration
from ...running.loop import run
from ...running.plan import Plan
from ...running.request import Request, Shard, Targets
from ...running.resolve.solvers import resolve, solver_for
from ...running.resolve.studies import counts_closely
from ...running.sampling import Sampling
from ...running.store import Checkpoint
from ..shared.declaring import strategy_for, study
from ..shared.inputs import (
    Baths,
    Start,
    checked_protocol,
    checked_start,
    checked_times,
    protocol_settings,
)
from ..shared.shortening import horizon_for, within_reach
from .distribution import Distribution
from .result import ORDERS, Counting, summary
from .runs import Counted, CountingRun, Overlaps, PhaseRun

# The spacing of z, times the size of the charge on a site, and twice that past the variance. Each
# derivative divides errors by it, so an MPS needs a wide one. A dense vector has only rounding.
_SPACING, _SPACING_IF_EXACT = 0.1, 0.025
# In the same units. Past this a gate with a counting field loses its small entries to rounding.
_LARGEST_Z, _MOST_Z = 8, 1000


def _plan(request: Request) -> Plan:
    system = system_of(request["chain"])
    charge, cut = _checked_charge(request["charge"], system), request["cut"]
    cut = whole_number("cut", system.sites // 2 if cut is None else cut, 1, system.sites - 1)
    counted, order = Counted(charge, cut), whole_number("order", request["order"], 1, len(ORDERS))
    start, fields = checked_start(system, request["beta"], *request.potentials)
    times, asked = checked_times(system, request["times"]), _checked_z(request["z"], counted.size)
    evolving = checked_protocol(system, start, times, None, None, request["baths"])
    distribution = None
    if flag("distribution", request["distribution"]):
        distribution = Distribution.of(evolving, counted, fields, times[-1])

    if request["method"] is None and not start:
        request = request.changed(method=Ensemble())
    if system.cyclic:  # a ring has a second cut, which a window round the first would leave out
        request = request.changed(weights="global")
    sampling = resolve(request, evolving=_counting(evolving, counted, 0))
    arguments = system.conserved.keywords(fields) | protocol_settings(evolving)
    horizon, choices = horizon_for(request, system, times), {}
    # At infinite temperature no two sites are correlated, so only those within reach count.
    is_product = evolving is system and not system.conserved.beta(fields).any()
    if is_product and not sampling.solver.is_pure and (kept := within_reach(system, cut, horizon)):
        evolving, fields = system.unrolled(np.array(kept)), fields[:, kept]
        counted = Counted(evolving.conserved.charges[request["charge"]], cut - kept.start)
        solver = solver_for(
            sampling.solver.method, _counting(evolving, counted, 0), request=request
        )
        sampling = replace(sampling, solver=solver)
        arguments["last_time"], choices["simulated_sites"] = horizon, len(kept)
    runs = _Runs(request, sampling, evolving, counted, fields, times)
    stencil, tasks = runs.on_real_axis(order, asked)
    tasks += runs.on_imaginary_axis(distribution.points) if distribution else []

    arguments |= {"times": times, "charge": request["charge"], "cut": cut, "order": order}
    arguments |= {"z": asked} if asked.size else {}
    arguments |= {"distribution": True} if distribution else {}
    by_prefix = {f"{task.name}_" if index else "": task for index, task in enumerate(tasks)}
    summarise = Counting(arguments, stencil, counted.size, distribution, list(by_prefix)).result
    aims = ["cumulant", "probability"] if distribution else ["cumulant"]
    return Plan(request, sampling, arguments, by_prefix, summarise, aims, aims, choices)


def _counting(system: System, counted: Counted, z: complex) -> System:
    field, by_phases = counted.counting_field(z), isinstance(z, complex)
    return system.under(replace(system.dynamics, counting_field=field, counts_by_phases=by_phases))


@dataclass(frozen=True)
class _Runs:
    """Each list of runs gives G at its values of z, and may end with one at z = 0.

    That one shows what the cuts and the steps alone do to a norm, which is then taken off.
    """

    request: Request
    sampling: Sampling
    evolving: System
    counted: Counted
    fields: Array
    times: Array

    def on_real_axis(self, order: int, asked: Array) -> tuple[Array, list[CountingRun]]:
        """The z from which the derivatives are taken, and the runs of those and of the `asked`."""
        solver, size, pairs = self.sampling.solver, self.counted.size, (order + 1) // 2
        has_bond, cutoff = bool(solver.resolution.max_bond), solver.resolution.cutoff
        spacing = pairs * (_SPACING if has_bond else _SPACING_IF_EXACT) / size
        stencil = spacing * np.outer(np.arange(1, pairs + 2), [1, -1]).ravel()
        names = [f"z{index}" for index in range(len(stencil) + len(asked) + 1)]
        if counts_closely(solver):
            stencil = np.r_[np.array([1, -1]) * pairs * _SPACING_IF_EXACT / size, stencil]
            names = ["close0", "close1", *names]
            cutoff = min(cutoff, Ensemble.default_cutoff)  # close points magnify what it drops
        # A branch of little weight can later gain so much from a large z that it carries G.
        widest = max(np.ptp(np.linalg.eigvalsh(q.matrix)) for q in self.counted.charge.densities)
        cut, sites = self.counted.cut, self.evolving.sites
        reach = widest * min(cut, sites - cut) * (1 if solver.is_pure else 2)
        if solver.sampled and self.evolving.dynamics.jumps:
            cutoff *= math.exp(-np.abs(asked).max(initial=0) * reach)
            return stencil, self._overlaps("z", np.r_[stencil, asked], cutoff)
        tasks = []
        for name, z in zip(
            names, [*stencil, *asked, *[0.0] * (solver.is_pure and has_bond)], strict=False
        ):
            own = self._solver(z, cutoff * math.exp(-abs(z) * reach * (z in asked)))
            tasks.append(CountingRun(name, own, *self._job))
        return stencil, tasks

    def on_imaginary_axis(self, points: Array) -> list[CountingRun]:
        cutoff = self.sampling.solver.resolution.cutoff
        if self.sampling.solver.is_pure:
            return self._overlaps("phase", points, cutoff)
        solvers = [self._solver(z, cutoff) for z in [*points, 0j]]
        return [PhaseRun(f"phase{index}", own, *self._job) for index, own in enumerate(solvers)]

    def _overlaps(self, name: str, points: Array, cutoff: float) -> list[CountingRun]:
        is_definite = self.counted.value_in(self.evolving) is not None
        solver = self._solver(None, cutoff)
        return [
            Overlaps(f"{name}{index}", solver, *self._job, counted=self.counted, points=own)
            for index, own in enumerate([points] if is_definite else points[:, None])
        ]

    def _solver(self, z: complex | None, cutoff: float) -> Solver:
        system = self.evolving if z is None else _counting(self.evolving, self.counted, z)
        own = solver_for(self.sampling.solver.method, system, request=self.request)
        return own.at(own.resolution._replace(cutoff=cutoff))

    @property
    def _job(self) -> tuple[Array, Array, bool]:
        return self.fields, self.times, self.sampling.weighs_locally


@study(
    Declaration(
        main="cumulant",
        summary=summary,
        plot="counting",
        converges=True,
        takes_circuits=True,
        plan=_plan,
    )
)
def counting(
    chain: Chain | Circuit,
    beta: Start | None = None,
    times: Grid | None = None,
    charge: str | None = None,
    *,
    temperature: Profile | None = None,
    cut: int | None = None,
    order: int = 4,
    z: Grid | None = None,
    distribution: bool = False,
    baths: Baths | None = None,
    last_time: float | None = None,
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
    """Find the cumulants, and the distribution, of the charge that has crossed a cut.

    With Q the charge on the sites from `cut` on, they are the derivatives at z = 0 of the log of
    G(z) = ⟨exp(−zQ/2) exp(zQ(t)) exp(−zQ/2)⟩. Where the start commutes with Q, that is the
    statistics of two measurements of Q.

    Args:
        chain: The chain, or a `Circuit`.
        beta: The inverse temperature at time 0, or a state to start from, as for `relax`.
        times: When to count, in increasing order from 0 or later.
        charge: The name of one of the chain's charges.
        cut: The first site on the right of the cut. By default the middle one.
        order: The highest cumulant, from 1 to 4.
        z: Real values at which to give G(z) too. Each costs one more run.
        distribution: Give the probability of each change of Q too.
        baths: Lindblad baths, as for `relax`. What they put in or take out changes Q as well.
        last_time: At infinite temperature, `Ensemble` leaves out the sites that no signal from the
            cut reaches by this time. Its default is that of `relax`.
        potentials: The chemical potential μ of each named charge, as a number or a profile.
        beta_potentials: βμ in place of μ, which also serves at infinite temperature.

    Returns:
        Dataset: `cumulant` over (time, order). `mean`, `variance`, `skewness` and the excess
            `kurtosis` over time, as far as `order` reaches, and `generating_function` over (time,
            z). With `distribution`, `probability` over (time, transferred). Each has its
            `_uncertainty`.

    >>> import mpsltpq as lt
    >>> run = lt.counting(lt.models.fsim_circuit(4), 0, [1], "spin", order=2, workers=1)
    >>> run["cumulant"].values.round(3) + 0
    array([[0.   , 0.452]])
    """
    return run(strategy_for(counting, locals()))


def _checked_charge(charge: object, system: System) -> Charge:
    if charge == "energy":
        raise InputError(
            "counting takes a charge on single sites, and the energy is none. Name one of the "
            "chain's charges, or see fluctuation_theorem."
        )
    if not (charges := system.conserved.charges):
        raise InputError(
            f"charge is {shown(charge)}, but the chain has none. Give it one, as in "
            'charges={"spin": {"Sz": 1}}.'
        )
    return charges[one_of("charge", charge, charges)]


def _checked_z(z: object, size: float) -> Array:
    values = np.zeros(0) if z is None else np.atleast_1d(distinct_numbers("z", z))
    if values.size > _MOST_Z or np.abs(values).max(initial=0) * size > _LARGEST_Z:
        raise InputError(
            f"z may hold up to {_MOST_Z:,} values, from {-_LARGEST_Z / size:.3g} to "
            f"{_LARGEST_Z / size:.3g} for this charge. Give fewer, or smaller ones."
        )
    return values
