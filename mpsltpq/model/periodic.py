"""The infinite chain that goes on with the couplings of a finite one."""

import math
from typing import NamedTuple

import numpy as np

from ..errors import InputError
from .system import System


class Repeating(NamedTuple):
    """A short ring that repeats as a chain does. It begins with a whole rung."""

    ring: System  # with its charges in the order of their names
    legs: int  # more than 1 if it is a ladder
    first: int  # the site of the chain that its site 0 stands for


def repeating_ring(system: System, beside: System | None = None) -> Repeating:
    """It has room for the period and the terms of another system `beside` this one."""
    if system.pairs:
        raise InputError(
            "This study works on the infinite chain, for which it takes no long-range terms. Give "
            "them a range of 2, or use green_kubo, correlations or equation_of_state on a long "
            "open chain."
        )
    period = period_of(system)
    legs, first = _rungs(system, period)
    reach = system.cycle.depth or 1 if system.cycle else system.energy.reach
    sites = math.lcm(period, 4 * reach)
    if beside:
        sites = math.lcm(period, period_of(beside), 4 * max(reach, beside.energy.reach))
    return Repeating(as_ring(system, sites, first), legs, first)


def as_ring(system: System, sites: int, first: int) -> System:
    places = (first + np.arange(sites)) % period_of(system)
    return system.of_sites(places, True, sorted(system.conserved.charges))


def period_of(system: System) -> int:
    """Every coupling must show it at least twice."""
    shortest = min((len(c) for _, c in system.varying_couplings), default=system.sites)
    if period := next(filter(system.repeats_after, range(1, shortest // 2 + 1)), 0):
        return period
    varying = dict(system.varying_couplings) or ["gates"]
    raise InputError(
        f"The couplings of {', '.join(map(repr, varying))} do not repeat, so they define no "
        "infinite chain. Give at least two whole periods of them. For a disordered or graded "
        "chain, use steady_state or equation_of_state."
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
