"""How a study goes about its work, once it has a solver."""

import math
from typing import Literal, NamedTuple

import numpy as np

from ...arrays import Array
from ...checks import flag
from ...methods.exact.solver import ExactSolver
from ...methods.interface import Purpose, Solver
from ...methods.settings import (
    DEFAULT_TOLERANCE,
    Exact,
)
from ...methods.tensor_solver import TensorSolver
from ...model.system import System, light_cone
from ...model.terms import letters_of
from ..request import Request
from .solvers import solver_for

# Times the size of each density: how strong a weak profile is made, if that is a gain worth having,
# and a profile from which on a control variate at the mean fields leaves too much noise.
_AMPLIFIED, _LEAST_GAIN, _STEEP = 0.03, 2, 0.15
# The share of a chain that must be left out, for the equilibrium runs that give log Z to repay it.
_LEAST_SAVING = 0.3
# Each site of a unit cell costs a whole run of `correlations`, so more must be asked for.
_LARGEST_DEFAULT_CELL = 4
# Times the size of J(n). The first response stands clear of truncation. The second has only
# rounding to stand clear of.
_PERTURBATIONS = 0.03, 2e-5
# Up to so many flops, about those of ten spins, tracing in full is quicker than finding a bond.
_QUICK_TRACE, _MOST_FOR_QUICK_TRACE = 5e10, 4096
# In settling times: a weak step gives a correlation's long waves from the first on, and all of them
# from the second. Earlier a single site does better.
WEAK_STEP_TIMES = 1.5, 2.5


class Pairing(NamedTuple):
    """Which control variate runs beside a history. `control_variates.py` has each."""

    kind: Literal["none", "at_mean", "cooled_late", "left_alone", "mirrored"]
    gain: float = 1.0


def pairing_for(request: Request, solver: Solver, fields: Array, is_plain: bool) -> Pairing:
    """A history `is_plain` if it evolves under the chain that prepared it, and nothing else."""
    asked, saved = request["paired"], request.saved_setting("paired", True)
    if asked is None:
        asked = request.saved_setting("paired", isinstance(solver, TensorSolver))
    # Amplifying a profile is only ever an offer, which saved work may have declined.
    if not flag("paired", asked) or not (saved or solver.is_pure):
        return Pairing("none")
    if solver.is_pure and not solver.sampled:
        return Pairing("none")
    strength, dynamics = solver.conserved.profile_strength(fields), solver.dynamics
    if not is_plain:
        is_random = solver.is_pure and not dynamics.start and not dynamics.cycle
        return Pairing("left_alone" if is_random else "none")
    if solver.is_pure:
        is_steep = solver.resolution.local_weights and strength > _STEEP
        return Pairing("cooled_late" if is_steep else "at_mean")
    if request.arguments.get("correlators"):  # theirs is no linear response to the profile
        return Pairing("none")
    tolerance = min(solver.resolution.tolerance / DEFAULT_TOLERANCE, 1)
    gain = _AMPLIFIED * math.sqrt(tolerance) / (strength or math.inf)
    return Pairing("mirrored", gain) if gain >= _LEAST_GAIN else Pairing("none")


def follows_population(request: Request, system: System) -> bool:
    """Spins whose terms count their excitations are atoms, and an experiment records that count."""
    letters = {letter for word in system.written_terms for letter in letters_of(word)}
    are_atoms = system.site.name == "spin-1/2" and bool(letters & {"n", "S+*S-"})
    return are_atoms and request.saved_choice("population") != "none"


def perturbation_for(solver: Solver) -> float:
    return _PERTURBATIONS[isinstance(solver, ExactSolver)]


def exact_gibbs_solver(system: System) -> Solver | None:
    """For local Gibbs states, if the chain is so short that `Exact` gives them soonest."""
    if system.sites * math.log(system.site.dimension) > math.log(_MOST_FOR_QUICK_TRACE + 0.5):
        return None
    solver = solver_for(Exact(), system.left_alone, Purpose.EQUILIBRIUM)
    assert isinstance(solver, ExactSolver)
    return solver if solver.flops(0, 1) <= _QUICK_TRACE else None


def is_worth_shortening(sites: int, left_out: int) -> bool:
    return left_out >= _LEAST_SAVING * sites


def is_default_cell(sites: int) -> bool:
    """Whether `correlations` puts B on each site of a unit cell of this size, unasked."""
    return sites <= _LARGEST_DEFAULT_CELL


def meets_halfway(solver: Solver, horizon: float, beta: Array, room: int) -> bool:
    """Whether both operators of a correlation evolve, where one of them is the same on all sites.

    Neither a signal nor the cold may feel an end, which is `room` sites from the origin.
    """
    system = solver.system
    is_cut = not solver.shows_its_error and not solver.holds_any_state
    needed = light_cone(system, horizon + np.abs(beta).max() / 2) + 2  # for the operators
    return (
        is_cut and system.is_uniform and system.energy.span <= 2 and horizon > 0 and needed <= room
    )


def takes_weak_step(solver: Solver, last_time: float) -> bool:
    """Whether a correlation of conserved densities in equilibrium gains by one."""
    is_cut = not solver.shows_its_error and not solver.holds_any_state
    is_late = last_time > WEAK_STEP_TIMES[0] * solver.stepped.settling_time
    return is_cut and is_late and solver.resolution.layout == "open"


def counts_closely(solver: Solver) -> bool:
    """Whether `counting` adds two small z. With no truncation or noise, wide ones limit it."""
    return isinstance(solver, TensorSolver) and solver.holds_any_state and not solver.sampled
