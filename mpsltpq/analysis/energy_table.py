"""The equation of state as a monotone function of β on each site."""

import numpy as np
import xarray as xr
from scipy.interpolate import PchipInterpolator

from ..arrays import Array
from ..errors import InputError
from ..model.chain import Chain
from ..sampling.record import as_json, chain_of, require_result
from .inputs import usable
from .smearing import smeared


class EnergyTable:
    """e(n; β) for the sites of `chain`. Arguments and results have the site as their last axis.

    Each site keeps the stretch of the table round `beta` in which its energy falls with β.
    """

    def __init__(self, eos: xr.Dataset, chain: Chain, beta: Array, width: float = 0) -> None:
        require_result("eos", eos, "equation_of_state", site_energy=("beta", "site"))
        chain._conserved.require_energy_alone("A table of energy against β")
        per_site = _needs_each_site(chain, chain_of(eos))
        eos = eos.isel(beta=usable(eos)).sortby("beta")
        self.betas = eos["beta"].values
        if len(self.betas) < 3:
            raise InputError(
                f"eos must have at least 3 trusted values of β, not {len(self.betas)}."
            )
        name, shape = "site_energy" if per_site else "energy", (len(self.betas), chain.sites)
        energy, error = (
            smeared(
                np.broadcast_to(eos[n].values.reshape(shape[0], -1), shape), width, chain.cyclic
            )
            for n in (name, f"{name}_error")
        )
        self._energy, self._error = PchipInterpolator(self.betas, energy), error
        self.lowest, self.highest = self._falling_stretch(energy, beta)

    def _falling_stretch(self, energy: Array, beta: Array) -> tuple[Array, Array]:
        rises = np.diff(energy, axis=0) >= -1e-13 * np.abs(energy).max()
        interval, here = np.arange(len(rises))[:, None], self._interval(beta)
        first = np.where(rises & (interval <= here), interval + 1, 0).max(axis=0)
        last = np.where(rises & (interval >= here), interval, len(rises)).min(axis=0)
        return np.where(first < last, self.betas[first], np.nan), self.betas[last]

    def _interval(self, beta: Array) -> Array:
        return np.clip(np.searchsorted(self.betas, beta) - 1, 0, len(self.betas) - 2)

    def _cubic(self, beta: Array) -> tuple[Array, Array]:
        interval = self._interval(beta)
        return self._energy.c[:, interval, np.arange(beta.shape[-1])], beta - self.betas[interval]

    def energy(self, beta: Array) -> Array:
        (a, b, c, d), x = self._cubic(beta)
        return ((a * x + b) * x + c) * x + d

    def slope(self, beta: Array) -> Array:
        """de/dβ."""
        (a, b, c, _), x = self._cubic(beta)
        return (3 * a * x + 2 * b) * x + c

    def error(self, beta: Array) -> Array:
        return self._error[self._interval(beta) + 1, np.arange(beta.shape[-1])]

    def beta(self, energy: Array) -> Array:
        """The inverse, by bisection. NaN for an energy that the table does not reach."""
        low, high = (np.broadcast_to(end, energy.shape) for end in (self.lowest, self.highest))
        inside = (self.energy(high) <= energy) & (energy <= self.energy(low))
        for _ in range(52):
            middle = (low + high) / 2
            too_hot = self.energy(middle) > energy
            low, high = np.where(too_hot, middle, low), np.where(too_hot, high, middle)
        return np.where(inside, (low + high) / 2, np.nan)


def _needs_each_site(chain: Chain, tabulated: Chain) -> bool:
    """False if one curve serves every site. Refuses a table of another chain."""
    uniform_ring = chain.cyclic and chain._is_uniform
    own, other = (as_json(each._settings() | {"charges": None}) for each in (chain, tabulated))
    if uniform_ring:
        other["sites"] = chain.sites
    if own != other:
        raise InputError(
            f"eos is for {tabulated!r}, but the run is for {chain!r}. Only a uniform ring can use "
            "the table of another length."
        )
    return not uniform_ring
