"""A second history beside a study's own, which cancels most of its noise or of its error."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from ...arrays import Array
from ...equilibrium.gibbs import LocalGibbs, target_for
from ...methods.settings import Dense, TensorMethod
from ...model.protocols.dynamics import PLAIN
from ...model.system import System
from ...running.resolve.solvers import solver_for
from ...running.resolve.studies import Pairing
from ...uncertainty import pairing
from ...uncertainty.estimate import Estimate
from ...uncertainty.variables import STRENGTH
from .histories import History, LateCooling, mean_fields

# Beside the linear response, the cubic one is up to this × the square of a profile's strength.
_CUBIC = 0.6

Means: TypeAlias = dict[str, Estimate]


class Paired(NamedTuple):
    """`errors` is the `truncation_error`, and `level` the values at the mean fields, if known."""

    means: Means
    errors: Array
    level: Means | None = None
    variables: Mapping[str, Any] = {}
    attrs: Mapping[str, Any] = {}


def control_variate_for(
    chosen: Pairing, own: History, prepared: System, progress: bool | None
) -> "ControlVariate | None":
    """`prepared` is the chain that prepares the history's state."""
    match chosen.kind:
        case "at_mean":
            return AtMean(own, progress)
        case "cooled_late":
            return CooledLate(own, progress)
        case "left_alone":
            return LeftAlone(own, prepared, progress)
        case "mirrored":
            return Mirrored(own, chosen.gain, progress)
    return None


def likely_signal(history: History) -> float:
    return history.strength * history.solver.energy.size / 3


class ControlVariate(ABC):
    """`tasks` run in place of the history. The control is last, and may be the first again."""

    shares_window = True  # it cancels what a window leaves out, as it does the noise

    def __init__(self, own: History, control: History, progress: bool | None) -> None:
        self.own, self.control, self._progress = own, control, progress
        self.tasks = {"": own} | ({} if control is own else {"twin_": control})

    @abstractmethod
    def paired(self, own: Paired, control: Paired) -> Paired:
        """From the plain means of both."""

    def known(self, fields: Array, signal: float, then: Array | None = None) -> Paired:
        """Its values in a `LocalGibbs` state, well enough for a signal of this size."""
        solver = self.control.solver
        target = target_for(solver.conserved, solver.allowed_error, signal or np.inf)
        gibbs = LocalGibbs(solver.system, fields, target, then, self._progress)
        return Paired(gibbs.estimates(self.control.known_values), np.asarray(gibbs.error))

    def subtracted(
        self, own: Paired, control: Paired, known: Paired, strengths: Mapping[str, Any]
    ) -> Paired:
        """With the noise that the control shows taken off, at a strength for each name."""
        means = {
            name: pairing.paired(own.means[name], control.means[name], known.means[name], strength)
            for name, strength in strengths.items()
        }
        used = strengths[self.own.names[0]]
        most = np.max(np.atleast_2d(used), axis=1)
        errors = np.maximum(own.errors, most * control.errors) + most * known.errors
        attrs = {"pairing_strength": float(np.mean(used)), "twin_beta": self.control.betas[0]}
        return Paired(own.means | means, errors, attrs=attrs)

    def by_region(self, own: Paired, control: Paired) -> Array:
        """The strengths over (time, site)."""
        conserved = self.own.solver.conserved
        both = (
            [p.means[n] for n in [*conserved.names, *conserved.current_names]]
            for p in (own, control)
        )
        return pairing.local_strengths(next(both), next(both), conserved.energy.cyclic)

    def stored(self, known: Paired) -> dict[str, Any]:
        """What an analysis needs to pair the samples afresh."""
        values = {name: known.means[name].value for name in [*self.own.names, "log_z"]}
        return {f"equilibrium_{n}": (("site",)[: np.ndim(v)], v) for n, v in values.items()}


class AtMean(ControlVariate):
    """The same random state at the mean fields. Uniform fields are their own control variate."""

    def __init__(self, own: History, progress: bool | None) -> None:
        control = replace(own, name="twin", fields=mean_fields(own.fields), correlators=())
        super().__init__(own, control if own.strength else own, progress)

    def paired(self, own: Paired, control: Paired) -> Paired:
        conserved = self.own.solver.conserved
        first, second = (self.own.first_densities(each.means) for each in (own, control))
        known = self.known(self.control.fields, conserved.as_energy(first.value - second.value))
        strength = pairing.pairing_strength(first, second, conserved.sizes)
        found = self.subtracted(own, control, known, dict.fromkeys(own.means, strength))
        return found._replace(level=known.means, variables=self.stored(known))


class CooledLate(ControlVariate):
    """For a steep profile. It starts as cold as the hottest site, so it entangles no faster."""

    control: LateCooling

    def __init__(self, own: History, progress: bool | None) -> None:
        ends = (end(own.fields, axis=1, keepdims=True) for end in (np.min, np.max))
        uniform = np.clip(np.zeros_like(own.fields), *ends)
        job = own.solver, uniform, own.times, own.observables
        super().__init__(
            own, LateCooling("late_twin", *job, local=True, rest=own.fields - uniform), progress
        )

    def paired(self, own: Paired, control: Paired) -> Paired:
        known = self.known(self.control.fields, likely_signal(self.own), self.control.rest)
        strengths = self.by_region(own, control)
        by_name = dict.fromkeys(own.means, 1) | dict.fromkeys(self.own.names, strengths)
        variables = self.stored(known) | {STRENGTH: (("time", "site"), strengths)}
        return self.subtracted(own, control, known, by_name)._replace(variables=variables)


class LeftAlone(ControlVariate):
    """Under a protocol: it evolves at the mean fields under the chain that prepared it.

    So its mean stays known. It is read with the very operators that the true history is.
    """

    shares_window = False

    def __init__(self, own: History, prepared: System, progress: bool | None) -> None:
        system, method = own.solver.system, own.solver.method
        if isinstance(method, TensorMethod):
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

    def paired(self, own: Paired, control: Paired) -> Paired:
        control, known = (
            each._replace(means=each.means | {n: each.means[f"_{n}"] for n in self.own.names})
            for each in (control, self.known(self.control.fields, np.inf))
        )
        strengths = self.by_region(own, control)
        by_name = dict.fromkeys(self.own.names, strengths) | {"log_z": strengths[0].mean()}
        return self.subtracted(own, control, known, by_name)


class Mirrored(ControlVariate):
    """`Ensemble` has no noise, but errors that do not shrink with the profile. So a weak one is run
    amplified by `gain`, with its mirror image as the control variate.
    """

    def __init__(self, own: History, gain: float, progress: bool | None) -> None:
        self._gain, self._mean = gain, mean_fields(own.fields)
        above, below = (
            replace(own, name=name, fields=self._mean + sign * gain * (own.fields - self._mean))
            for name, sign in (("amplified", 1), ("mirrored", -1))
        )
        super().__init__(above, below, progress)

    def paired(self, own: Paired, control: Paired) -> Paired:
        first, second = (self.own.first_densities(each.means).value for each in (own, control))
        gain, cubic = self._gain, _CUBIC * self.own.strength**2
        known = self.known(
            self._mean, self.own.solver.conserved.as_energy(first - second) / (2 * gain)
        )
        means = {}
        for name, above in own.means.items():
            linear = (above.value - control.means[name].value) / (2 * gain)
            found = pairing.scaled_down(above, control.means[name], known.means[name], gain)
            means[name] = found.shifted({"other": cubic * linear})
        errors = np.maximum(own.errors, control.errors) / gain + known.errors
        return Paired(means, errors, known.means, attrs={"amplification": gain})
