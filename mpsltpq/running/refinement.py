"""The settings to try first and next, on the way to an accuracy."""

import math
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any, NamedTuple, cast

import numpy as np

from ..arrays import Array, Result
from ..errors import InputError
from ..methods.ensemble.infinite import InfiniteSolver
from ..methods.mps.solver import MPSSolver
from ..methods.settings import MPS, Dense, Ensemble, Exact, Method, TensorMethod
from ..model.conserved import Conserved
from ..model.energy import EnergyOperators
from ..model.system import light_cone
from .plan import Plan
from .resolve.solvers import layout_for, least_bond
from .sampling import MOST_SAMPLES
from .tasks import Task

# The second has room for what `Ensemble` protects on all but the widest cells.
_PILOT_BOND, _ROOMY_BOND = 24, 128
# The share of the accuracy that each part may keep. A shorter step is cheap, so Trotter error gets
# little, and a change of the step aims lower still.
_PARTS = {"trotter": 0.5, "truncation": 0.8, "couplings": 0.5, "ring": 0.7, "other": 0.5}
_AIM, _SAMPLING_MARGIN, _LEAST_CUTOFF = 0.3, 1.25, 1e-20
# The range of the factor on the step, and of that on the samples, from one run to the next.
_CUTS, _GROWTHS = (0.25, 0.85), (1.5, 16)
# A truncation error of this many times the accuracy is more than one small leap of the bond away.
_FAR = 2.5
# Dense vectors of up to this length take over from a bond above this one.
_LONGEST_VECTOR, _LARGEST_CHEAP_BOND = 2**22, 256
# Up to here twice the bond costs less than four times as much.
_LARGEST_BOND_TO_DOUBLE = 32
# The doublings of the bond that cooling takes: at least these, and so many per unit of β × size.
_LEAST_DOUBLINGS, _DOUBLINGS_TO_COOL = 0.8, 0.25
# The sites that a density spreads while the bond doubles. It spreads further in a cold chain.
_SITES_PER_DOUBLING, _GAIN_WHEN_COLD = 1.15, 0.25
# Seconds of `work`. A search among bonds takes as long as the first, with compiled code to load.
_QUICK, _PATIENCE_ONCE_CROSSED = 3.0, 10
# A round that may fail is followed by one of about this many times its work.
_WORTH_OF_SURE = 4
# No measurement was colder.
_COLDEST = 2.5


class Stuck(Exception):
    """No setting would help. The message says why."""


class Refined(NamedTuple):
    method: Method
    samples: int


class Choices(NamedTuple):
    """Each of the `pilots` is refined in turn. One that is `sure` needs no refining."""

    pilots: list[Plan]
    sure: Plan | None = None


def pilot_of(given: Method, plan_with: Callable[[Method], Plan]) -> Plan:
    plan = plan_with(given)
    if not isinstance(given, TensorMethod):
        return plan
    plan = plan_with(_pilot(given, plan))
    return plan_with(_with_suited_start(plan)) if is_start_open(given) else plan


def open_choices(plan_with: Callable[[Method], Plan]) -> Choices:
    """For a call that names no method. What none of them can run is refused as `Ensemble` does."""
    refusals: dict[type, InputError] = {}

    def tried(method: Method) -> Plan | None:
        try:
            return plan_with(method)
        except InputError as error:
            refusals[type(method)] = error
            return None

    exact = tried(Exact())
    if exact and exact.work <= _QUICK * (_PATIENCE_ONCE_CROSSED if _has_crossed(exact) else 1):
        return Choices([exact])
    states = tried(MPS(max_bond=_PILOT_BOND))
    like = states or tried(Ensemble(max_bond=_ROOMY_BOND)) or exact
    if like is None:
        raise refusals[Ensemble]
    operator = tried(_pilot(Ensemble(max_bond=2**30), like))
    vectors = tried(Dense()) if _fits_vector(_energy(like)) else None
    is_own_state = vectors is not None and not vectors.sampling.solver.sampled
    sure = min(filter(None, [exact, vectors if is_own_state else None]), key=_work, default=None)

    if states and not states.sampling.solver.sampled:  # a pure state has the root of the bond
        pilots = [states, operator]
    elif operator:  # it has no noise, but in the cold it needs far larger bonds than pure states
        coldness = np.abs(like.tasks[""].betas).max() * _energy(like).size
        pilots = [operator, (vectors or states) if coldness > _COLDEST else None]
    else:
        pilots = [vectors or states or exact]
    first, *later = filter(None, pilots)
    return (
        Choices([sure], None) if sure and is_surer(sure, first) else Choices([first, *later], sure)
    )


