"""Twice the time at the same bond: Bρ evolves forwards and A backwards, and they meet halfway.

Tr[A(n) U(t) Bρ U(t)†] = Tr[U(s)† A(n) U(s) · U(t − s) Bρ U(t − s)†] for any s (arXiv:1301.2246). On
a uniform chain every A(n) is the same operator moved along, so one evolution serves all sites.
"""

from typing import Any

import numpy as np

from ...arrays import Array
from ...methods.protocol import Solver, SolverState, disturbance, response
from ...model.local import LocalOperator, is_hermitian
from ...running.tasks import States
from ...tensor.trotter import step_count
from .disturbance import Disturbance, parts

# ρ and its two disturbed forms.
_FORWARD = 3


class Halfway(Disturbance):
    """`probe` is A at the place `home`. Each Hermitian part of it disturbs the identity."""

    def __init__(
        self,
        solver: Solver,
        fields: Array,
        times: Array,
        probe: LocalOperator,
        source: LocalOperator,
        home: int,
    ) -> None:
        super().__init__(solver, fields, times, [[probe]], source, local=False)
        self._probe, self._offsets = probe, np.arange(solver.system.sites) - home
        self._backward = 1 if is_hermitian(probe.matrix) else 2

    @property
    def most_states(self) -> int:
        return _FORWARD + self._backward

    @property
    def effort(self) -> float:
        return super().effort / 2

    def begin(self, start: SolverState) -> tuple[dict[str, Any], States]:
        constants, states = super().begin(start)
        return constants, (*states, *start.disturbed(self._probe)[: self._backward])

    def evolved(self, states: States, duration: float) -> States:
        """The sides take whole steps in turn, since half a step costs as much as a whole one."""
        steps, lead = step_count(duration, self.solver.step), states[0].time + states[-1].time
        ahead = int(np.clip(np.floor(steps * (1 - lead / duration) / 2 + 0.25), 0, steps))
        forward, backward = (duration * (count / steps) for count in (ahead, ahead - steps))
        return tuple(s.evolved(forward if i < _FORWARD else backward) for i, s in enumerate(states))

    def read(self, stop: int, states: States) -> tuple[dict[str, Any], States]:
        sites = range(self._probe.start, self._probe.stop)
        met = [each.overlaps(states[:_FORWARD], sites, self._offsets) for each in states[_FORWARD:]]
        strength = 2 * disturbance(self._probe)
        own, *disturbed = np.tensordot([1, -1j][: len(met)], np.subtract(met, 1), 1) / strength
        return {
            "correlation": parts(response(own, disturbed, self.source)),
            "a": parts(own + np.trace(self._probe.matrix) / len(self._probe.matrix)),
            "truncation_error": states[0].truncation_error,
        }, states
