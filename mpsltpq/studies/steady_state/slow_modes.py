"""A rough model of the slow modes, which tells from their drift how far they still have to go.

Each density obeys dc/dt = D ∇²c − g c about its steady profile, where g is the rate at which baths
take it up. The model only steers: a steady state is steady whatever the model says.
"""

import math
from dataclasses import dataclass

import numpy as np
from scipy.ndimage import maximum_filter1d, uniform_filter1d

from ...arrays import Array
from ...model.local import traceless
from ...model.protocols.dissipation import inflows
from ...model.system import System

# Sites are smoothed over this many, and those this near to a bath or an end show no diffusion.
_SMOOTHING, _LAYER = 4, 3
# The least diffusion constant that is believed, as a share of the one from the couplings alone.
_LEAST_SHARE = 0.02


@dataclass(frozen=True)
class SlowModes:
    """`uptake` is g over (charge, site), and `speed` is the most that a contact can carry."""

    uptake: Array
    cyclic: bool
    speed: float
    usual_diffusivity: float
    between_baths: Array  # the bonds that lie within no bath, or all if there are none
    bulk: Array  # those of them in the middle half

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
        return cls(uptake.clip(0), system.cyclic, speed, speed**2 / energy.size, free, bulk)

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
        """What is still to come after this `change` in this time: in all, and in the slow modes."""
        sites = change.shape[1]
        steps = np.eye(sites) - np.roll(np.eye(sites), 1, axis=0)
        steps = steps if self.cyclic else steps[1:]
        everything, slow = np.zeros((2, *change.shape))
        for row, (diffusivity, uptake) in enumerate(zip(diffusivities, self.uptake, strict=True)):
            contacts = uptake * self.speed / (uptake + self.speed)
            rates, modes = np.linalg.eigh(diffusivity * steps.T @ steps + np.diag(contacts))
            decays = np.clip(rates * duration, 1e-9, 50)
            amplitudes = change[row] @ modes / np.expm1(decays)
            everything[row], slow[row] = (
                modes @ amplitudes,
                modes @ (amplitudes * (decays < math.log(2))),
            )
        return everything, slow
