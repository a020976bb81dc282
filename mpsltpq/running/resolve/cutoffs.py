"""The weight that a bond may drop while it has room."""

import numpy as np

from ...arrays import Array
from ...checks import increasing_times
from ...methods.settings import DEFAULT_TOLERANCE, MPS, TensorMethod
from ...methods.time_step import step_for_system, time_step
from ...model.energy import EnergyOperators
from ...model.system import System
from ..request import Request

# The first errs about as much as the default step does. It suits a profile of this strength. A bond
# below the last number is soon full, and then a cutoff saves nothing.
_LOOSE_CUTOFFS, _STRONG, _LEAST_TO_LOOSEN = (1e-8, 1e-9), 0.15, 40
# It takes the error that a cutoff makes to a thirtieth, which is well below that of the steps.
_UNMEASURED = 1e-3


def loosest_cutoff(method: MPS, system: System, fields: Array, times: Array) -> float:
    """Its error is far below the noise of a profile's relaxation.

    Both the noise of paired samples and the signal go as the profile's strength, and the error as
    the root of the cutoff. What each step drops adds up, so short steps need a tighter one.
    """
    conserved, tolerance = system.conserved, method.tolerance or DEFAULT_TOLERANCE
    if system.cycle or system.energy.is_long_range or method.max_bond < _LEAST_TO_LOOSEN:
        return MPS.default_cutoff
    coldness = np.abs(fields * conserved.sizes[:, None]).sum(0).min()
    response = conserved.profile_strength(fields) * np.exp(-coldness)
    longest, _ = step_for_system(system, method.dt, method.order, tolerance)
    slack = response / _STRONG * min(tolerance / DEFAULT_TOLERANCE, 1)
    slack *= np.diff(np.union1d(times, [0])).min(initial=longest) / time_step(system.energy)
    allowed = [cutoff for cutoff in _LOOSE_CUTOFFS if cutoff <= _LOOSE_CUTOFFS[0] * slack**2]
    return max(allowed, default=MPS.default_cutoff)


def exact_bond_cutoff(
    method: TensorMethod, stepped: EnergyOperators, dt: float, request: Request
) -> float:
    """For a bond that holds any state, where no convergence run measures what is dropped.

    It falls with the step too, whether `dt` shortens that or closely spaced times do.
    """
    own = method.default_cutoff if method.cutoff is None else method.cutoff
    # A pure state keeps a loose one, which is then measured. Single precision resolves no less.
    if isinstance(method, MPS) and (own > method.default_cutoff or method.precision == "single"):
        return own
    times, usual = request.arguments.get("times"), time_step(stepped)
    gaps = np.zeros(0) if times is None else np.diff(increasing_times(times))
    step = min(dt, usual, np.median(gaps) if gaps.size else dt)
    return min(own, method.default_cutoff * _UNMEASURED * float(step / usual) ** 2)
