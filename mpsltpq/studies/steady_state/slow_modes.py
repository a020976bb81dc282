"""The slow modes between baths: how far they still have to go.

Each density obeys dc/dt = D ∇²c − g c about its steady profile, where g is the rate at which baths
take it up. That model only steers: a steady state is steady whatever the model says.
"""

import math
from dataclasses import dataclass

import numpy as np
from scipy.ndimage import maximum_filter1d, uniform_filter1d

from ...arrays import Array
from ...model.energy import sizes_of
from ...model.local import traceless
from ...model.protocols.dissipation import inflows
from ...model.system import System

# Sites are smoothed over this many, and those this near to a bath or an end show no diffusion.
_SMOOTHING, _LAYER = 4, 3
# The least diffusion constant that is believed, as a share of the one from the couplings alone.
_LEAST_SHARE = 0.02
# A weak link passes at most this many times the speed, times the square of its relative coupling.
_TRANSMISSION = 4
# Rates that keep to one exponential within this share are a mode, and no jitter of truncation.
_CLEAN = 0.02


@dataclass(frozen=True)
class SlowModes:
    """`uptake` is g over (charge, site), and `speed` is the most that a contact can carry."""

    uptake: Array
    cyclic: bool
    speed: float
    usual_diffusivity: float
    between_baths: Array  # the bonds that lie within no bath, or all if there are none
    bulk: Array  # those of them in the middle half
    weakness: Array  # over (charge, bond): 1/r² − 1, for a current r times the median in size

    @classmethod
    def of(cls, system: System) -> "SlowModes":
        energy, conserved = system.energy, system.conserved
        uptake = np.zeros(conserved.site_sizes.shape)
        for row, densities in zip(uptake, conserved.densities, strict=True):
            for own, parts in zip(
                densities, inflows(system.dynamics.jumps, densities, energy), strict=True
            ):
                for part in parts:
                    held = traceless(own.padded(part.start, part.stop, energy.dimension))
                    row[own.start] -= np.vdot(held, part.matrix).real / (
                        np.vdot(held, held).real or 1
                    )
        speed = conserved.speed or energy.size
        free = np.ones(system.sites, bool)
        for jump in system.dynamics.jumps:
            bonds = np.arange(jump.start + 2 - energy.span, jump.stop)
            free[bonds % system.sites if system.cyclic else bonds.clip(0)] = False
        free |= not free[1:].any()
        middle = np.abs(np.arange(system.sites) - system.sites / 2) <= system.sites / 4
        bulk = middle & free if (middle & free).any() else middle
        sizes = np.array([sizes_of(currents) for currents in conserved.currents])
        usual = [[np.median(own[own > 0]) if own.any() else 0] for own in sizes]
        # A density that is 0 on a site has no current there, and no mode to hold up.
        weakness = np.maximum(usual / np.where(sizes > 0, sizes, np.inf), 1) ** 2 - 1
        rates = uptake.clip(0), system.cyclic, speed, speed**2 / energy.size
        return cls(*rates, free, bulk, weakness)

    @property
    def has_weak_link(self) -> bool:
        """One that resists more than all the rest of the chain. An open end's bond is no link."""
        return bool(self.weakness[:, 1 - self.cyclic :].max() > self.weakness.shape[1])

    def diffusivities(self, densities: Array, currents: Array) -> Array:
        """From changes over (which, charge, site), in which a chain's own structure cancels."""
        gradients, flows = (
            uniform_filter1d(each, _SMOOTHING, mode="wrap")
            for each in (densities - np.roll(densities, 1, axis=-1), currents)
        )
        touched = self.uptake > 1e-9 * self.speed
        touched[:, [0, -1]] |= not self.cyclic
        bulk = ~maximum_filter1d(touched, 2 * _LAYER + 1, mode="wrap")
        squares, drops = (np.sum(x * flows * bulk, axis=(0, 2)) for x in (flows, -gradients))
        ballistic = self.speed * self.uptake.shape[1]
        found = np.divide(squares, drops, out=np.full(len(drops), ballistic), where=drops > 0)
        found = np.where(squares > 0, found, self.usual_diffusivity)
        return found.clip(_LEAST_SHARE * self.usual_diffusivity, ballistic)

    def remaining(
        self, change: Array, duration: float, diffusivities: Array
    ) -> tuple[Array, Array]:
        """What is still to come after this `change` in this time: in all, and in the slow modes.

        A weak link is a resistance in series. It is taken as high for the first, which sizes an
        error, and as low for the second, by which the state is moved and must not overshoot.
        """
        everything, slow = np.zeros((2, *change.shape))
        for row, diffusivity in enumerate(diffusivities):
            decays, modes = self._modes(row, diffusivity, self.usual_diffusivity, duration)
            everything[row] = modes @ (change[row] @ modes / np.expm1(decays))
            decays, modes = self._modes(row, diffusivity, _TRANSMISSION * self.speed, duration)
            slow[row] = modes @ (change[row] @ modes / np.expm1(decays) * (decays < math.log(2)))
        return everything, slow

    def _modes(
        self, row: int, diffusivity: float, link: float, duration: float
    ) -> tuple[Array, Array]:
        """The log of the factor by which each decays in this time, and their shapes."""
        uptake, unit = self.uptake[row], np.eye(self.uptake.shape[1])
        conductances = 1 / (1 / diffusivity + self.weakness[row] / link)
        conductances[0] *= self.cyclic
        steps, contacts = (
            unit - np.roll(unit, 1, axis=1).T,
            uptake * self.speed / (uptake + self.speed),
        )
        rates, modes = np.linalg.eigh(steps.T * conductances @ steps + np.diag(contacts))
        return np.clip(rates * duration, 1e-9, 50), modes


def still_to_come(readings: Array, times: Array, horizon: float) -> Array:
    """Where readings over (time, site) follow one exponential, what is left of it by `horizon`.

    This needs no model, and so sees a mode that is slow for a reason which the model lacks.
    """
    rates = np.diff(readings, axis=0) / np.diff(times)[:, None]
    middles = (times[1:] + times[:-1]) / 2
    logs = np.log(np.maximum(np.abs(rates), 1e-300))
    decays = -np.diff(logs, axis=0) / np.diff(middles)[:, None]
    is_smooth = np.ptp(decays, axis=0) * np.diff(middles).max() < _CLEAN
    is_smooth &= np.abs(np.sign(rates).sum(axis=0)) == len(rates)
    return is_smooth * np.abs(rates[-1]) / np.maximum(decays.mean(axis=0), 1 / horizon)
