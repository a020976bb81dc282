"""Checks of the physical arguments that studies share."""

from ..arrays import Array
from ..checks import flag, increasing_times, per_site, shown
from ..errors import InputError
from ..methods.base import Method, Solver
from ..methods.mps import MPS
from ..model.chain import Chain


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
    values = increasing_times(times)
    solver.require_reachable("times", values)
    return values


def checked_pairing(solver: Solver, paired: object) -> bool:
    wanted = solver.paired_by_default if paired is None else flag("paired", paired)
    return wanted and solver.sampled
