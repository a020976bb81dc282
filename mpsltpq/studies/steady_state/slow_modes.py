"""The slow modes between baths: how far they still have to go, and whether any never decays.

Each density obeys dc/dt = D ∇²c − g c about its steady profile, where g is the rate at which baths
take it up. That model only steers: a steady state is steady whatever the model says.
"""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.linalg
from scipy.ndimage import maximum_filter1d, uniform_filter1d

from ...arrays import Array
from ...errors import InputError, warn_inaccurate
from ...model.local import LocalOperator, traceless
from ...model.protocols.dissipation import inflows, with_string
from ...model.system import System
from ...tensor.threads import blas_threads

# Sites are smoothed over this many, and those this near to a bath or an end show no diffusion.
_SMOOTHING, _LAYER = 4, 3
# The least diffusion constant that is believed, as a share of the one from the couplings alone.
_LEAST_SHARE = 0.02
# The most states of a chain whose Lindblad equation is searched for all of its steady states.
_MOST_STATES = 32
_REMEDY = "Add a bath that does, or follow one start with relax."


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
            everything[row] = modes @ amplitudes
            slow[row] = modes @ (amplitudes * (decays < math.log(2)))
        return everything, slow


def require_one_steady_state(system: System, modes: SlowModes) -> None:
    conserved, sites = system.conserved, system.sites
    jumps = system.dynamics.jumps
    if not jumps:
        raise InputError("Without a bath whose rate is above 0 there is no steady state to find.")
    for name, uptake in zip(conserved.names, modes.uptake, strict=True):
        if uptake.max() <= 1e-12 * modes.speed:
            raise InputError(
                f"There is no unique steady state: no bath changes the {name}. {_REMEDY}"
            )
    width = min(sites, int(math.log(_MOST_STATES + 0.5, system.site.dimension)))
    if width < sites:
        _require_every_piece_coupled(system)
    if width < system.energy.span or (system.cyclic and width == sites and not _fits(system)):
        return
    if (count := _steady_states(system, width)) > 1 and width == sites:
        raise InputError(
            f"There is no unique steady state: the chain and its baths share a symmetry, and have "
            f"{count} of them. Break it, or follow one start with relax."
        )
    if count > 1:
        warn_inaccurate(
            f"The steady state may not be unique: with these baths, {width} of its sites have "
            f"{count}. If a symmetry holds at your length too, the result depends on the start."
        )


def _fits(system: System) -> bool:
    return all(jump.stop <= system.sites for jump in system.dynamics.jumps)


def _require_every_piece_coupled(system: System) -> None:
    sites, parts = system.sites, system.energy.weighted(np.ones(system.sites))
    joined = np.zeros(sites, bool)  # to the site before
    for each in (*parts, *system.dynamics.jumps):
        joined[np.arange(each.start + 1, each.stop) % sites] |= each.matrix.any()
    pieces = np.cumsum(~joined) % max(np.sum(~joined), 1)
    if alone := set(pieces) - {pieces[jump.start] for jump in system.dynamics.jumps}:
        site = int(np.argmax(pieces == min(alone)))
        raise InputError(f"There is no unique steady state: no bath reaches site {site}. {_REMEDY}")


def _steady_states(system: System, width: int) -> int:
    """Of the first sites alone, with each jump moved to the like place among them."""
    site, sites = system.site, system.sites
    order, unit = list(range(width)), np.eye(site.dimension**width)

    def placed(jump: LocalOperator) -> np.ndarray:
        start = round(jump.start * (width - jump.span) / max(sites - jump.span, 1))
        moved = with_string(jump.moved(min(start, width - jump.span) - jump.start), 0, site)
        return moved.padded(0, width, site.dimension)

    parts = system.energy.weighted(np.ones(sites))
    kept = [part for part in parts if part.stop <= width or width == sites]
    left: Any = -1j * sum(part.on_sites(order, sites, site) for part in kept)
    flow = np.zeros((len(unit) ** 2,) * 2, complex)
    for jump in {each.tobytes(): each for each in map(placed, system.dynamics.jumps)}.values():
        flow += np.kron(jump, jump.conj())
        left = left - jump.conj().T @ jump / 2
    flow += np.kron(left, unit) + np.kron(unit, left.conj())
    even = np.outer(site.parity(width), site.parity(width)).ravel() > 0
    with blas_threads(1):
        values = scipy.linalg.svdvals(flow[np.ix_(even, even)])
    return int(np.sum(values < 1e-12 * values[0]))
