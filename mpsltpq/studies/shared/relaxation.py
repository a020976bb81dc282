"""Averaging the samples of a relaxing profile, for `relax` and the studies that build on it."""

import math
from dataclasses import replace
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from ...arrays import Array, Arrays
from ...estimates import pairing
from ...estimates.jackknife import Estimate, log_mean, noise_free, stacked, weighted_mean
from ...estimates.variables import with_error
from ...methods.ensemble.equilibrium import Equilibrium, LocalGibbs, rounded_target, target_for
from ...methods.protocol import DEFAULT_TOLERANCE
from ...model.response import responding
from ...running.samples import Samples
from ...running.tasks import Task
from .histories import History
from .trust import Trust, Watched, sample_attributes, watched

if TYPE_CHECKING:
    import xarray as xr

_PROFILE = ("time", "site")
# Times the size of each density: how strong a weak profile is made, if that is a gain worth having.
_AMPLIFIED, _LEAST_GAIN = 0.03, 2
# The cubic term of the response is up to this × the square of that strength, beside the linear one.
_CUBIC = 0.6
# The share of a signal to which equilibrium must be known, if it only sets the scale of errors.
_ROUGHLY = 0.1


class Averages(NamedTuple):
    result: "xr.Dataset"  # without `trusted`
    first: Estimate  # the densities at time 0, over (charge, site)
    estimates: dict[str, Estimate]
    level: dict[str, Estimate] | None  # the values in equilibrium, where they had to be found


