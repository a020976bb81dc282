"""Following a local Gibbs state through time."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ...arrays import Array
from ...methods.protocol import Solver, SolverState
from ...model.local import LocalOperator
from ...running.tasks import States, Timed


@dataclass(eq=False)
class History(Timed):
    """`fields` is over (charge, site), with β first.

    The densities at time 0 are always kept, so that the times asked for cannot change a value.
    """

    name: str
    solver: Solver
    fields: Array
    times: Array
    observables: Mapping[str, list[LocalOperator]] = field(default_factory=dict)
    stream: int = 0
    samples: int | None = None

    def __post_init__(self) -> None:
        conserved = self.solver.conserved
        self.names = [*conserved.names, *conserved.current_names, *self.observables]
        self.firsts = [f"first_{name}" for name in conserved.names]
        self.further = [op for operators in self.observables.values() for op in operators]
        self.constants = {"log_z": (), **dict.fromkeys(self.firsts, ("site",))}
        self.readings = {**dict.fromkeys(self.names, ("site",)), "truncation_error": ()}
        self.grid = {"time": len(self.times)}

    @property
    def effort(self) -> float:
        return self.solver.effort_to_follow(self.times) + cooling_effort(self.fields)

    def begin(self, start: SolverState) -> tuple[dict[str, Any], States]:
        state = start.cooled(self.fields)
        firsts = dict(zip(self.firsts, state.profiles[0], strict=True))
        return {"log_z": state.log_z, **firsts}, (state,)

    def read(self, stop: int, states: States) -> tuple[dict[str, Any], States]:
        [state] = states
        observed = state.expectations(self.further).real if self.further else np.zeros(0)
        values = np.append(state.profiles, observed).reshape(len(self.names), -1)
        readings = dict(zip(self.names, values, strict=True))
        return readings | {"truncation_error": state.truncation_error}, states


def cooling_effort(fields: Array) -> float:
    """Cooling takes β/2 in steps half as long, while the bonds are still filling."""
    return float(np.abs(fields).max()) / 2
