"""The profile whose local Gibbs state has given energies: the paper's matching condition."""

from typing import NamedTuple

import numpy as np

from ..arrays import Array
from ..errors import InputError
from ..model.conserved import Conserved
from .equilibrium import Equilibrium, LocalGibbs

# The response is a full matrix over the sites.
_MOST_SITES = 5000
# Sites this far apart are nudged together, and each response is put down to the nearest one.
_SPACING = 9
# In units of the size of h(n), or of its inverse.
_NUDGE, _LONGEST_STEP, _ACCURACY = 0.01, 0.5, 2e-5
_MOST_STEPS, _MOST_STALLS = 30, 3


class Match(NamedTuple):
    beta: Array
    log_z: float
    inverse_response: Array  # dβ(n)/de(m)


def require_matchable(conserved: Conserved) -> None:
    energy = conserved.energy
    conserved.require_energy_alone("Exact matching")
    if energy.sites > _MOST_SITES:
        raise InputError(
            f"Exact matching is for up to {_MOST_SITES:,} sites, not {energy.sites:,}."
        )


class Matcher:
    """Newton's method on e(β) = e. Each search starts where the last one ended."""

    def __init__(self, conserved: Conserved, beta: Array, allowed_error: float) -> None:
        energy = conserved.energy
        require_matchable(conserved)
        self._energy, self.gibbs = energy, LocalGibbs(conserved, beta, allowed_error)
        # Where h(n) is a constant, as at the end of a chain with no field, β(n) has no meaning.
        self.active = energy.site_sizes > 1e-12 * energy.size
        self._beta, self._values = beta, self.gibbs.at_first
        self._inverse = self._inverse_response(beta, self._values)

    def match(self, energies: Array) -> Match | None:
        """None if no local Gibbs state was found that has these energies."""
        beta, values, inverse = self._beta, self._values, self._inverse
        size, last_miss, stalls = self._energy.size, np.inf, 0
        for _ in range(_MOST_STEPS):
            missing = (energies - values.energy) * self.active
            miss = np.abs(missing).max()
            if miss < _ACCURACY * size:
                self._beta, self._values, self._inverse = beta, values, inverse
                # One more step, with log Z to second order, costs nothing.
                step = inverse @ missing
                return Match(
                    beta + step, values.log_z - step @ (values.energy + missing / 2), inverse
                )
            stalls = stalls + 1 if miss > 0.9 * last_miss else 0
            if stalls == _MOST_STALLS:
                break
            if miss > 0.3 * last_miss:
                inverse = self._inverse_response(beta, values)
            step, last_miss = inverse @ missing, miss
            beta = beta + step * min(1, _LONGEST_STEP / size / np.abs(step).max())
            values = self.gibbs.at(beta)
        return None

    def _inverse_response(self, beta: Array, values: Equilibrium) -> Array:
        sites, nudge = len(beta), _NUDGE / self._energy.size
        blocks = np.array_split(np.arange(sites), max(1, sites // _SPACING))
        response = np.zeros((sites, sites))
        for place in range(len(blocks[0])):
            nudged = np.array([block[place] for block in blocks if place < len(block)])
            distance = np.abs(np.arange(sites)[:, None] - nudged)
            if self._energy.cyclic:
                distance = np.minimum(distance, sites - distance)
            moved = self.gibbs.at(beta + nudge * np.isin(np.arange(sites), nudged))
            response[np.arange(sites), nudged[distance.argmin(axis=1)]] = (
                moved.energy - values.energy
            )
        response *= np.outer(self.active, self.active) / nudge
        return np.linalg.pinv((response + response.T) / 2, rcond=1e-9, hermitian=True)
