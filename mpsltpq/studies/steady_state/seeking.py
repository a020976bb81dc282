"""Evolution in rounds, between which the slow modes are moved to where they are heading.

A round evolves for a while, reads, evolves for as long again, and reads again. The first half lets
the last move settle, and the second shows the drift.
"""

from dataclasses import dataclass, field
from typing import Any, NamedTuple, Self

import numpy as np
from scipy.ndimage import uniform_filter1d

from ...arrays import Array, Arrays
from ...methods.interface import SolverState
from ...running.tasks import States
from ...uncertainty.constants import BOUND
from ...uncertainty.convergence_runs import ConvergenceRun
from ..equation_of_state import static_covariances
from ..shared.histories import History, mean_fields
from .slow_modes import SlowModes, still_to_come

# Each round is this much longer than the last, so that a slow drift cannot hide for long.
_GROWTH = 1.15
# What a value has done over this many last readings counts as transient too.
_RECENT = 5
# Once the transient is below this share, the search ends if these rounds did not gain this factor.
_NEARLY, _PATIENCE, _GAIN = 0.1, 3, 0.7
# In units of the size of each density or of its inverse: the faintest signal, the largest move of
# a field, and the least susceptibility.
_FAINTEST, _LONGEST_MOVE, _LEAST_RESPONSE = 1e-6, 0.4, 0.02
_SMOOTHING, _USUAL_STOPS = 7, 24
# Far from the steady state the drift is not linear, so a move is stretched no further than this.
_LONGEST_STRETCH = 20
# The mean current of each charge in the bulk, which jitters less than that on one site.
BULK = "bulk_current"


