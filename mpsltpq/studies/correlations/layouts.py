"""How a correlation is run: from which origins, on which sites, and from one end or both."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ...arrays import Array
from ...checks import flag
from ...errors import InputError
from ...methods.interface import Purpose
from ...methods.memory import require_memory
from ...model.local import LocalOperator
from ...model.long_range import LongRangeOperator
from ...model.system import Operand, System, unit_cell
from ...running.request import Request
from ...running.resolve.solvers import method_for, solver_for
from ...running.resolve.studies import is_default_cell, meets_halfway
from ...running.sampling import Sampling
from .disturbance import Disturbance, Halfway
from .places import Places


class LaidOut(NamedTuple):
    sampling: Sampling
    places: Places
    task: Disturbance


def laid_out(
    sampling: Sampling,
    site: int,
    request: Request,
    purpose: Purpose,
    probe: Operand,
    source: Operand,
    fields: Array,
    times: Array,
    horizon: float,
) -> LaidOut:
    """With B at this site."""
    system, dimension = sampling.system, sampling.system.site.dimension
    places = Places.as_given(system, site)
    beta = system.conserved.beta(fields)
    halfway = probe.is_uniform and meets_halfway(sampling.solver, horizon, beta, places.room)
    if halfway:
        places = Places.padded(system, site, horizon / 2)
    elif sampling.solver.resolution.layout == "loop":
        places = Places.unrolled(system, site, horizon)
    if places.is_continued:
        method, unrolled = (
            method_for(request["method"], system),
            system.unrolled(places.users_sites),
        )
        solver = solver_for(method, unrolled, purpose, request, (fields, times))
        sampling = replace(sampling, solver=solver)
    _require_room(sampling, placed := places.at_origin(source.at(site, dimension)))
    sampling.solver.require_source("b", placed)
    job = sampling.solver, fields[:, places.users_sites], times
    if halfway:
        own = places.at_origin(probe.at(site, dimension))
        return LaidOut(sampling, places, Halfway(*job, own, placed, places.of_origin))
    probes = places.placed(probe.parts, dimension)
    return LaidOut(sampling, places, Disturbance(*job, probes, placed, sampling.weighs_locally))


def _require_room(sampling: Sampling, source: LocalOperator) -> None:
    """An MPS is joined over all the cells that B touches."""
    solver, energy = sampling.solver, sampling.solver.energy
    if solver.resolution.layout == "open" and not isinstance(source, LongRangeOperator):
        sides, sites = 1 if solver.is_pure else 2, source.span + 2 * (energy.reach - 1)
        bond = min(getattr(solver.method, "max_bond", 1), energy.dimension ** (energy.sites // 2))
        needed = 64 * bond**2 * energy.dimension ** (sides * min(sites, energy.sites))
        require_memory(needed, f"b, on {source.span} sites,", "Lower max_bond.")


def cell_origins(
    wanted: object, by_default: bool, system: System, source: Operand, site: int, fields: Array
) -> list[int]:
    """The sites of the unit cell round this one, or none if it is not wanted or is one site."""
    if not (by_default if wanted is None else flag("whole_cell", wanted)):
        return []
    cell = None if np.ptp(fields, axis=1).any() else unit_cell(system, source)
    if wanted and not cell:
        raise InputError("whole_cell needs couplings that repeat, and one β and μ for all sites.")
    if not cell or cell == 1 or (wanted is None and not is_default_cell(cell)):
        return []
    last = system.sites - (1 if system.cyclic else source.span)
    first = min(max(site - cell // 2, 0), last + 1 - cell)
    return list(range(first, first + cell))
