"""The infinite chain that goes on with the couplings of a finite one."""

import math

import numpy as np

from ..errors import InputError
from .system import System

_ROUNDING = 1e-12


def repeating_ring(system: System) -> tuple[System, int]:
    """A short ring that repeats as the chain does, and its number of legs if it is a ladder.

    It begins with a whole rung, and has its charges in the order of their names.
    """
    period = _period(system)
    legs, first = _rungs(system, period)
    places = (first + np.arange(math.lcm(period, 4 * system.energy.reach))) % period
    return system.of_sites(places, True, sorted(system.conserved.charges)), legs


def _period(system: System) -> int:
    """Every coupling must show it at least twice."""
    couplings = [coupling for _, coupling in system.varying_couplings]
    for period in range(1, min(map(len, couplings), default=2) // 2 + 1):
        gaps = (np.abs(c[period:] - c[:-period]).max() / np.abs(c).max() for c in couplings)
        if all(gap <= _ROUNDING for gap in gaps) and not system.cyclic * system.sites % period:
            return period
    varying = dict(system.varying_couplings)
    raise InputError(
        f"The couplings of {', '.join(map(repr, varying))} do not repeat, so they define no "
        "infinite chain. Give at least two whole periods of them. For a disordered or graded "
        "chain, use steady_state."
    )


def _rungs(system: System, period: int) -> tuple[int, int]:
    """The number of legs, and a site on which a rung begins.

    In a ladder the longest terms join two sites of a leg, and all others lie within a rung.
    """
    legs = system.energy.reach
    along = [term for term in system.terms if term.span > legs]
    across = [term for term in system.terms if 1 < term.span <= legs]
    if across and all(set(term.word.split()[1:-1]) == {"I"} for term in along):
        for first in range(legs):
            places = np.arange(math.lcm(period, legs))
            leaving = (
                np.resize(term.couplings, period)[places % period]
                * ((places - first) % legs + term.span > legs)
                for term in across
            )
            if not any(each.any() for each in leaving):
                return legs, first
    return 1, 0
