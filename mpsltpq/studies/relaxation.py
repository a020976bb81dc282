"""Sampling a relaxing profile, for `relax` and the studies that build on it."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np

from ..arrays import Array
from ..methods.equilibrium import LocalGibbs
from ..methods.memory import require_memory
from ..model.local import LocalOperator
from ..sampling import pairing
from ..sampling.jackknife import Estimate, effective_samples, log_mean, weighted_mean
from ..sampling.variables import with_error
from ..sampling.workers import Sampling
from ..tensor.threads import using_cores
from .histories import Snapshot, history, stacked
from .trust import trusted_times, warn_of_few_samples

if TYPE_CHECKING:
    import xarray as xr

_PROFILE = ("time", "site")


@dataclass(frozen=True)
class Relaxation:
    """Checked arguments. `fields` is over (charge, site), with β first."""

    sampling: Sampling
    fields: Array
    times: Array
    paired: bool
    observables: Mapping[str, list[LocalOperator]] = field(default_factory=dict)

    def __post_init__(self) -> None:
        values = self.sampling.count * len(self.times) * len(self.names) * self.fields.shape[1]
        require_memory(50 * values, "The result", "Ask for fewer samples or times.")

    @property
    def names(self) -> list[str]:
        conserved = self.sampling.solver.conserved
        return [*conserved.names, *conserved.current_names, *self.observables]

    def run(self) -> "xr.Dataset":
        import xarray as xr  # slow to import, and workers never need it

        sampling, solver = self.sampling, self.sampling.solver
        count = len(self._measured_times)
        runs = sampling.run("relax", self._sample, len(self._starts) * count)
        own = stacked([stacked(run[:count]) for run in runs])
        estimates, errors = self._estimates(own), self._truncation_errors(own)
        details: dict[str, Any] = {}
        attrs = {}
        if solver.sampled:
            details |= self._per_sample("", own)
            attrs["effective_samples"] = effective_samples(own.log_z[:, 0])
            warn_of_few_samples(attrs["effective_samples"], sampling.count)
        if self.paired:
            twin = stacked([stacked(run[-count:]) for run in runs])
            known, known_error = self._equilibrium()
            strength = pairing.pairing_strength(*map(self._first_densities, (own, twin)))
            for name, noise in self._estimates(twin).items():
                estimates[name] = pairing.paired(estimates[name], noise, known[name], strength)
                details[f"equilibrium_{name}"] = (("site",)[: np.ndim(known[name])], known[name])
            errors = np.maximum(errors, strength * self._truncation_errors(twin))
            errors += strength * known_error
            details |= self._per_sample("twin_", twin)
            attrs |= {"pairing_strength": strength, "twin_beta": self._starts[-1][0, 0]}

        variables: dict[str, Any] = {}
        for name, estimate in estimates.items():
            variables |= with_error(name, _PROFILE[: estimate.value.ndim], estimate, solver.sampled)
        variables["truncation_error"] = ("time", errors)
        variables["trusted"] = ("time", trusted_times(solver, errors))
        return xr.Dataset(variables | details, self._coordinates(), attrs)

    @property
    def _starts(self) -> list[Array]:
        """The fields, and their twin's if it differs: uniform fields are their own twin."""
        if not (self.paired and np.ptp(self.fields, axis=1).any()):
            return [self.fields]
        return [self.fields, self.fields.mean(axis=1, keepdims=True) + 0 * self.fields]

    @property
    def _measured_times(self) -> Array:
        """Pairing is fitted at time 0, so that the times asked for cannot change a value."""
        return np.union1d(self.times, [0.0])

    @property
    def _asked(self) -> slice:
        return slice(-len(self.times), None)

    @property
    def _further(self) -> list[LocalOperator]:
        return [operator for operators in self.observables.values() for operator in operators]

    def _sample(self, sample: int) -> Iterator[Snapshot]:
        for fields in self._starts:
            start = self.sampling.start(sample)
            yield from history(start._cooled(fields), self._measured_times, self._further)

    def _estimates(self, samples: Snapshot) -> dict[str, Estimate]:
        weights = samples.log_z[:, 0]
        return {
            name: weighted_mean(samples.values[:, self._asked, i], weights)
            for i, name in enumerate(self.names)
        } | {"log_z": log_mean(weights)}

    def _truncation_errors(self, samples: Snapshot) -> Array:
        return weighted_mean(samples.truncation_error[:, self._asked], samples.log_z[:, 0]).value

    def _first_densities(self, samples: Snapshot) -> Estimate:
        sizes = self.sampling.solver.conserved.sizes
        return weighted_mean(
            samples.values[:, 0, : len(sizes)] / sizes[:, None], samples.log_z[:, 0]
        )

    def _equilibrium(self) -> tuple[dict[str, Any], float]:
        """The twin's true values, and their error."""
        solver = self.sampling.solver
        with using_cores(self.sampling.workers):
            gibbs = LocalGibbs(
                solver.conserved, self._starts[-1], solver.allowed_error, self._further
            )
        exact = gibbs.at_first
        values = np.append(exact.profiles, exact.observed).reshape(len(self.names), -1)
        return dict(zip(self.names, values, strict=True)) | {"log_z": exact.log_z}, gibbs.error

    def _per_sample(self, prefix: str, samples: Snapshot) -> dict[str, Any]:
        variables: dict[str, Any] = {
            name: (("sample", *_PROFILE), samples.values[:, self._asked, i])
            for i, name in enumerate(self.names)
        }
        variables["log_z"] = (("sample",), samples.log_z[:, 0])
        variables["truncation_error"] = (
            ("sample", "time"),
            samples.truncation_error[:, self._asked],
        )
        return {f"{prefix}sample_{name}": variable for name, variable in variables.items()}

    def _coordinates(self) -> dict[str, Any]:
        solver, (beta, *others) = self.sampling.solver, self.fields
        coords = {"time": self.times, "site": np.arange(len(beta)), "beta": ("site", beta)}
        for name, row in zip(solver.conserved.charges, others, strict=True):
            coords[f"{name}_beta_mu"] = ("site", -row)
        return coords | ({"sample": np.arange(self.sampling.count)} if solver.sampled else {})