class Relaxation:
    """A history, with its twin if it is `paired`.

    Random states have their twin at the mean fields. `Ensemble` has no noise, but errors that do
    not shrink with the profile. So it runs a weak one amplified, with its mirror image as the twin.
    """

    def __init__(self, own: History, paired: bool) -> None:
        self.own, fields, solver = own, own.fields, own.solver
        self._uniform = fields.mean(axis=1, keepdims=True) + 0 * fields
        self._varies, profile = bool(np.ptp(fields, axis=1).any()), fields - self._uniform
        self._strength = float(np.abs(profile * solver.conserved.sizes[:, None]).max())
        tolerance = min(solver.allowed_error / solver.energy.size, DEFAULT_TOLERANCE)
        amplified = _AMPLIFIED * math.sqrt(tolerance / DEFAULT_TOLERANCE)
        self._gain = amplified / self._strength if self._varies else 0
        self.paired = paired and (solver.sampled or self._gain >= _LEAST_GAIN)
        self._gibbs: dict[float, LocalGibbs] = {}
        self.tasks: dict[str, Task] = {"": own}  # uniform fields are their own twin
        if self.paired and not solver.sampled:
            self.tasks = {
                prefix: replace(own, name=name, fields=self._uniform + sign * self._gain * profile)
                for prefix, name, sign in (("", "amplified", 1), ("twin_", "mirrored", -1))
            }
        elif self.paired and self._varies:
            self.tasks["twin_"] = replace(own, name="twin", fields=self._uniform)

    def averaged(self, *samples: Samples) -> Averages:
        import xarray as xr  # slow to import, and workers never need it

        own, twin, solver = samples[0], samples[-1], self.own.solver
        estimates, errors, known = own.estimates(self._means), _truncation_errors(own), None
        details, attrs = own.dataset(), sample_attributes(solver, own["log_z"])
        if self.paired:
            twins = estimates if twin is own else twin.estimates(self._means)
            gap = solver.conserved.as_energy(
                self._first(estimates).value - self._first(twins).value
            )
            signal = gap if solver.sampled else gap / (2 * self._gain)
            target = target_for(solver.conserved, solver.allowed_error, signal or np.inf)
            known, known_error = self._equilibrium(target)
            if solver.sampled:
                firsts = self._first(estimates), self._first(twins)
                strength = pairing.pairing_strength(*firsts, solver.conserved.sizes)
                for name, noise in twins.items():
                    estimates[name] = pairing.paired(estimates[name], noise, known[name], strength)
                for name in [*self.own.names, "log_z"]:
                    values = known[name].value
                    details[f"equilibrium_{name}"] = (("site",)[: np.ndim(values)], values)
                errors = np.maximum(errors, strength * _truncation_errors(twin))
                errors += strength * known_error
                details.update(twin.dataset("twin_"))
                attrs |= {"pairing_strength": strength, "twin_beta": self._uniform[0, 0]}
            else:
                estimates = {n: self._scaled_down(estimates[n], twins[n], known[n]) for n in twins}
                errors = np.maximum(errors, _truncation_errors(twin)) / self._gain + known_error
                attrs |= {"amplification": self._gain}

        variables: dict[str, Any] = {}
        for name in [*self.own.names, "log_z"]:
            dims = _PROFILE[: estimates[name].value.ndim]
            variables |= with_error(name, dims, estimates[name], solver.sampled)
        variables["truncation_error"] = ("time", errors)
        result = xr.Dataset(variables, self._coordinates(), attrs).assign(details)
        return Averages(result, self._first(estimates), estimates, known)

    def watched(self, averages: Averages) -> dict[str, Watched]:
        """Each density, current and observable with its signal."""
        own, conserved = self.own, self.own.solver.conserved
        moving = responding(conserved, own.fields, own.observables, bool(own.times[-1]))
        known = averages.level or (self._roughly(averages.first.value) if self._varies else {})
        found = {}
        for name in own.names:
            estimate = averages.estimates[name]
            level = known[name].value if known else estimate.value
            level = 0 * level if name in conserved.current_names else level
            found[name] = watched(estimate, _PROFILE, level, name in moving, own.solver.sampled)
        return found

    def judged(
        self, result: "xr.Dataset", samples: Samples, variables: dict[str, Watched]
    ) -> tuple["xr.Dataset", Trust]:
        trust = Trust(samples, result["truncation_error"].values, variables, self.own.times)
        return result.assign(trusted=("time", trust.trusted)).assign_attrs(trust.attrs), trust

    def _means(self, values: Arrays) -> dict[str, Estimate]:
        names = [*self.own.names, *self.own.firsts]
        means = {name: weighted_mean(values[name], values["log_z"]) for name in names}
        return means | {"log_z": log_mean(values["log_z"])}

    def _first(self, estimates: dict[str, Estimate]) -> Estimate:
        return stacked([estimates[name] for name in self.own.firsts])

    def _scaled_down(self, above: Estimate, below: Estimate, known: Estimate) -> Estimate:
        cubic = _CUBIC * (self._gain * self._strength) ** 2
        linear = (above.value - below.value) / (2 * self._gain)
        return pairing.scaled_down(above, below, known, self._gain).shifted(
            {"other": cubic * linear}
        )

    def _roughly(self, first: Array) -> dict[str, Estimate]:
        """Equilibrium, just well enough to say how far these densities are from it."""
        conserved = self.own.solver.conserved
        signal = self._strength * conserved.energy.size / 3
        for _ in range(3):
            target = rounded_target(conserved, _ROUGHLY / 3 * signal)
            known = self._named(self._local_gibbs(target).at_first)
            signal = conserved.as_energy(first - np.array([known[n] for n in conserved.names]))
            if target < _ROUGHLY * signal:
                break
        return {name: noise_free(np.asarray(values)) for name, values in known.items()}

    def _equilibrium(self, target: float) -> tuple[dict[str, Estimate], float]:
        """The values at the mean fields, and their error."""
        gibbs = self._local_gibbs(target)
        shifts = {part: self._named(shift) for part, shift in gibbs.shifts.items()}
        return {
            name: noise_free(np.asarray(values)).shifted({p: s[name] for p, s in shifts.items()})
            for name, values in self._named(gibbs.at_first).items()
        }, gibbs.error

    def _local_gibbs(self, target: float) -> LocalGibbs:
        if target not in self._gibbs:
            conserved = self.own.solver.conserved
            self._gibbs[target] = LocalGibbs(conserved, self._uniform, target, self.own.further)
        return self._gibbs[target]

    def _named(self, exact: Equilibrium) -> dict[str, Any]:
        rows = np.append(exact.profiles, exact.observed).reshape(len(self.own.names), -1)
        named = dict(zip(self.own.names, rows, strict=True))
        return named | dict(zip(self.own.firsts, rows, strict=False)) | {"log_z": exact.log_z}

    def _coordinates(self) -> dict[str, Any]:
        conserved = self.own.solver.conserved
        coords: dict[str, Any] = {"time": self.own.times, "site": np.arange(conserved.energy.sites)}
        return coords | {
            name: ("site", row) for name, row in conserved.named(self.own.fields).items()
        }


def _truncation_errors(samples: Samples) -> Array:
    return weighted_mean(samples["truncation_error"], samples["log_z"]).value
