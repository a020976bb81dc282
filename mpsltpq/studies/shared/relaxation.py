"""Averaging the samples of a relaxing profile, for `relax` and the studies that build on it."""

from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from ...estimates import pairing
from ...estimates.jackknife import Estimate, log_mean, stacked, weighted_mean
from ...estimates.variables import with_error
from ...methods.ensemble.equilibrium import LocalGibbs
from ...running.samples import Samples
from ...running.tasks import Task
from .histories import History
from .trust import sample_attributes, trusted_times

if TYPE_CHECKING:
    import xarray as xr

_PROFILE = ("time", "site")


class Relaxation:
    """A history, with its twin at the mean fields if it is `paired`."""

    def __init__(self, own: History, paired: bool) -> None:
        self.own, self.paired, fields = own, paired, own.fields
        self.tasks: dict[str, Task] = {"": own}
        self._twin = own  # uniform fields are their own twin
        if paired and np.ptp(fields, axis=1).any():
            uniform = fields.mean(axis=1, keepdims=True) + 0 * fields
            self.tasks["twin_"] = self._twin = replace(own, name="twin", fields=uniform)

    def averaged(self, *samples: Samples) -> tuple["xr.Dataset", Estimate]:
        """The result, and the densities at time 0 over (charge, site)."""
        import xarray as xr  # slow to import, and workers never need it

        own, twin, solver = samples[0], samples[-1], self.own.solver
        estimates, errors = self._estimates(own), _mean(own, "truncation_error").value
        first = self._first_densities(own)
        details, attrs = own.dataset(), sample_attributes(solver, own["log_z"])
        if self.paired:
            known, known_error = self._equilibrium
            twin_first = self._first_densities(twin)
            strength = pairing.pairing_strength(first, twin_first, solver.conserved.sizes)
            densities = np.array([known[name] for name in solver.conserved.names])
            first = pairing.paired(first, twin_first, densities, strength)
            for name, noise in self._estimates(twin).items():
                estimates[name] = pairing.paired(estimates[name], noise, known[name], strength)
                details[f"equilibrium_{name}"] = (("site",)[: np.ndim(known[name])], known[name])
            errors = np.maximum(errors, strength * _mean(twin, "truncation_error").value)
            errors += strength * known_error
            details.update(twin.dataset("twin_"))
            attrs |= {"pairing_strength": strength, "twin_beta": self._twin.fields[0, 0]}

        variables: dict[str, Any] = {}
        for name, estimate in estimates.items():
            variables |= with_error(name, _PROFILE[: estimate.value.ndim], estimate, solver.sampled)
        variables["truncation_error"] = ("time", errors)
        variables["trusted"] = ("time", trusted_times(solver, errors))
        return xr.Dataset(variables, self._coordinates(), attrs).assign(details), first

    def _estimates(self, samples: Samples) -> dict[str, Estimate]:
        means = {name: _mean(samples, name) for name in self.own.names}
        return means | {"log_z": log_mean(samples["log_z"])}

    def _first_densities(self, samples: Samples) -> Estimate:
        return stacked([_mean(samples, name) for name in self.own.firsts])

    @cached_property
    def _equilibrium(self) -> tuple[dict[str, Any], float]:
        """The twin's true values, and their error."""
        solver, names = self.own.solver, self.own.names
        gibbs = LocalGibbs(
            solver.conserved, self._twin.fields, solver.allowed_error, self.own.further
        )
        exact = gibbs.at_first
        values = np.append(exact.profiles, exact.observed).reshape(len(names), -1)
        return dict(zip(names, values, strict=True)) | {"log_z": exact.log_z}, gibbs.error

    def _coordinates(self) -> dict[str, Any]:
        conserved = self.own.solver.conserved
        coords: dict[str, Any] = {"time": self.own.times, "site": np.arange(conserved.energy.sites)}
        return coords | {
            name: ("site", row) for name, row in conserved.named(self.own.fields).items()
        }


def _mean(samples: Samples, name: str) -> Estimate:
    return weighted_mean(samples[name], samples["log_z"])
