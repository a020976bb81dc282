"""The infinite chain that goes on with the couplings of a finite one."""

import math
from collections.abc import Mapping

import numpy as np

from ..arrays import Array
from ..errors import InputError
from .system import System
from .terms import as_written

_ROUNDING = 1e-12


def repeating_ring(system: System) -> tuple[System, int]:
    """A short ring that repeats as the chain does, and its number of legs if it is a ladder.

    It begins with a whole rung, and has its charges in the order of their names.
    """
    period = _period(system)
    legs, first = _rungs(system, period)
    places = (first + np.arange(math.lcm(period, 4 * system.energy.reach))) % period

    def repeated(terms: Mapping[str, complex | Array]) -> dict[str, Array]:
        return {word: np.resize(coupling, period)[places] for word, coupling in terms.items()}

    charges = {name: repeated(terms) for name, terms in sorted(system.written_charges.items())}
    return System(len(places), repeated(as_written(system.terms)), True, system.site, charges), legs


def _period(system: System) -> int:
    """Every coupling must show it at least twice."""
    everything = [as_written(system.terms), *system.written_charges.values()]
    varying = {w: c for terms in everything for w, c in terms.items() if isinstance(c, np.ndarray)}
    couplings = [c for terms in everything for c in terms.values() if isinstance(c, np.ndarray)]
    for period in range(1, min(map(len, couplings), default=2) // 2 + 1):
        gaps = (np.abs(c[period:] - c[:-period]).max() / np.abs(c).max() for c in couplings)
        if all(gap <= _ROUNDING for gap in gaps) and not system.cyclic * system.sites % period:
            return period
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
