"""Averaging the samples of a relaxing profile, for `relax` and the studies that build on it."""

import math
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from ...arrays import Array
from ...estimates import pairing
from ...estimates.jackknife import Estimate, stacked
from ...estimates.variables import STRENGTH, with_error
from ...methods.ensemble.equilibrium import target_for
from ...methods.protocol import DEFAULT_TOLERANCE
from ...model.response import responding
from ...running.samples import Samples
from ...running.tasks import Task
from .histories import History, LateCooling
from .history_means import means_of, to_judge
from .known_means import known_means, rough_means
from .trust import Trust, Watched, watched
from .weighting import mean_truncation_error, sample_attributes, window_for, windowed

if TYPE_CHECKING:
    import xarray as xr

_PROFILE = ("time", "site")
# Times the size of each density: how strong a weak profile is made, if that is a gain worth having.
_AMPLIFIED, _LEAST_GAIN = 0.03, 2
# The cubic term of the response is up to this × the square of that strength, beside the linear one.
_CUBIC = 0.6
# In the same units, a profile from which on a twin at the mean fields leaves too much noise.
# Stored samples have the twin that this value chose.
_STEEP = 0.15


class Averages(NamedTuple):
    result: "xr.Dataset"  # without `trusted`
    first: Estimate  # the densities at time 0, over (charge, site)
    estimates: dict[str, Estimate]
    level: dict[str, Estimate] | None  # the values in equilibrium, where they had to be found


class _Paired(NamedTuple):
    """`errors` is the `truncation_error` that the twin and its known mean add."""

    estimates: dict[str, Estimate]
    errors: Array
    level: dict[str, Estimate] | None
    variables: dict[str, Any]
    attrs: dict[str, Any]


