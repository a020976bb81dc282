"""The total currents of an infinite chain, in the form that swings least.

A term may be counted at any of its sites. Moving it changes J by a time derivative, i[H, P], which
leaves every transport coefficient as it is. The smallest of these currents wastes least of a bond.
"""

from collections import defaultdict
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ...arrays import Array
from ...model.energy import EnergyOperators, unwrapped
from ...model.local import LocalOperator, i_commutator, local_sum
from ...model.system import System
from .operator_basis import as_coefficients

_ROUNDING = 1e-9


class TotalCurrent(NamedTuple):
    parts: list[LocalOperator]  # those that start within one period
    size: float  # the root of ⟨J²⟩ per site, at infinite temperature
    is_moved: bool  # whether it differs from the sum of the local currents


def smallest_currents(ring: System, period: int) -> list[TotalCurrent]:
    """Of the energy, and of each charge."""
    conserved, energy = ring.conserved, ring.energy
    movable = [part.scaled(1 / energy.size) for part in energy.weighted(np.ones(ring.sites))]
    movable += [q.scaled(1 / own.size) for own in conserved.charges.values() for q in own.densities]
    movable = movable if conserved.has_energy else []  # in a circuit, no move is a commutator
    rates = [_rate(energy, part, period) for part in movable if part.start < period]
    totals = [
        [part for part in conserved.total_current(index) if part.start < period]
        for index in range(len(conserved.names))
    ]
    vectors = _as_vectors([*rates, *totals], period, energy.dimension)
    moves, found = vectors[: len(rates)].T, []
    moves[np.abs(moves) < _ROUNDING * energy.size] = 0
    for total, vector in zip(totals, vectors[len(rates) :], strict=True):
        shares = np.linalg.lstsq(moves, vector, rcond=_ROUNDING)[0]
        needed = np.flatnonzero(np.abs(shares) * energy.size > _ROUNDING * np.linalg.norm(vector))
        parts = total + [part.scaled(-shares[i]) for i in needed for part in rates[i]]
        by_start = ([part for part in parts if part.start == n] for n in range(period))
        size = float(np.linalg.norm(vector - moves @ shares))
        # A current that is wholly a time derivative carries nothing anywhere.
        carries = size > _ROUNDING * np.linalg.norm(vector)
        sums = [local_sum(own, energy.dimension) for own in by_start if own and carries]
        found.append(TotalCurrent(sums, carries * size / period**0.5, bool(needed.size)))
    return found


def _rate(energy: EnergyOperators, part: LocalOperator, period: int) -> list[LocalOperator]:
    """The parts of i[H, part], each moved to start within one period."""
    near = (unwrapped(energy.densities, n) for n in range(part.start - energy.span + 1, part.stop))
    found = (i_commutator(h, part, energy.dimension) for h in near if h.stop > part.start)
    return [each.moved(each.start % period - each.start) for each in found]


def _as_vectors(sums: Sequence[Sequence[LocalOperator]], period: int, dimension: int) -> Array:
    """Over (sum, string of site operators). Strings that lie whole periods apart count as one."""
    strings: dict[tuple[int, bytes], Array] = defaultdict(lambda: np.zeros(len(sums)))
    for row, parts in enumerate(sums):
        for part in parts:
            own = as_coefficients(part.matrix, dimension) / dimension ** (part.span / 2)
            own = own.reshape([dimension**2] * part.span)
            for string in np.argwhere(np.abs(own) > _ROUNDING**1.5 * np.abs(own).max()):
                if len(acting := np.flatnonzero(string)):
                    first, last = acting[0], acting[-1]
                    key = (part.start + first) % period, string[first : last + 1].tobytes()
                    strings[key][row] += own[tuple(string)]
    return np.array([*strings.values()]).reshape(-1, len(sums)).T
