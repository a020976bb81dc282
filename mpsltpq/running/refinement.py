"""The settings to try first and next, on the way to an accuracy."""

import math
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import replace
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from ..errors import InputError
from ..methods.dense.settings import Dense
from ..methods.ensemble.settings import Ensemble
from ..methods.ensemble.solver import least_bond
from ..methods.mps.settings import MPS
from ..methods.protocol import Method
from ..methods.tebd import TrainMethod, layout_for
from ..model.energy import EnergyOperators
from .options import MOST_SAMPLES, checked_method
from .plan import Plan

if TYPE_CHECKING:
    import xarray as xr

_PILOT_BOND = 24
# The shares of the accuracy that each part may keep, and that a change aims for. A shorter step
# is cheap, so Trotter error gets little.
_ALLOWED = {"trotter": 0.5, "truncation": 0.8}
_TROTTER_AIM, _SAMPLING_MARGIN = 0.3, 1.25
_SHORTEST_CUT, _MOST_GROWTH = 0.25, 16
# Dense vectors of up to this length take over from a bond above this one.
_LONGEST_VECTOR, _LARGEST_CHEAP_BOND = 2**22, 256


class Stuck(Exception):
    """No setting would help. The message says why."""


class Refined(NamedTuple):
    method: Method
    samples: int


def first_method(plan_with: Callable[[Method], Plan], given: Method | None) -> Plan:
    """A cheap pilot. Without a method it is `Ensemble`, which has no noise, where that serves."""
    if given is not None:
        plan = plan_with(checked_method(given))
        return plan_with(_pilot(given, plan)) if isinstance(given, TrainMethod) else plan
    plan = plan_with(MPS(max_bond=_PILOT_BOND))
    if plan.study == "cross_validate":  # it is there to check pure states
        return plan
    with suppress(InputError):
        return plan_with(_pilot(Ensemble(max_bond=2**30), plan))
    return plan_with(Dense()) if _fits_vector(plan.sampling.system.energy) else plan


def _pilot(method: TrainMethod, plan: Plan) -> TrainMethod:
    energy = plan.sampling.system.energy
    least = (
        least_bond(energy) if isinstance(method, Ensemble) else getattr(method, "initial_bond", 1)
    )
    bond = min(method.max_bond, max(_PILOT_BOND, least or 1))
    return replace(method, max_bond=_exact_bond(method, energy, 3 * bond) or bond)


def refined(
    plan: Plan,
    result: "xr.Dataset",
    shares: Mapping[str, float],
    accuracy: float,
    may_change_method: bool,
) -> Refined:
    """`shares` holds each part of the uncertainty over the signal."""
    solver, samples = plan.sampling.solver, plan.sampling.samples
    method, energy = solver.method, plan.sampling.system.energy
    share = {
        part: np.nan_to_num(shares.get(part, 0), nan=1) for part in (*_ALLOWED, "ring", "other")
    }
    noise = shares.get("sampling", 0)
    # The coarse run is truncated too, which shows as a Trotter error that no step would lower.
    share["trotter"] = max(share["trotter"] - share["truncation"] / 3, 0)
    # Beside much larger noise a systematic error can wait, and its own estimate is noisy too.
    excess = {part: share[part] / (allowed * accuracy) for part, allowed in _ALLOWED.items()}
    if noise > accuracy:
        excess = {part: e if share[part] > noise / 4 else 0 for part, e in excess.items()}
    else:  # so that something changes even if each part alone is small enough
        excess[max(excess, key=excess.__getitem__)] += shares["total"] > accuracy and not noise
    if not result["truncation_error"].max() <= solver.allowed_error:
        excess["truncation"] = max(excess["truncation"], 1.1)
    amplifies = "amplification" in result.attrs
    if not amplifies and share["other"] > max(
        0.9 * accuracy, share["trotter"], share["truncation"], noise
    ):
        raise Stuck("That is the limit of the study's own approximations.")

    changes: dict[str, Any] = {}
    wraps = share["ring"] > 0.7 * accuracy and share["ring"] > share["truncation"] / 3
    if isinstance(method, TrainMethod) and (wraps or excess["truncation"] > 1):
        bond = _larger_bond(method, energy, excess["truncation"])
        exact = _exact_bond(method, energy, _LARGEST_CHEAP_BOND)
        ends_in_vectors = (
            may_change_method and _fits_vector(energy) and plan.study != "cross_validate"
        )
        if wraps and exact:
            changes["max_bond"] = exact
        elif ends_in_vectors and (wraps or bond > _LARGEST_CHEAP_BOND):
            return Refined(Dense(), samples)
        elif wraps and share["ring"] > max(accuracy, 2 * share["truncation"]):
            raise Stuck("A signal goes round the ring. Raise sites, end earlier, or use Dense.")
        elif result.attrs.get("truncated_by") == "cutoff" and method.cutoff > 1e-20 and not wraps:
            changes["cutoff"] = method.cutoff / 1000
        else:
            changes["max_bond"] = bond
    if excess["trotter"] > 1 and (dt := getattr(method, "dt", None)):
        cut = max(
            _SHORTEST_CUT,
            (_TROTTER_AIM * accuracy / max(share["trotter"], 1e-300)) ** (1 / solver.order),
        )
        changes["dt"] = float(f"{min(cut, 0.85) * _step_taken(plan, dt):.3g}")
    if isinstance(method, TrainMethod) and amplifies and share["other"] > accuracy / 2:
        changes["tolerance"] = float(f"{method.tolerance * accuracy / share['other'] / 4:.3g}")
    if changes:
        return Refined(replace(method, **changes), samples)
    if not solver.sampled or samples == MOST_SAMPLES:
        raise Stuck("No setting would lower it.")
    left = max(accuracy**2 - sum(each**2 for each in share.values()), accuracy**2 / 4)
    growth = min(max(_SAMPLING_MARGIN * noise**2 / left, 1.5), _MOST_GROWTH)
    return Refined(method, min(math.ceil(samples * growth), MOST_SAMPLES))


def _larger_bond(method: TrainMethod, energy: EnergyOperators, excess: float) -> int:
    """No law gives the error at another bond, so the cost is made to grow in even leaps."""
    bond = math.ceil(method.max_bond * (2 if excess > 3 else 1.5))
    return _exact_bond(method, energy, math.ceil(1.5 * bond)) or bond


def _exact_bond(method: TrainMethod, energy: EnergyOperators, most: int) -> int | None:
    """The least bond that holds any state of the chain, if it is no more than `most`."""
    layout = layout_for(energy, 2 if isinstance(method, Ensemble) else 1, most)
    return max(layout.bond_dimensions(most)) if layout.is_exact(most) else None


def _fits_vector(energy: EnergyOperators) -> bool:
    return energy.dimension**energy.sites <= _LONGEST_VECTOR


def _step_taken(plan: Plan, dt: float) -> float:
    """No step is longer than the way from one measurement to the next."""
    task = next(iter(plan.tasks.values()))
    longest = max(task.interval(stop) for stop in range(task.stops))
    return min(dt, max(longest, dt / 2)) if longest else dt