def round_times(first: float, step: float, max_time: float) -> Array:
    """The ends of the halves of all rounds. Each half is a whole number of steps."""
    halves: list[float] = []
    while len(halves) < _RECENT or sum(halves) < max_time:
        halves += [step * np.ceil(first * _GROWTH ** (len(halves) // 2) / step)] * 2
    return np.cumsum(halves)


class Assessment(NamedTuple):
    transient: dict[str, Array]  # about how far each reading still is from its steady value
    share: float  # the largest of those of the densities and currents, over their signal
    move: Array  # of the densities, over (charge, site)


@dataclass(eq=False)
class Seeking(History):
    """It starts from `fields`. Its `firsts` are the densities at the mean of those."""

    modes: SlowModes = field(kw_only=True)
    steadiness: float = field(kw_only=True)
    whole_steps = True

    @property
    def may_give_up(self) -> bool:
        return False

    @property
    def seconds(self) -> float:
        """It seldom needs all of its times."""
        return super().seconds * self.times[:_USUAL_STOPS][-1] / self.times[-1]

    def varied(self, convergence_run: ConvergenceRun) -> Self:
        """It finds a steady state of its own, which only sizes an error and may be rougher."""
        task = super().varied(convergence_run)
        task.steadiness = 2 * self.steadiness
        return task

    def compared(self, values: Arrays) -> Arrays:
        """The last readings alone, since each run ends after a time of its own."""
        stop = (
            last_stop(values["energy"][0]) or -1
        )  # a convergence run that broke down at once has NaN
        return {n: v if n in self.kept_constants else v[:, [stop]] for n, v in values.items()}

    def begin(self, start: SolverState) -> tuple[dict[str, Any], States]:
        level = start.cooled(mean_fields(self.fields))
        firsts = dict(zip(self.firsts, level.profiles[0], strict=True))
        return {"log_z": 0.0} | firsts, (start.cooled(self.fields),)

    def steered(self, stop: int, values: Arrays, states: States) -> States | None:
        if stop % 2 == 0:
            return states
        now = self.assessed(values, stop)
        if now.share <= self.steadiness:
            return None
        if now.share < _NEARLY and stop >= _RECENT + 2 * _PATIENCE:
            backs = range(1, _PATIENCE + 1)
            *recent, before = (self.assessed(values, stop - 2 * back).share for back in backs)
            if min([now.share, *recent]) > _GAIN * before:
                return None
        if self.solver.dynamics.start:  # a move could change what the chain remembers of it
            return states
        sizes = self.solver.conserved.sizes[:, None]
        if np.abs(now.move / sizes).max() < self.steadiness / 4 * self._scales(values, stop)[0]:
            return states
        return (states[0].cooled(self._fields_for(now.move, states[0])),)

    def assessed(self, values: Arrays, stop: int) -> Assessment:
        """After the round that ends at this stop."""
        conserved = self.solver.conserved
        densities, currents = self._profiles(values, stop)
        level = np.array([values[name] for name in self.firsts])
        diffusivities = self.modes.diffusivities(
            np.diff(densities[1::2], axis=0, prepend=level[None]),
            np.diff(currents[1::2], axis=0, prepend=0),
        )
        change = densities[-1] - densities[-2]
        remaining, slow = self.modes.remaining(change, self.interval(stop), diffusivities)
        if stop > 1 and self.modes.has_weak_link:
            slow = slow * self._shortfall(densities, slow, stop)
        carried = diffusivities[:, None] * np.abs(np.diff(remaining)).max(axis=1, keepdims=True)
        expected = dict(zip(conserved.names, np.abs(remaining), strict=True))
        expected |= dict(zip(conserved.current_names, carried, strict=True))
        # Trotter steps break a symmetry slightly, so what remembers its start drifts for ever.
        if stop >= _RECENT and not self.solver.dynamics.start:
            last = slice(stop + 1 - _RECENT, stop + 1)
            for name in conserved.names:
                unmodelled = still_to_come(values[name][last], self.times[last], self.times[-1])
                expected[name] = np.maximum(expected[name], unmodelled)
        transient = {}
        for name in self.names:
            recent = values[name][max(stop + 1 - _RECENT, 0) : stop + 1]
            drift = np.abs(recent - recent[-1]).max(axis=0)
            transient[name] = np.hypot(drift, BOUND * expected.get(name, 0))
        recent = currents[-_RECENT:, :, self.modes.bulk].mean(axis=-1)
        transient[BULK] = np.hypot(np.abs(recent - recent[-1]).max(axis=0), BOUND * carried[:, 0])
        # On single sites, truncation keeps a current jittering however long it runs.
        smooth = uniform_filter1d(currents[-_RECENT:], _SMOOTHING)
        flows = np.hypot(np.abs(smooth - smooth[-1]).max(axis=0), BOUND * carried)
        sizes = (
            np.array([[transient[name] for name in conserved.names], flows])
            / conserved.sizes[:, None]
        )
        share = np.max(sizes.max(axis=(1, 2)) / self._scales(values, stop))
        return Assessment(transient, share if stop >= _RECENT else np.inf, slow)

    def _shortfall(self, densities: Array, move: Array, stop: int) -> float:
        """The factor by which a move is too short, from how the last one slowed the drift."""
        before, earlier, middle, now = np.tensordot(densities[-4:], move, 2)
        drifts = (earlier - before) / self.interval(stop - 2), (now - middle) / self.interval(stop)
        if not (slowing := (drifts[0] - drifts[1]) * np.sum(move**2)) > 0:
            return 1.0
        return float(np.clip(drifts[1] * (now - earlier) / slowing, 1, _LONGEST_STRETCH))

    def _profiles(self, values: Arrays, stop: int) -> Array:
        """Over (density or current, stop, charge, site)."""
        conserved = self.solver.conserved
        kinds = conserved.names, conserved.current_names
        return np.array(
            [np.stack([values[n][: stop + 1] for n in names], axis=1) for names in kinds]
        )

    def _scales(self, values: Arrays, stop: int) -> tuple[float, float]:
        """The signals of all densities and of all currents, in units of the densities' sizes."""
        sizes, level = self.solver.conserved.sizes[:, None], [values[name] for name in self.firsts]
        densities, currents = self._profiles(values, stop)[:, -1]
        departure = max(np.abs((densities - level) / sizes).max(), _FAINTEST)
        # Between equal baths nothing flows, and what such a departure could drive is the scale.
        least = departure * self.modes.usual_diffusivity / (3 * densities.shape[1])
        return departure, max(np.abs(currents / sizes * self.modes.between_baths).max(), least)

    def _fields_for(self, move: Array, state: SolverState) -> Array:
        sizes = self.solver.conserved.sizes
        chi = uniform_filter1d(static_covariances(state)[0], _SMOOTHING).transpose(2, 0, 1)
        levels, axes = np.linalg.eigh((chi + chi.swapaxes(1, 2)) / 2 / np.outer(sizes, sizes))
        along = np.einsum("nab,an->nb", axes, move / sizes[:, None]) / levels.clip(_LEAST_RESPONSE)
        fields = -np.einsum("nab,nb->an", axes, along)
        return fields / max(1, np.abs(fields).max() / _LONGEST_MOVE) / sizes[:, None]


def last_stop(energies: Array) -> int | None:
    """The end of the last whole round, or None if there was none."""
    count = int(np.isfinite(energies[:, 0]).sum()) // 2 * 2
    return count - 1 if count else None
