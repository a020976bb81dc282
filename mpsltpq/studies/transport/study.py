"""Transport coefficients in one call, to a wanted accuracy."""

from __future__ import annotations

from collections.abc import Mapping
from concurrent.futures import Executor
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from ...arrays import Grid, Result
from ...checks import distinct_numbers, real_number, whole_number
from ...errors import InputError, warn_inaccurate
from ...methods.settings import DEFAULT_TOLERANCE, Ensemble, Method, checked_method
from ...model.chain import Chain, system_of
from ...model.circuit import Circuit
from ...model.periodic import repeating_ring
from ...paths import FilePath
from ...records.declaration import Declaration
from ...running.loop import run
from ...running.plan import Plan, planned
from ...running.request import Request, Shard, Targets
from ...running.resolve.solvers import infinite_solver, least_bond
from ...running.sampling import sampling_for
from ...running.search import DEFAULT_ACCURACY, Search, checked_aim
from ...running.store import Checkpoint
from ..shared.declaring import strategy_for, study
from ..shared.inputs import checked_fields, named_potentials
from .result import summary, transport_result
from .runs import BothEnds
from .search import TransportSearch

_SECONDS_FOR_A_STATE, _MOST_STATES = 600.0, 1000


def _refine(request: Request) -> Search:
    if request["accuracy"] is None:
        request = request.changed(accuracy=DEFAULT_ACCURACY)
    accuracy, _ = checked_aim(request, _SECONDS_FOR_A_STATE)
    plan = planned(request)
    _, limit = checked_aim(request, _SECONDS_FOR_A_STATE * len(plan.tasks))
    return TransportSearch(plan, accuracy, limit, partial(transport_result, plan.arguments["legs"]))


def _plan(request: Request) -> Plan:
    system, method = system_of(request["chain"]), checked_method(request["method"] or Ensemble())
    if not isinstance(method, Ensemble):
        raise InputError("transport needs method=Ensemble(). For pure states, use green_kubo.")
    for name in {"thermal", "running"} & set(system.conserved.charges):
        raise InputError(f"The result's own names begin with {name!r}. Give the charge another.")
    if not system.conserved.names:
        raise InputError("The circuit has no charges, so it has no currents. Give it charges.")
    betas = distinct_numbers("beta", request["beta"])
    if betas.size > _MOST_STATES:
        raise InputError(f"beta has {betas.size:,} values. The limit is {_MOST_STATES:,}.")
    ring, own_legs, _ = repeating_ring(system)
    legs = own_legs if request["legs"] is None else request["legs"]
    legs = whole_number("legs", legs, 1, system.sites)
    arguments: dict[str, Any] = {"beta": betas}
    for keyword, name, value in named_potentials(system.conserved, *request.potentials):
        arguments.setdefault(keyword, {})[name] = real_number(f"{keyword}[{name!r}]", value)
    states = [checked_fields(ring, b, *request.potentials)[:, 0] for b in betas.ravel()]
    finer = request["accuracy"] / DEFAULT_ACCURACY  # the default step suits that
    if finer < 1 and method.tolerance is None:
        method = replace(method, tolerance=max(finer, 0.01) * DEFAULT_TOLERANCE)
    solver = infinite_solver(method, ring, request)
    if solver.doubt:
        warn_inaccurate(solver.doubt)
    bond = max(method.max_bond, least_bond(ring.energy))
    first = solver.at(solver.resolution._replace(max_bond=bond, protected=0))
    everything = range(len(ring.conserved.names))
    tasks = {
        str(index): BothEnds(f"state{index}", first, fields, everything, steps=1)
        for index, fields in enumerate(states)
    }
    sampling = sampling_for(request, system, solver)
    return Plan(request, sampling, arguments | {"legs": legs}, tasks, np.any, [])


@study(
    Declaration(
        main="diffusivity",
        summary=summary,
        plot="transport",
        search=_refine,
        merges=False,
        takes_circuits=True,
        plan=_plan,
    )
)
def transport(
    chain: Chain | Circuit,
    beta: Grid | None = None,
    *,
    temperature: Grid | None = None,
    potentials: Mapping[str, float] | None = None,
    beta_potentials: Mapping[str, float] | None = None,
    legs: int | None = None,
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
    """Find the transport coefficients of the infinite chain that repeats this one's couplings.

    It chooses its own bonds and times, extrapolates in both, and stops once the uncertainty is the
    share `accuracy` of each coefficient. Here that is 0.01 by default, and `time_limit` is 600
    seconds for each temperature. The method is `Ensemble`, whose `max_bond` is only the first.

    Args:
        chain: The chain or the `Circuit`, open or a ring. Its couplings must repeat at least twice.
        beta: The inverse temperature. A list adds the dimension `beta`.
        potentials: The uniform μ of each named charge.
        beta_potentials: βμ in place of μ.
        legs: The number of sites in one unit of length. By default a ladder is recognised by its
            terms and measured in rungs, and any other chain in sites.

    Returns:
        Dataset: `conductivity`, `diffusivity` and `drude_weight` of the energy, and the same for
            each charge, as `spin_diffusivity`. `onsager` is the whole matrix. With charges there
            are `thermal_conductivity` and `thermopower` too. Each has its `_uncertainty`. `regime`
            says whether each current is diffusive, ballistic or unsettled, and a coefficient that
            does not exist or has not settled is NaN. `reached_conductivity` and
            `reached_diffusivity` are always given, as far as `reached_time`.

    >>> import mpsltpq as lt
    >>> critical = lt.Chain(4, {"Z Z": 1, "X": 1})
    >>> run = lt.transport(critical, 0, method=lt.Ensemble(max_bond=32), workers=1)
    >>> run["regime"].item(), round(run["drude_weight"].item(), 2)
    ('ballistic', 2.0)
    """
    return run(strategy_for(transport, locals()))
