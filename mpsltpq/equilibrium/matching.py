"""The fields whose local Gibbs state has given densities: the paper's matching condition."""

from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..arrays import Array
from ..errors import InputError, warn_inaccurate
from ..methods.interface import SolverState
from ..model.conserved import Conserved
from ..model.system import System
from ..running.progress import progress_bar
from ..uncertainty.estimate import Estimate, combine
from .gibbs import LocalGibbs, target_for

# The response is a full matrix over the densities.
_MOST_DENSITIES = 5000
# Sites this far apart are shifted together, and each response is put down to the nearest one.
_SPACING = 9
# In units of the size of each density, or of its inverse.
_DIFFERENCE_STEP, _LONGEST_STEP = 0.01, 0.5
_SHARE_OF_TARGET = 0.1
_MOST_STEPS, _MOST_STALLS = 30, 3


class Match(NamedTuple):
    """Fields and densities are over (charge, site)."""

    fields: Array
    log_z: float
    inverse_response: Array  # the derivative of the flattened fields by the flattened densities

    def shift(self, change: Array) -> Array:
        """How the fields follow a small change in the densities."""
        return (self.inverse_response @ change.ravel()).reshape(change.shape)


def require_matchable(conserved: Conserved) -> None:
    if conserved.site_sizes.size > _MOST_DENSITIES:
        raise InputError(
            f"Exact matching is for up to {_MOST_DENSITIES // len(conserved.names):,} sites with "
            f"these charges, not {conserved.energy.sites:,}."
        )


class Matcher:
    """Newton's method on c(λ) = c. Each search starts where the last one ended."""

    def __init__(self, system: System, fields: Array, allowed_error: float, signal: float) -> None:
        """`signal` is how far the densities are from equilibrium, as an energy, or 0."""
        require_matchable(conserved := system.conserved)
        target = target_for(conserved, allowed_error, signal or np.inf)
        self.gibbs, self.active = LocalGibbs(system, fields, target), conserved.active
        self.accuracy = _SHARE_OF_TARGET * target / conserved.energy.size
        self._cyclic, self._sizes = conserved.energy.cyclic, conserved.sizes[:, None]
        self._values = self.gibbs.first
        self._last = self._linearised(fields, self._values)

    def match(self, densities: Array) -> Match | None:
        """None if no local Gibbs state was found that has these densities."""
        trial, values, last_miss, stalls = self._last, self._values, np.inf, 0
        for _ in range(_MOST_STEPS):
            missing = (densities - values.profiles[0]) * self.active
            miss = np.abs(missing / self._sizes).max()
            if miss < self.accuracy:
                self._last, self._values = trial, values
                # One more step, with log Z to second order, costs nothing.
                step = trial.shift(missing)
                log_z = values.log_z - np.sum(step * (values.profiles[0] + missing / 2))
                return trial._replace(fields=trial.fields + step, log_z=log_z)
            stalls = stalls + 1 if miss > 0.9 * last_miss else 0
            if stalls == _MOST_STALLS:
                break
            if miss > 0.3 * last_miss:
                trial = self._linearised(trial.fields, values)
            step, last_miss = trial.shift(missing), miss
            step /= max(1, np.abs(step * self._sizes).max() / _LONGEST_STEP)
            trial = trial._replace(fields=trial.fields + step)
            values = self.gibbs.at(trial.fields)
        return None

    @cached_property
    def errors(self) -> dict[str, Array]:
        """An error of the Gibbs states acts on a match as the opposite one in its densities."""
        [own] = self.gibbs.estimates(lambda state: {"": state.profiles[0]}).values()
        return {part: -shift for part, shift in own.shifts.items()}

    def _linearised(self, fields: Array, values: SolverState) -> Match:
        charges, sites = fields.shape
        everywhere = np.arange(sites)
        blocks = np.array_split(everywhere, max(1, sites // _SPACING))
        response = np.zeros((charges, sites, charges, sites))  # in units of the sizes
        for charge, place in np.ndindex(charges, len(blocks[0])):
            shifted = np.array([block[place] for block in blocks if place < len(block)])
            distance = np.abs(everywhere[:, None] - shifted)
            if self._cyclic:
                distance = np.minimum(distance, sites - distance)
            moved = fields.copy()
            moved[charge, shifted] += _DIFFERENCE_STEP / self._sizes[charge]
            change = (
                (self.gibbs.at(moved).profiles[0] - values.profiles[0])
                / self._sizes
                / _DIFFERENCE_STEP
            )
            response[:, everywhere, charge, shifted[distance.argmin(axis=1)]] = change
        flat = response.reshape(fields.size, -1) * np.outer(self.active, self.active)
        inverse = np.linalg.pinv((flat + flat.T) / 2, rcond=1e-9, hermitian=True)
        scales = np.repeat(self._sizes, sites)
        return Match(fields, values.log_z, inverse / np.outer(scales, scales))


def matches(matcher: Matcher, densities: Array, progress: bool | None) -> list[Match | None]:
    """One match for each time, along the first axis."""
    found = []
    with progress_bar("matching", len(densities), progress) as advance:
        for profile in densities:
            found.append(matcher.match(profile))
            advance(1)
    if failures := sum(match is None for match in found):
        warn_inaccurate(
            f"At {failures} of {len(found)} times no local Gibbs state has the measured densities, "
            "so those values are NaN. They may be too noisy: raise samples."
        )
    return found


def matched_fields(found: Sequence[Match | None], densities: Estimate, active: Array) -> Estimate:
    """Over (time, charge, site). Replicas follow the linear response. NaN marks no match."""

    def fields(match: Match | None, change: Array) -> Array:
        if match is None:
            return np.full(change.shape, np.nan)
        return np.where(active, match.fields + match.shift(change), np.nan)

    return combine(lambda c: np.array(list(map(fields, found, c - densities.value))), densities)


def temperature_of(beta: Estimate) -> Estimate:
    """Its errors are those of β to first order, so that they stay finite where β is near 0."""
    with np.errstate(divide="ignore", invalid="ignore"):
        linear = combine(lambda own: 1 / beta.value - (own - beta.value) / beta.value**2, beta)
        return linear._replace(value=1 / beta.value)
