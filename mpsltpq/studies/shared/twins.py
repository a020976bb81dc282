"""A second history beside a study's own, which cancels most of its noise or of its error."""

import math
from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from ...arrays import Array
from ...equilibrium.gibbs import LocalGibbs, target_for
from ...methods.catalogue import solver_for
from ...methods.dense.solver import Dense
from ...methods.interface import DEFAULT_TOLERANCE
from ...methods.trains import TrainMethod
from ...model.protocols.dynamics import PLAIN
from ...model.system import System
from ...uncertainty import pairing
from ...uncertainty.estimate import Estimate
from ...uncertainty.variables import STRENGTH
from .histories import History, LateCooling, mean_fields

# Times the size of each density: how strong a weak profile is made, if that is a gain worth having.
_AMPLIFIED, _LEAST_GAIN = 0.03, 2
# The cubic term of the response is up to this × the square of that strength, beside the linear one.
_CUBIC = 0.6
# In the same units, a profile from which on a twin at the mean fields leaves too much noise.
# Stored samples have the twin that this value chose.
_STEEP = 0.15

Means: TypeAlias = dict[str, Estimate]


class Paired(NamedTuple):
    """`errors` is the `truncation_error`, and `level` the values at the mean fields, if known."""

    means: Means
    errors: Array
    level: Means | None = None
    variables: Mapping[str, Any] = {}
    attrs: Mapping[str, Any] = {}


def twin_for(own: History, prepared: System, progress: bool | None) -> "Twin | None":
    """The one that suits this history, if any. `prepared` is the chain that prepares its state."""
    solver, strength = own.solver, own.strength
    if solver.system is not prepared:
        is_random = solver.is_pure and not solver.dynamics.start and not solver.dynamics.cycle
        return LeftAlone(own, prepared, progress) if is_random else None
    if solver.is_pure:
        return (CooledLate if own.local and strength > _STEEP else AtMean)(own, progress)
    tolerance = min(solver.tolerance / DEFAULT_TOLERANCE, 1)
    gain = _AMPLIFIED * math.sqrt(tolerance) / (strength or math.inf)
    return Mirrored(own, gain, progress) if gain >= _LEAST_GAIN else None


def likely_signal(history: History) -> float:
    return history.strength * history.solver.energy.size / 3


class Twin(ABC):
    """`tasks` run in place of the history. The twin's own is last, and may be the first again."""

    shares_window = True  # it cancels what a window leaves out, as it does the noise

    def __init__(self, own: History, twin: History, progress: bool | None) -> None:
        self.own, self.twin, self._progress = own, twin, progress
        self.tasks = {"": own} | ({} if twin is own else {"twin_": twin})

    @abstractmethod
    def paired(self, own: Paired, twin: Paired) -> Paired:
        """From the plain means of both."""

    def known(self, fields: Array, signal: float, then: Array | None = None) -> Paired:
        """The twin's values in a `LocalGibbs` state, well enough for a signal of this size."""
        solver = self.twin.solver
        target = target_for(solver.conserved, solver.allowed_error, signal or np.inf)
        gibbs = LocalGibbs(solver.system, fields, target, then, self._progress)
        return Paired(gibbs.estimates(self.twin.known_values), np.asarray(gibbs.error))

    def subtracted(
        self, own: Paired, twin: Paired, known: Paired, strengths: Mapping[str, Any]
    ) -> Paired:
        """With the noise that a random twin shows taken off, at a strength for each name."""
        means = {
            name: pairing.paired(own.means[name], twin.means[name], known.means[name], strength)
            for name, strength in strengths.items()
        }
        most = np.max(np.atleast_2d(used := strengths["energy"]), axis=1)
        errors = np.maximum(own.errors, most * twin.errors) + most * known.errors
        attrs = {"pairing_strength": float(np.mean(used)), "twin_beta": self.twin.fields[0, 0]}
        return Paired(own.means | means, errors, attrs=attrs)

    def by_region(self, own: Paired, twin: Paired) -> Array:
        """The strengths over (time, site)."""
        conserved = self.own.solver.conserved
        both = (
            [p.means[n] for n in [*conserved.names, *conserved.current_names]] for p in (own, twin)
        )
        return pairing.local_strengths(next(both), next(both), conserved.energy.cyclic)

    def stored(self, known: Paired) -> dict[str, Any]:
        """What an analysis needs to pair the samples afresh."""
        values = {name: known.means[name].value for name in [*self.own.names, "log_z"]}
        return {f"equilibrium_{n}": (("site",)[: np.ndim(v)], v) for n, v in values.items()}


