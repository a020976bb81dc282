"""Following a local Gibbs state through time."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ...arrays import Array, Arrays
from ...methods.interface import Solver, SolverState
from ...running.tasks import States, Timed
from ...uncertainty.convergence_runs import losses
from ...uncertainty.estimate import Estimate, combine, stacked
from ...uncertainty.windows import Window, log_weights
from .correlators import Correlator

# Quick cooling takes two layers for a step, where the usual takes ten.
_QUICK_EFFORT = 0.4


@dataclass(eq=False)
class History(Timed):
    """`fields` is over (charge, site). A state of one's own is taken as it is.

    The densities at time 0 are always kept, so that the times asked for cannot change the pairing.
    """

    name: str
    solver: Solver
    fields: Array
    times: Array
    # On each site: an operator, or its parts.
    observables: Mapping[str, Sequence[Any]] = field(default_factory=dict)
    correlators: Sequence[Correlator] = field(default=(), kw_only=True)
    stream: int = 0
    samples: int | None = None
    local: bool = False  # whether to keep the weight of each site
    clock: str = "time"  # the dimension of its times in a result

    def __post_init__(self) -> None:
        conserved = self.solver.conserved
        self.names = [*conserved.names, *conserved.current_names, *self.observables]
        self.firsts = [f"first_{name}" for name in conserved.names]
        sums = [
            op if isinstance(op, list) else [op] for own in self.observables.values() for op in own
        ]
        self.further = [part for parts in sums for part in parts]
        self._starts = np.cumsum([0, *map(len, sums[:-1])])
        self.constants = {"log_z": (), **dict.fromkeys(self.firsts, ("site",))}
        self.constants |= {"site_log_z": ("site",)} if self.local else {}
        self.readings = {**dict.fromkeys(self.names, ("site",)), "truncation_error": ()}
        self.readings |= {n: dims for each in self.correlators for n, dims in each.readings.items()}
        self.dtypes = {name: each.dtype for each in self.correlators for name in each.readings}
        self.grid, self.betas = {self.clock: len(self.times)}, conserved.beta(self.fields)

    @property
    def effort(self) -> float:
        return self.solver.effort_to_follow(self.times) + cooling_effort(self.fields)

    @property
    def strength(self) -> float:
        return self.solver.conserved.profile_strength(self.fields)

    @property
    def rereads(self) -> bool:
        return self.reads_ring or bool(self.further or self.correlators)

    def begin(self, start: SolverState) -> tuple[dict[str, Any], States]:
        state = start if self.solver.dynamics.start else start.cooled(self.fields)
        return self._constants(state), (state,)

    def _constants(self, state: SolverState) -> dict[str, Any]:
        firsts = dict(zip(self.firsts, state.profiles[0], strict=True))
        weights = log_weights_of(state, self.local)
        return ({"log_z": 0.0} if self.solver.dynamics.start else weights) | firsts

    def read(self, stop: int, states: States) -> tuple[dict[str, Any], States]:
        values = self.values_in(states[0]) | losses(states)
        for each in self.correlators:
            values |= each.read(states[0])
        return values, states

    def values_in(self, state: SolverState) -> Arrays:
        observed = np.zeros(0)
        if self.further:
            observed = np.add.reduceat(state.expectations(self.further).real, self._starts)
        values = np.append(state.profiles, observed).reshape(len(self.names), -1)
        return dict(zip(self.names, values, strict=True))

    def known_values(self, state: SolverState) -> Arrays:
        """What `means` would give of a state that does not move."""
        values = self.values_in(state)
        firsts = dict(zip(self.firsts, state.profiles[0], strict=True))
        return values | firsts | {"log_z": np.asarray(state.log_z)}

    def means(self, window: Window, values: Arrays) -> dict[str, Estimate]:
        logs = log_weights(values)
        later = values.get("site_later_log_z", logs)
        means = {name: window.mean(values[name], later) for name in self.names}
        means |= {name: window.mean(values[name], logs) for name in self.firsts}
        return means | {"log_z": window.log_z(logs)}

    def correlated(self, window: Window, values: Arrays) -> dict[str, Estimate]:
        return {each.name: each.estimate(window, values) for each in self.correlators}

    def first_densities(self, estimates: Mapping[str, Estimate]) -> Estimate:
        """Over (charge, site)."""
        if not self.firsts:  # a circuit need conserve nothing
            return combine(lambda _: np.zeros((0, self.solver.system.sites)), estimates["log_z"])
        return stacked([estimates[name] for name in self.firsts])


@dataclass(eq=False)
class LateCooling(History):
    """The control variate for a steep profile. It evolves at uniform `fields`, and is cooled by the
    `rest` of the profile only where it is read.

    Evolution leaves the uniform ensemble as it is, so the control variate's mean never changes. Yet
    it has the noise of the true history, wherever the profile is flat over the distance that energy
    travels.
    """

    rest: Array = field(kw_only=True)

    def __post_init__(self) -> None:
        super().__post_init__()
        self.readings = {**self.readings, "site_later_log_z": ("site",)}

    @property
    def effort(self) -> float:
        each = _QUICK_EFFORT * cooling_effort(self.rest) + self.solver.least_effort / 2
        return super().effort + len(self.times) * each

    def begin(self, start: SolverState) -> tuple[dict[str, Any], States]:
        state = start.cooled(self.fields)
        return self._constants(state.quickly_cooled(self.rest)), (state,)

    def read(self, stop: int, states: States) -> tuple[dict[str, Any], States]:
        cooled = states[0].quickly_cooled(self.rest)
        return super().read(stop, (cooled,))[0] | {"site_later_log_z": cooled.site_log_z}, states


def log_weights_of(state: SolverState, local: bool) -> dict[str, Any]:
    return {"log_z": state.log_z} | ({"site_log_z": state.site_log_z} if local else {})


def cooling_effort(fields: Array) -> float:
    """Cooling takes β/2 in steps half as long, while the bonds are still filling."""
    return float(np.abs(fields).max(initial=0)) / 2


def mean_fields(fields: Array) -> Array:
    return fields.mean(axis=1, keepdims=True) + 0 * fields
