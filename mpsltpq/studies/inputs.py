"""Checks of the physical arguments that studies share."""

import numpy as np

from ..arrays import Array
from ..checks import flag, numbers, per_site, shown
from ..errors import InputError
from ..methods.base import Method, Solver
from ..methods.mps import MPS
from ..model.chain import Chain

MOST_TIMES = 1_000_000


def checked_method(method: object) -> Method:
    if method is None:
        return MPS()
    if not isinstance(method, Method):
        raise InputError(
            f"method must be MPS(), Dense() or Ensemble(), with its brackets, not {shown(method)}."
        )
    return method


def solver_for(chain: object, method: object) -> Solver:
    if not isinstance(chain, Chain):
        raise InputError(f"chain must be a Chain, not {shown(chain)}.")
    return checked_method(method)._solver(chain)


def checked_beta(solver: Solver, beta: object, name: str = "beta") -> Array:
    profile = per_site(name, beta, solver.chain.sites)
    solver.require_reachable(name, profile)
    return profile


def checked_times(solver: Solver, times: object) -> Array:
    values = np.atleast_1d(numbers("times", times))
    if not 0 < len(values) <= MOST_TIMES:
        raise InputError(f"times has {len(values):,} values. Give from 1 to {MOST_TIMES:,}.")
    if values[0] < 0:
        raise InputError(
            f"times starts at {values[0]:g}, before the state is prepared. Start at 0."
        )
    backward = np.flatnonzero(np.diff(values) <= 0)
    if backward.size:
        i = backward[0]
        raise InputError(
            f"times must increase, but {values[i]:g} is followed by {values[i + 1]:g} at "
            f"position {i + 1}. Sort them, and drop repeats."
        )
    solver.require_reachable("times", values)
    return values


def checked_pairing(solver: Solver, paired: object) -> bool:
    wanted = solver.paired_by_default if paired is None else flag("paired", paired)
    return wanted and solver.sampled