class AtMean(Twin):
    """The same random state at the mean fields. Uniform fields are their own twin."""

    def __init__(self, own: History, progress: bool | None) -> None:
        twin = replace(own, name="twin", fields=mean_fields(own.fields))
        super().__init__(own, twin if own.strength else own, progress)

    def paired(self, own: Paired, twin: Paired) -> Paired:
        conserved = self.own.solver.conserved
        first, second = (self.own.first_densities(each.means) for each in (own, twin))
        known = self.known(self.twin.fields, conserved.as_energy(first.value - second.value))
        strength = pairing.pairing_strength(first, second, conserved.sizes)
        found = self.subtracted(own, twin, known, dict.fromkeys(own.means, strength))
        return found._replace(level=known.means, variables=self.stored(known))


class CooledLate(Twin):
    """For a steep profile. It starts as cold as the hottest site, so it entangles no faster."""

    twin: LateCooling

    def __init__(self, own: History, progress: bool | None) -> None:
        ends = (end(own.fields, axis=1, keepdims=True) for end in (np.min, np.max))
        uniform = np.clip(np.zeros_like(own.fields), *ends)
        job = own.solver, uniform, own.times, own.observables
        super().__init__(
            own, LateCooling("late_twin", *job, local=True, rest=own.fields - uniform), progress
        )

    def paired(self, own: Paired, twin: Paired) -> Paired:
        known = self.known(self.twin.fields, likely_signal(self.own), self.twin.rest)
        strengths = self.by_region(own, twin)
        by_name = dict.fromkeys(own.means, 1) | dict.fromkeys(self.own.names, strengths)
        variables = self.stored(known) | {STRENGTH: (("time", "site"), strengths)}
        return self.subtracted(own, twin, known, by_name)._replace(variables=variables)


class LeftAlone(Twin):
    """Under a protocol: it evolves at the mean fields under the chain that prepared it.

    So its mean stays known. It is read with the very operators that the true history is.
    """

    shares_window = False

    def __init__(self, own: History, prepared: System, progress: bool | None) -> None:
        system, method = own.solver.system, own.solver.method
        if isinstance(method, TrainMethod):
            method = replace(method, dt=own.solver.resolution.cooling_dt)
        elif system.dynamics.drive:
            method = Dense()
        solver = solver_for(method, prepared.under(PLAIN, system.energy.span))
        read: list[Any] = [
            *system.conserved.densities,
            *system.conserved.currents,
            *own.observables.values(),
        ]
        operators = {f"_{name}": each for name, each in zip(own.names, read, strict=True)}
        job = solver, mean_fields(own.fields), own.times, operators
        super().__init__(own, History("twin", *job, local=own.local, clock=own.clock), progress)

    def paired(self, own: Paired, twin: Paired) -> Paired:
        twin, known = (
            each._replace(means=each.means | {n: each.means[f"_{n}"] for n in self.own.names})
            for each in (twin, self.known(self.twin.fields, np.inf))
        )
        strengths = self.by_region(own, twin)
        by_name = dict.fromkeys(self.own.names, strengths) | {"log_z": strengths[0].mean()}
        return self.subtracted(own, twin, known, by_name)


class Mirrored(Twin):
    """`Ensemble` has no noise, but errors that do not shrink with the profile. So a weak one is run
    amplified by `gain`, with its mirror image as the twin.
    """

    def __init__(self, own: History, gain: float, progress: bool | None) -> None:
        self._gain, self._mean = gain, mean_fields(own.fields)
        above, below = (
            replace(own, name=name, fields=self._mean + sign * gain * (own.fields - self._mean))
            for name, sign in (("amplified", 1), ("mirrored", -1))
        )
        super().__init__(above, below, progress)

    def paired(self, own: Paired, twin: Paired) -> Paired:
        first, second = (self.own.first_densities(each.means).value for each in (own, twin))
        gain, cubic = self._gain, _CUBIC * self.own.strength**2
        known = self.known(
            self._mean, self.own.solver.conserved.as_energy(first - second) / (2 * gain)
        )
        means = {}
        for name, above in own.means.items():
            linear = (above.value - twin.means[name].value) / (2 * gain)
            found = pairing.scaled_down(above, twin.means[name], known.means[name], gain)
            means[name] = found.shifted({"other": cubic * linear})
        errors = np.maximum(own.errors, twin.errors) / gain + known.errors
        return Paired(means, errors, known.means, attrs={"amplification": gain})
