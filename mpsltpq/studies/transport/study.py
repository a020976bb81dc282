"""Transport coefficients in one call, to a wanted accuracy."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from typing import Any, Unpack

import numpy as np

from ...arrays import Grid
from ...checks import distinct_numbers, real_number, whole_number
from ...errors import InputError, warn_inaccurate
from ...methods.ensemble.infinite import InfiniteSolver
from ...methods.ensemble.solver import Ensemble, least_bond
from ...methods.interface import DEFAULT_TOLERANCE, Guide
from ...model.chain import Chain, system_of
from ...model.circuit import Circuit
from ...model.periodic import repeating_ring
from ...running.plan import Plan
from ...running.sampling import Options, checked_method, sampling_for
from ...running.search import Search, checked_aim
from ..shared.door import study
from ..shared.inputs import checked_fields, named_potentials
from .climb import Climb
from .result import summary, transport_result
from .runs import BothEnds

# The default step suits the default accuracy.
_DEFAULT_ACCURACY, _SECONDS_FOR_A_STATE, _MOST_STATES = 0.01, 600.0, 1000


def _climb(remake: Callable[..., Plan], given: Mapping[str, Any]) -> Search:
    wanted = _DEFAULT_ACCURACY if given["accuracy"] is None else given["accuracy"]
    accuracy, _ = checked_aim(given := {**given, "accuracy": wanted})
    plan = remake(accuracy=accuracy)
    _, limit = checked_aim(given, _SECONDS_FOR_A_STATE * len(plan.tasks))
    return Climb(plan, accuracy, limit, partial(transport_result, plan.arguments["legs"]))


@study(
    main="diffusivity",
    summary=summary,
    plot="transport",
    search=_climb,
    merges=False,
    takes_circuits=True,
)
def transport(
    chain: Chain | Circuit,
    beta: Grid,
    *,
    potentials: Mapping[str, float] | None = None,
    beta_potentials: Mapping[str, float] | None = None,
    legs: int | None = None,
    **options: Unpack[Options],
) -> Plan:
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
            does not exist or has not settled is NaN. `running_onsager` is what they rest on.

    >>> import mpsltpq as lt
    >>> critical = lt.Chain(4, {"Z Z": 1, "X": 1})
    >>> run = lt.transport(critical, 0, method=lt.Ensemble(max_bond=32), workers=1)
    >>> run["regime"].item(), round(run["drude_weight"].item(), 2)
    ('ballistic', 2.0)
    """
    system, method = system_of(chain), checked_method(options.get("method") or Ensemble())
    if not isinstance(method, Ensemble):
        raise InputError("transport needs method=Ensemble(). For pure states, use green_kubo.")
    for name in {"thermal", "running"} & set(system.conserved.charges):
        raise InputError(f"The result's own names begin with {name!r}. Give the charge another.")
    if not system.conserved.shown:
        raise InputError("The circuit has no charges, so it has no currents. Give it charges.")
    betas = distinct_numbers("beta", beta)
    if betas.size > _MOST_STATES:
        raise InputError(f"beta has {betas.size:,} values. The limit is {_MOST_STATES:,}.")
    ring, own_legs = repeating_ring(system)
    legs = own_legs if legs is None else whole_number("legs", legs, 1, system.sites)
    arguments: dict[str, Any] = {"beta": betas}
    for keyword, name, value in named_potentials(system.conserved, potentials, beta_potentials):
        arguments.setdefault(keyword, {})[name] = real_number(f"{keyword}[{name!r}]", value)
    states = [checked_fields(ring, b, potentials, beta_potentials)[:, 0] for b in betas.ravel()]
    finer = (options.get("accuracy") or 1) / _DEFAULT_ACCURACY
    if finer < 1 and isinstance(method.tolerance, Guide):
        method = replace(method, tolerance=Guide(max(finer, 0.01) * DEFAULT_TOLERANCE))
    solver = InfiniteSolver(method, ring)
    if solver.doubt:
        warn_inaccurate(solver.doubt)
    first = solver.with_cut(max(method.max_bond, least_bond(ring.energy)), False, solver.step)
    everything = range(len(ring.conserved.names))
    tasks = {
        str(index): BothEnds(f"state{index}", first, fields, everything, steps=1)
        for index, fields in enumerate(states)
    }
    sampling = sampling_for(system, solver, options)
    return Plan(sampling, arguments | {"legs": legs}, tasks, np.any, [])
