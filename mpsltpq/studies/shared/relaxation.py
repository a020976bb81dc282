"""A state followed through time, for `relax` and the studies that build on it."""

from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np

from ...arrays import PROFILE, Array, Arrays
from ...equilibrium.gibbs import LocalGibbs, rounded_target
from ...methods.interface import Solver
from ...model.local import LocalOperator
from ...model.patches import responding
from ...model.protocols.dissipation import fastest_rate
from ...running.samples import Samples, judged_stops, window_for, windowed
from ...running.sampling import Sampling
from ...tensor.trotter import fine_times
from ...uncertainty.constants import TRUSTED_SHARE
from ...uncertainty.estimate import Estimate, combine
from ...uncertainty.trust import Quantity
from ...uncertainty.windows import Window
from .exchange import (
    FEWEST_READINGS,
    HEATING,
    bath_coordinates,
    inflow_quantities,
    require_free_names,
    source_operators,
    work_done,
)
from .findings import Findings
from .histories import History, mean_fields
from .twins import Means, Paired, likely_signal, profile_strength, twin_for


class Relaxation:
    """`fields` are those of the user's chain, which prepares the state. What else happens to it is
    in the solver's dynamics, which are empty for a profile that relaxes by itself.
    """

    def __init__(
        self,
        sampling: Sampling,
        fields: Array,
        times: Array,
        paired: bool = False,
        observables: Mapping[str, list[LocalOperator]] = {},
        **history: Any,
    ) -> None:
        self._solver, self._prepared, self._times = sampling.solver, sampling.system, times
        solver, drive = self._solver, self._solver.dynamics.drive
        self._is_plain = solver.system is sampling.system
        self.aims = [*solver.conserved.names, *solver.conserved.current_names]
        require_free_names(solver, names := [*self.aims, *observables])
        self._names = names
        if drive:  # the work is summed from a reading at each step
            times = fine_times(times, getattr(solver.method, "dt", 0.0), FEWEST_READINGS)
        further = {**observables, **source_operators(solver.system)}
        history = {"name": "relax", "local": sampling.weighs_locally, **history}
        clock = "fine_time" if drive else "time"
        self.own = History(
            solver=solver, fields=fields, times=times, observables=further, clock=clock, **history
        )
        self._twin = twin_for(self.own, sampling.system, sampling.progress) if paired else None
        self.paired, self.tasks = (
            bool(self._twin),
            self._twin.tasks if self._twin else {"": self.own},
        )

    def findings(self, *samples: Samples) -> tuple[Findings, Estimate]:
        """With the densities at time 0."""
        own, solver, twin = self.own, self._solver, self._twin
        judged = samples if twin and twin.shares_window else samples[:1]
        window = window_for(samples[0], self._times[-1], partial(self._to_judge, judged))
        plain = [
            Paired(windowed(each, window, task.means), each.truncation_error)
            for task, each in zip(self.tasks.values(), samples, strict=True)
        ]
        found = twin.paired(plain[0], plain[-1]) if twin else plain[0]
        means, asked = dict(found.means), np.searchsorted(own.times, self._times)
        if solver.sampled and solver.dynamics.jumps:
            means |= {
                n: means[n].shifted({"jumps": self._unseen(samples[0][n])}) for n in own.names
            }
        if drive := solver.dynamics.drive:
            amplitudes = drive.amplitude.curve(own.times)[:, None]
            means["work"] = work_done(own.times, means[HEATING], drive.amplitude)
            means["power"] = combine(lambda heating: amplitudes * heating, means[HEATING])

        quantities = self._quantities(means, found.level)
        quantities["log_z"] = Quantity(means["log_z"], ())
        quantities |= inflow_quantities(means, solver.system) if solver.dynamics.baths else {}
        variables: dict[Any, Any] = {**found.variables}
        variables |= samples[-1].dataset("twin_") if twin else {}
        worth = own.first_densities(plain[0].means).worth
        how = ("time",), asked if drive else None, dict(found.attrs), variables, worth, window.width
        return Findings(
            samples[0], quantities, found.errors, self._coordinates(), *how
        ), own.first_densities(means)

    def _to_judge(self, samples: Sequence[Samples], window: Window) -> list[Estimate]:
        """What a window is chosen by."""
        stops = judged_stops(len(self.own.times))
        few = (each.values | {n: each[n][:, stops] for n in each.task.readings} for each in samples)
        own, *twin = (self.own.means(window, values) for values in few)
        return [
            combine(np.subtract, own[n], twin[0][n]) if twin else own[n] for n in self.own.names
        ]

    def _unseen(self, values: Array) -> Array:
        """What jumps may do that are too rare to have been drawn, and so leave no scatter.

        One jump can turn a value over, and fewer than one sample's share of them can be missed.
        """
        system = self._solver.system
        chance = fastest_rate(system.dynamics.jumps, system.sites) * self.own.times
        typical = np.sqrt(np.mean(values**2, axis=(0, 1)))
        return np.outer(np.minimum(chance, 1 / len(values)), typical)

    def _quantities(self, means: Means, level: Means | None) -> dict[str, Quantity]:
        """The signal of a flow is its size. That of a density or an observable is its departure
        from equilibrium at the mean fields, or under a protocol its largest change.
        """
        own, solver, found = self.own, self._solver, {}
        watching = own.observables if self._is_plain else {}
        evolves = bool(self._times[-1])
        moving = responding(self._prepared.conserved, own.fields, watching, evolves)
        levels = self._levels(means, level)
        for name in [*self._names, *["work", "power"] * bool(solver.dynamics.drive)]:
            estimate = means[name]
            error = (
                np.hypot(estimate.error, estimate.shifts["jumps"])
                if "jumps" in estimate.shifts
                else None
            )
            found[name] = Quantity(estimate, PROFILE, error=error, has_replicas=not self._is_plain)
            rest = (
                0.0
                if name == "work" or name in solver.conserved.current_names
                else levels.get(name)
            )
            if rest is not None:
                responds = (
                    name in moving
                    if self._is_plain
                    else moves(estimate, rest, solver) or (name in moving and evolves)
                )
                found[name] = found[name].judged(rest, responds)
        return found

    def _levels(self, means: Means, known: Means | None) -> dict[str, Array]:
        if not self._is_plain:
            firsts = {n: means[f"first_{n}"].value for n in self._solver.conserved.names}
            return {name: means[name].value[0] for name in self._names} | firsts
        if not known and profile_strength(self.own):
            return self._rough_levels(self.own.first_densities(means).value)
        return {name: (known or means)[name].value for name in self._names}

    def _rough_levels(self, first: Array) -> Arrays:
        """Just good enough to say how far the densities `first` are from them."""
        system, signal, found = self._solver.system, likely_signal(self.own), {}
        for _ in range(3):
            target = rounded_target(system.conserved, TRUSTED_SHARE / 3 * signal)
            if target not in found:
                found[target] = LocalGibbs(system, mean_fields(self.own.fields), target).first
            signal = system.conserved.as_energy(first - found[target].profiles[0])
            if target < TRUSTED_SHARE * signal:
                break
        return self.own.values_in(found[target])

    def _coordinates(self) -> dict[str, Any]:
        own, dynamics, before = self.own, self._solver.dynamics, self._prepared.conserved
        coords: dict[str, Any] = {"time": own.times, "site": np.arange(before.energy.sites)}
        if not dynamics.start:
            coords |= {name: ("site", row) for name, row in before.named(own.fields).items()}
        if dynamics.drive:
            coords["drive_amplitude"] = ("time", dynamics.drive.amplitude.curve(self._times))
            coords |= {"fine_time": own.times} if self._solver.sampled else {}
        return coords | bath_coordinates(self._solver)


def moves(estimate: Estimate, level: Array | float, solver: Solver) -> bool:
    """Whether a value that has no noise is further from its level than the allowed error."""
    return not solver.sampled and bool(np.abs(estimate.value - level).max() > solver.allowed_error)