class Relaxation:
    """A history, with its twin if it is `paired`.

    Random states have their twin at the mean fields, or for a steep profile with local weights a
    `LateCooling`. `Ensemble` has no noise, but errors that do not shrink with the profile. So it
    runs a weak one amplified, with its mirror image as the twin.
    """

    def __init__(self, own: History, paired: bool, progress: bool | None = False) -> None:
        self.own, self._progress, fields, solver = own, progress, own.fields, own.solver
        self._uniform = fields.mean(axis=1, keepdims=True) + 0 * fields
        self._varies, profile = bool(np.ptp(fields, axis=1).any()), fields - self._uniform
        self._strength = float(np.abs(profile * solver.conserved.sizes[:, None]).max())
        tolerance = min(solver.allowed_error / solver.energy.size, DEFAULT_TOLERANCE)
        amplified = _AMPLIFIED * math.sqrt(tolerance / DEFAULT_TOLERANCE)
        self._gain = amplified / self._strength if self._varies else 0
        self.paired = paired and (solver.sampled or self._gain >= _LEAST_GAIN)
        self.tasks: dict[str, Task] = {"": own}  # uniform fields are their own twin
        if self.paired and not solver.sampled:
            self.tasks = {
                prefix: replace(own, name=name, fields=self._uniform + sign * self._gain * profile)
                for prefix, name, sign in (("", "amplified", 1), ("twin_", "mirrored", -1))
            }
        elif self.paired and own.local and self._strength > _STEEP:
            self.tasks["twin_"] = LateCooling.twin_of(own)
        elif self.paired and self._varies:
            self.tasks["twin_"] = replace(own, name="twin", fields=self._uniform)

    def averaged(self, *samples: Samples) -> Averages:
        import xarray as xr  # slow to import, and workers never need it

        own, twin, solver = samples[0], samples[-1], self.own.solver
        means = partial(means_of, self.own)
        window = window_for(own, self.own.times[-1], partial(to_judge, self.own, samples))
        estimates, errors = windowed(own, window, means), mean_truncation_error(own)
        attrs = sample_attributes(own, self._first(estimates).worth, window.width)
        details, level = own.dataset(), None
        if self.paired:
            twins = estimates if twin is own else windowed(twin, window, means)
            found = self._with_twin(estimates, errors, twins, twin)
            estimates, errors, level, attrs = *found[:3], attrs | found.attrs
            details = details.assign(found.variables).assign(twin.dataset("twin_"))

        variables: dict[str, Any] = {}
        for name in [*self.own.names, "log_z"]:
            dims = _PROFILE[: estimates[name].value.ndim]
            variables |= with_error(name, dims, estimates[name], solver.sampled)
        variables["truncation_error"] = ("time", errors)
        result = xr.Dataset(variables, self._coordinates(), attrs).assign(details)
        return Averages(result, self._first(estimates), estimates, level)

    def watched(self, averages: Averages) -> dict[str, Watched]:
        """Each density, current and observable with its signal."""
        own, conserved, known = self.own, self.own.solver.conserved, averages.level
        moving = responding(conserved, own.fields, own.observables, bool(own.times[-1]))
        if not known and self._varies:
            known = rough_means(own, self._uniform, averages.first.value, self._likely_signal)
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

    @property
    def _likely_signal(self) -> float:
        return self._strength * self.own.solver.energy.size / 3

    def _with_twin(
        self, plain: dict[str, Estimate], errors: Array, twins: dict[str, Estimate], twin: Samples
    ) -> _Paired:
        solver, twin_errors = self.own.solver, mean_truncation_error(twin)
        if isinstance(twin.task, LateCooling):
            return self._with_late_twin(plain, np.maximum(errors, twin_errors), twins, twin.task)
        firsts = self._first(plain), self._first(twins)
        gap = solver.conserved.as_energy(firsts[0].value - firsts[1].value)
        signal = gap if solver.sampled else gap / (2 * self._gain)
        known, known_error = self._known(self._uniform, None, signal or np.inf)
        if not solver.sampled:
            estimates = {n: self._scaled_down(plain[n], twins[n], known[n]) for n in twins}
            errors = np.maximum(errors, twin_errors) / self._gain + known_error
            return _Paired(estimates, errors, known, {}, {"amplification": self._gain})
        strength = pairing.pairing_strength(*firsts, solver.conserved.sizes)
        return _Paired(
            {n: pairing.paired(plain[n], twins[n], known[n], strength) for n in twins},
            np.maximum(errors, strength * twin_errors) + strength * known_error,
            known,
            self._as_variables(known),
            {"pairing_strength": strength, "twin_beta": self._uniform[0, 0]},
        )

    def _with_late_twin(
        self,
        plain: dict[str, Estimate],
        errors: Array,
        twins: dict[str, Estimate],
        task: LateCooling,
    ) -> _Paired:
        conserved = self.own.solver.conserved
        known, known_error = self._known(task.fields, task.rest, self._likely_signal)
        names = [*conserved.names, *conserved.current_names]
        strengths = pairing.local_strengths(
            [plain[name] for name in names],
            [twins[name] for name in names],
            conserved.energy.cyclic,
        )
        estimates = {
            n: pairing.paired(plain[n], twins[n], known[n], strengths if n in task.names else 1)
            for n in twins
        }
        variables = self._as_variables(known) | {STRENGTH: (_PROFILE, strengths)}
        attrs = {"pairing_strength": strengths.mean(), "twin_beta": task.fields[0, 0]}
        return _Paired(estimates, errors + known_error, None, variables, attrs)

    def _known(
        self, fields: Array, then: Array | None, signal: float
    ) -> tuple[dict[str, Estimate], float]:
        target = target_for(self.own.solver.conserved, self.own.solver.allowed_error, signal)
        return known_means(self.own, fields, then, target, self._progress)

    def _as_variables(self, known: dict[str, Estimate]) -> dict[str, Any]:
        values = {name: known[name].value for name in [*self.own.names, "log_z"]}
        return {f"equilibrium_{n}": (("site",)[: np.ndim(v)], v) for n, v in values.items()}

    def _first(self, estimates: dict[str, Estimate]) -> Estimate:
        return stacked([estimates[name] for name in self.own.firsts])

    def _scaled_down(self, above: Estimate, below: Estimate, known: Estimate) -> Estimate:
        cubic = _CUBIC * (self._gain * self._strength) ** 2
        linear = (above.value - below.value) / (2 * self._gain)
        return pairing.scaled_down(above, below, known, self._gain).shifted(
            {"other": cubic * linear}
        )

    def _coordinates(self) -> dict[str, Any]:
        conserved = self.own.solver.conserved
        coords: dict[str, Any] = {"time": self.own.times, "site": np.arange(conserved.energy.sites)}
        return coords | {
            name: ("site", row) for name, row in conserved.named(self.own.fields).items()
        }
