"""The equilibrium of the infinite chain against temperature and field."""

from __future__ import annotations

import math
from collections.abc import Mapping
from concurrent.futures import Executor
from dataclasses import replace
from typing import Any

import numpy as np

from ...arrays import Array, Grid, Result
from ...checks import distinct_numbers, real_number
from ...errors import InputError, warn_inaccurate
from ...methods.interface import Purpose
from ...methods.settings import DEFAULT_TOLERANCE, Ensemble, Method, checked_method
from ...model.chain import Chain, system_of
from ...model.system import System
from ...model.terms import Terms
from ...paths import FilePath
from ...records.declaration import Declaration
from ...running.loop import run
from ...running.plan import Plan
from ...running.request import Request, Shard, Targets
from ...running.resolve.solvers import infinite_solver
from ...running.sampling import sampling_for
from ...running.search import PLAIN_SECONDS, Search, checked_search
from ...running.store import Checkpoint
from ..shared.declaring import strategy_for, study
from ..shared.inputs import checked_fields, named_potentials
from .cooling import Cooling, with_warmer
from .field import Field
from .table import AIMS, STENCIL, Table, summary
from .units import PLAIN, units_for

_ACCURACY, _LEAST_SHARE, _MOST_FIELDS = 0.005, 0.05, 200
# Times the lowest temperature over the size of the field's operator, at the default tolerance. A
# central difference then errs by less than 1e-3, unless long stretches of the chain turn together.
_FIELD_STEP = 0.02


def _search(request: Request) -> Search | None:
    if request["method"] is not None:
        return None
    if request["accuracy"] is None:
        limit = PLAIN_SECONDS if request["time_limit"] is None else request["time_limit"]
        request = request.changed(accuracy=_ACCURACY, time_limit=limit)
    return checked_search(request.changed(method=Ensemble()))


def _plan(request: Request) -> Plan:
    system, method = system_of(request["chain"]), checked_method(request["method"])
    if not isinstance(method, Ensemble):
        raise InputError(
            "thermodynamics needs method=Ensemble(). For a finite chain, use equation_of_state."
        )
    for name in set(PLAIN) & set(system.conserved.charges):
        raise InputError(f"The result uses the name {name!r} already. Give the charge another.")
    units = units_for(request["units"], request["g"])
    arguments = _checked_arguments(request, system)
    field = Field(system, arguments.get("field_on"))
    wanted = units["temperature"].factor / arguments["temperatures"]
    fields = np.ravel(arguments.get("fields", 0.0)) / units["field"].factor

    # All share the time step of the strongest field.
    strongest = field.ring_in(fields[np.abs(fields).argmax()])
    strongest.energy.require_reachable("1 / temperatures", wanted)
    solver = infinite_solver(method, strongest, request, Purpose.THERMODYNAMICS)
    if solver.doubt:
        warn_inaccurate(solver.doubt)
    method = replace(method, dt=solver.resolution.dt)
    betas = with_warmer(wanted, strongest.energy.size)
    step = 0.0
    if field.parts and not field.is_conserved:
        finer = min(solver.resolution.tolerance / DEFAULT_TOLERANCE, 1)
        step = _FIELD_STEP * math.sqrt(finer) / (betas[-1] * field.size)

    potentials, tasks = _potentials(request, system, strongest), dict[str, Cooling]()
    period = math.lcm(strongest.period, field.ring_in(0).period)
    for index, own in enumerate(fields):
        for place, steps in enumerate([0, *STENCIL] if step else [0]):
            ring, name = field.ring_in(own + steps * step), f"cooling{index}_{place}"
            each = infinite_solver(method, ring, request, Purpose.THERMODYNAMICS)
            tasks[name * bool(tasks)] = Cooling(
                name, each, field, betas, potentials, period, not steps
            )
    table = Table(system, arguments, units, np.searchsorted(betas, wanted), step)
    aims = [name for name in AIMS if field.parts or name not in ("magnetization", "susceptibility")]
    sampling = sampling_for(request, system, solver)
    return Plan(
        request, sampling, arguments, tasks, table.result, [], aims, least_share=_LEAST_SHARE
    )