def _work(plan: Plan) -> float:
    return plan.work


def is_surer(sure: Plan, doubtful: Plan) -> bool:
    """Whether to run the first, in place of one that may have to be followed by more."""
    return sure.work <= max(_QUICK, _WORTH_OF_SURE * doubtful.work)


def _has_crossed(plan: Plan) -> bool:
    """Signals that have run the chain's length entangle all of it, and then no bond is enough."""
    system = plan.sampling.solver.system
    return (
        bool(system.conserved.names) and light_cone(system, plan.tasks[""].duration) > system.sites
    )


def is_start_open(given: Method | None) -> bool:
    return isinstance(given, MPS) and given.initial_bond is None


def _with_suited_start(plan: Plan) -> Method:
    solver, task = cast(MPSSolver, plan.sampling.solver), plan.tasks[""]
    return replace(solver.method, initial_bond=suited_start(solver, task))


def suited_start(solver: MPSSolver, task: Task) -> int:
    """The `initial_bond` that leaves the least error in this task."""
    max_bond = solver.method.max_bond
    if solver.dynamics.start:
        return solver.initial_bond
    if not solver.holds_any_state:
        return suited_initial_bond(solver.conserved, max_bond, task.betas, task.duration)
    # Nothing is truncated. A ring's start has a closing bond too, so a root holds as much.
    useful = max(solver.layout.bond_dimensions(max_bond))
    return max(solver.initial_bond, math.isqrt(useful) if solver.energy.cyclic else useful)


def suited_initial_bond(conserved: Conserved, max_bond: int, betas: Array, time: float) -> int:
    """The largest start that is still trusted after cooling to these β, and so much real time.

    Noise falls in proportion to `initial_bond`, and stays far above the truncation error for as
    long as a state is trusted. With local weights the chain's length does not bear on it.
    `validation/weights.py` measures both facts.
    """
    colds = np.minimum(np.abs(betas) * conserved.energy.size, _COLDEST)
    hottest, coldest = colds.min(), colds.max()
    doublings = _LEAST_DOUBLINGS + _DOUBLINGS_TO_COOL * coldest
    doublings += conserved.speed * time / (_SITES_PER_DOUBLING + _GAIN_WHEN_COLD * hottest**2)
    return min(max_bond, max(2, int(max_bond * 0.5**doublings)))


def _pilot(method: TensorMethod, plan: Plan) -> TensorMethod:
    energy = _energy(plan)
    least = getattr(method, "initial_bond", 1)
    if isinstance(method, Ensemble):
        least = least_bond(energy)
    bond = min(method.max_bond, max(_PILOT_BOND, least or 1))
    return replace(method, max_bond=_exact_bond(method, plan, 3 * bond) or bond)


