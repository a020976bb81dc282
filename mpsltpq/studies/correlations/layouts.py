"""How a correlation is run: from which origins, on which sites, and from one end or both."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ...arrays import Array
from ...checks import flag
from ...errors import InputError
from ...methods.catalogue import solver_for
from ...methods.interface import Purpose
from ...methods.memory import require_memory
from ...model.local import LocalOperator
from ...model.system import Operand, System, light_cone, unit_cell
from ...model.wide import WideOperator
from ...running.sampling import Options, Sampling, checked_method
from .disturbance import Disturbance, Halfway
from .places import Places

# Sites, for the operators themselves.
_LEAST_ROOM = 2
# Each site of a unit cell costs a whole run, so more than these must be asked for.
_LARGEST_DEFAULT_CELL = 4


class LaidOut(NamedTuple):
    sampling: Sampling
    places: Places
    task: Disturbance


def laid_out(
    sampling: Sampling,
    site: int,
    options: Options,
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
    if halfway := _meets_halfway(sampling, places, probe, horizon, fields[0]):
        places = Places.padded(system, site, horizon / 2)
    elif sampling.solver.layout_name == "loop":
        places = Places.unrolled(system, site, horizon)
    if places.is_continued:
        sampling = _on_open_chain(sampling, places, options, purpose)
    _require_room(sampling, placed := places.at_origin(source.at(site, dimension)))
    sampling.solver.require_source("b", placed)
    job = sampling.solver, fields[:, places.users_sites], times
    if halfway:
        own = places.at_origin(probe.at(site, dimension))
        return LaidOut(sampling, places, Halfway(*job, own, placed, places.of_origin))
    probes = places.placed(probe.parts, dimension)
    return LaidOut(sampling, places, Disturbance(*job, probes, placed, sampling.weighs_locally))


def _meets_halfway(
    sampling: Sampling, places: Places, probe: Operand, horizon: float, beta: Array
) -> bool:
    """Where every A(n) is the same, and neither a signal nor the cold can feel the chain's size."""
    system = sampling.system
    uniform = system.is_uniform and probe.is_uniform
    needed = light_cone(system, horizon + np.abs(beta).max() / 2) + _LEAST_ROOM
    return sampling.solver.holds_operators and uniform and horizon > 0 and needed <= places.room


def _on_open_chain(
    sampling: Sampling, places: Places, options: Options, purpose: Purpose
) -> Sampling:
    unrolled = sampling.system.unrolled(places.users_sites)
    solver = solver_for(checked_method(options.get("method")), unrolled, purpose)
    local = solver.has_local_weights and options.get("weights") != "global"
    return replace(sampling, solver=solver, weighs_locally=local)


def _require_room(sampling: Sampling, source: LocalOperator) -> None:
    """A train is joined over all the cells that B touches."""
    solver, energy = sampling.solver, sampling.solver.energy
    if solver.layout_name == "open" and not isinstance(source, WideOperator):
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
    if not cell or cell == 1 or (wanted is None and cell > _LARGEST_DEFAULT_CELL):
        return []
    last = system.sites - (1 if system.cyclic else source.span)
    first = min(max(site - cell // 2, 0), last + 1 - cell)
    return list(range(first, first + cell))