def _checked_arguments(request: Request, system: System) -> dict[str, Any]:
    """With the keys of a study file."""
    temperatures = np.atleast_1d(distinct_numbers("temperatures", request["temperatures"]))
    if temperatures.min() < 1e-300:
        raise InputError(
            f"temperatures holds {temperatures.min():g}, which no state can be cooled to. Give "
            "temperatures above 0."
        )
    found: dict[str, Any] = {"temperatures": temperatures}
    if request["field_on"] is not None or "Sz" in system.site.operators:
        found["field_on"] = "Sz" if request["field_on"] is None else request["field_on"]
    if request["fields"] is not None:
        found["fields"] = distinct_numbers("fields", request["fields"])
        if "field_on" not in found:
            raise InputError(f"A {system.site.name} site has no Sz. Give field_on with the fields.")
        if found["fields"].size > _MOST_FIELDS:
            raise InputError(
                f"fields has {found['fields'].size:,} values. The limit is {_MOST_FIELDS}."
            )
    if request["units"] is not None:
        found |= {
            "units": request["units"],
            "g": 2.0 if request["g"] is None else float(request["g"]),
        }
    for keyword, name, value in named_potentials(system.conserved, *request.potentials):
        found.setdefault(keyword, {})[name] = real_number(f"{keyword}[{name!r}]", value)
    return found


def _potentials(request: Request, system: System, ring: System) -> tuple[Array, Array]:
    """The fields of the ring's charges: for each unit of β, and at β = 0."""
    for keyword, name, _ in named_potentials(system.conserved, *request.potentials):
        if name not in ring.conserved.charges:
            raise InputError(
                f"The field does not conserve {name!r}, so leave that out of {keyword}, and add "
                "its term to the chain."
            )
    slopes = checked_fields(ring, 1, request["potentials"], None)
    return slopes[:, 0], checked_fields(ring, 0, None, request["beta_potentials"])[:, 0]


@study(
    Declaration(
        main="heat_capacity",
        summary=summary,
        plot="thermodynamics",
        search=_search,
        merges=False,
        plan=_plan,
    )
)
def thermodynamics(
    chain: Chain,
    temperatures: Grid | None = None,
    *,
    fields: Grid | None = None,
    field_on: str | Terms | None = None,
    units: str | None = None,
    g: float | None = None,
    potentials: Mapping[str, float] | None = None,
    beta_potentials: Mapping[str, float] | None = None,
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
    """Find the thermodynamics of the infinite chain that repeats this one's couplings.

    Here `accuracy` is 0.005 by default, as a share of each value, or of a twentieth of its peak if
    that is more. It is not asked of `correlation_length`. The method is `Ensemble`. One that is
    given is used with no search, so that an optimiser can fit the couplings.

    Args:
        chain: The chain, open or a ring. Its couplings must repeat at least twice.
        temperatures: Above 0, and in any order. One cooling serves them all.
        fields: A field h adds −h Σ Sz. A list adds the dimension `field`.
        field_on: A word or terms for the field to act on, in place of Sz. It need not be conserved.
        units: "K" or "meV", as the unit of the couplings. Temperatures are then in kelvin and
            fields in tesla, and the result is in a laboratory's units, for a mole of sites.
        g: The g-factor, with `units`. By default 2.
        potentials: The uniform μ of each named charge.
        beta_potentials: βμ in place of μ.

    Returns:
        Dataset: `energy`, `free_energy`, `heat_capacity`, `entropy`, `magnetization`,
            `susceptibility` and each charge, all per site, and `correlation_length`. Each has its
            `_uncertainty`, and its `units` as an attribute.

    >>> import mpsltpq as lt
    >>> ising = lt.Chain(4, {"Sz Sz": -1})  # χ = β exp(β/2) / 4
    >>> lt.thermodynamics(ising, [0.5, 1])["susceptibility"].values.round(4)
    array([1.3591, 0.4122])
    """
    return run(strategy_for(thermodynamics, locals()))