def refined(
    plan: Plan,
    result: Result,
    shares: Mapping[str, float],
    accuracy: float,
    may_change_method: bool,
    may_change_start: bool,
) -> Refined:
    """`shares` holds the uncertainty over the signal, as its "total" and for each part."""
    solver, samples = plan.sampling.solver, plan.sampling.samples
    method, total = solver.method, shares["total"]
    noise = math.hypot(*(shares.get(part, 0) for part in ("sampling", "window", "jumps")))
    # Each part in units of the accuracy. A convergence run that broke down calls for better
    # settings.
    sizes = {part: float(np.nan_to_num(shares.get(part, 0), nan=1)) / accuracy for part in _PARTS}
    # Beside much larger noise a systematic error can wait, and its own estimate is noisy too.
    wanted = {
        part for part, size in sizes.items() if size > max(_PARTS[part], noise / accuracy / 4)
    }
    if not result["truncation_error"].max() <= solver.resolution.error_limit:
        wanted.add(max(("truncation", "ring"), key=sizes.__getitem__))
    elif not wanted and (not noise or total <= accuracy):  # together they are too large
        wanted.add(max(sizes, key=sizes.__getitem__))

    changes: dict[str, Any] = {}
    has_difference = "amplification" in result.attrs or "field_step" in result.attrs
    by_tolerance = wanted & ({"couplings", "other"} if has_difference else {"couplings"})
    if by_tolerance and isinstance(method, TensorMethod):
        factor = min(_AIM / max(sizes[part] for part in by_tolerance), 0.5)
        changes["tolerance"] = _rounded(factor * solver.resolution.tolerance)
    elif sizes["other"] > max(0.9, noise / accuracy, sizes["trotter"], sizes["truncation"]):
        raise Stuck("That is the limit of the study's own approximations.")
    if wanted & {"truncation", "ring"} and isinstance(method, TensorMethod):
        energy, wraps = _energy(plan), "ring" in wanted
        by_cutoff = result.attrs.get("truncated_by") == "cutoff"
        bond = larger_bond(plan, sizes["truncation"])
        out_of_reach = bond > _LARGEST_CHEAP_BOND and sizes["truncation"] > _FAR
        # What a pure state discards on a loop is spread all round it, long before any signal is.
        wraps_by_bond = solver.is_pure and "truncation" in wanted and not _has_crossed(plan)
        if wraps and (exact := _exact_bond(method, plan, _LARGEST_CHEAP_BOND)):
            changes["max_bond"] = exact
        elif may_change_method and _fits_vector(energy) and (wraps or out_of_reach):
            return Refined(Dense(), samples)
        elif sizes["ring"] > max(1, 2 * sizes["truncation"]) and not wraps_by_bond:
            raise Stuck("A signal goes round the ring. Raise sites, or end earlier.")
        elif by_cutoff and solver.resolution.cutoff <= _LEAST_CUTOFF and not wraps:
            raise Stuck("That is the limit of rounding.")
        elif by_cutoff and not wraps:
            changes["cutoff"] = solver.resolution.cutoff / 1000
        else:
            changes["max_bond"] = bond
    if "trotter" in wanted and (dt := getattr(method, "dt", None)):
        cut = np.clip((_AIM / max(sizes["trotter"], _AIM)) ** (1 / solver.resolution.order), *_CUTS)
        changes["dt"] = _rounded(cut * _step_taken(plan, dt))
    if changes:
        return Refined(replace(method, **changes), samples)
    if shares.get("transient", 0) > accuracy / 2:
        raise Stuck("The state has not settled so far. Lower steadiness, or raise max_time.")
    if not solver.sampled or samples == MOST_SAMPLES or total <= accuracy:
        raise Stuck("No setting would lower it.")
    left_for_noise = max(1 - sum(size**2 for size in sizes.values()), 1 / 4)
    growth = np.clip(_SAMPLING_MARGIN * (noise / accuracy) ** 2 / left_for_noise, *_GROWTHS)
    if may_change_start and isinstance(method, MPS) and _gains_by_a_start(plan, method, growth):
        start = 2 * (method.initial_bond or 1)
        return Refined(replace(method, max_bond=2 * method.max_bond, initial_bond=start), samples)
    return Refined(method, min(math.ceil(samples * growth), MOST_SAMPLES))


def _gains_by_a_start(plan: Plan, method: MPS, growth: float) -> bool:
    """Twice the start, with twice the bond, is as quiet as four times the samples."""
    is_exact = _exact_bond(method, plan, method.max_bond)
    return growth >= 4 and method.max_bond <= _LARGEST_BOND_TO_DOUBLE and not is_exact


def _rounded(setting: float) -> float:
    return float(f"{setting:.3g}")


def larger_bond(plan: Plan, excess: float = math.inf) -> int:
    """No law gives the error at another bond, so the cost is made to grow in even leaps.

    After a whole leap, this run is the next one's run at half the bond.
    """
    method, own = cast(TensorMethod, plan.sampling.solver.method), plan.sampling.solver.resolution
    free = max(own.max_bond - own.reserved, own.max_bond // 2)
    bond = own.max_bond + math.ceil(free * (1 if excess > _FAR else 0.5))
    return _exact_bond(method, plan, math.ceil(1.5 * bond)) or bond


def _exact_bond(method: TensorMethod, plan: Plan, most: int) -> int | None:
    """The least bond that holds any state of the chain, if it is no more than `most`."""
    if isinstance(plan.sampling.solver, InfiniteSolver):
        return None
    layout = layout_for(_energy(plan), 2 if isinstance(method, Ensemble) else 1, most)
    return max(layout.bond_dimensions(most)) if layout.is_exact(most) else None


def _fits_vector(energy: EnergyOperators) -> bool:
    return energy.dimension**energy.sites <= _LONGEST_VECTOR


def _step_taken(plan: Plan, dt: float) -> float:
    """No step is longer than the way from one measurement to the next."""
    task = plan.tasks[""]
    longest = max(task.interval(stop) for stop in range(task.stops))
    return min(dt, max(longest, dt / 2)) if longest else dt


def _energy(plan: Plan) -> EnergyOperators:
    """Of the user's length, and with the cells that a quench, a drive or a bath needs."""
    own = plan.sampling.system.energy
    return plan.sampling.solver.energy if plan.sampling.solver.energy.span > own.span else own
