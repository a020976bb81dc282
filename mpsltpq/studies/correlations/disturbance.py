"""A local Gibbs state that evolves beside what a local operator has made of it."""

from typing import Any

import numpy as np

from ...arrays import Array, Arrays
from ...methods.interface import Solver, SolverState, disturbance, response
from ...model.local import LocalOperator, is_hermitian, is_odd
from ...running.tasks import States, Timed
from ...tensor.trotter import step_count
from ...uncertainty.convergence_runs import losses
from ...uncertainty.estimate import Estimate, combine, debiased
from ...uncertainty.windows import Window, log_weights
from ..shared.histories import cooling_effort, log_weights_of

# A "place" is a site of the simulated chain, and a "part" is the real or the imaginary one.
_PROFILE = ("place", "part")
# ρ and its two disturbed forms.
_FORWARD = 3


class Disturbance(Timed):
    """Reads ⟨A(n,t) B⟩ − ⟨A(n,t)⟩⟨B⟩ within each sample, and the two means.

    `probes` holds the parts of A at each place, and `source` is B.
    """

    name, rereads = "disturbance", True

    def __init__(
        self,
        solver: Solver,
        fields: Array,
        times: Array,
        probes: list[list[LocalOperator]],
        source: LocalOperator,
        local: bool,
    ) -> None:
        self.solver, self.fields, self.times, self.local = solver, fields, times, local
        self.source, self.grid = source, {"time": len(times)}
        self.betas = solver.conserved.beta(fields)
        self.most_states = 1 + solver.disturbed_states
        self._probes = [part for each in probes for part in each]
        self._firsts = np.cumsum([0, *map(len, probes[:-1])])
        self.constants = {"log_z": (), "b": ("part",)}
        self.constants |= {"site_log_z": ("place",)} if local else {}
        self.readings = {"correlation": _PROFILE, "a": _PROFILE, "truncation_error": ()}

    @property
    def sizes(self) -> dict[str, int]:
        return {"place": self.solver.system.sites, "part": 2}

    @property
    def effort(self) -> float:
        following = self.solver.effort_to_follow(self.times)
        return self.most_states * following + cooling_effort(self.fields)

    def begin(self, start: SolverState) -> tuple[dict[str, Any], States]:
        state = start.cooled(self.fields)
        odd = is_odd(self.source, self.solver.energy.site)
        mean = np.zeros(1) if odd else state.expectations([self.source])
        constants = log_weights_of(state, self.local) | {"b": parts(mean[0])}
        return constants, (state, *state.disturbed(self.source))

    def read(self, stop: int, states: States) -> tuple[dict[str, Any], States]:
        values = states[0].correlated(states[1:], self.source, self._probes)
        correlation, a = (parts(np.add.reduceat(each, self._firsts)) for each in values)
        # That of a disturbed density operator would depend on how strongly it was disturbed.
        lost = losses(states if self.solver.shows_its_error else states[:1])
        return {"correlation": correlation, "a": a, **lost}, states


def mean_correlation(
    window: Window, values: Arrays, stops: Array | slice = slice(None)
) -> Estimate:
    """Over (time, place): each sample's own, plus the covariance of ⟨A⟩ and ⟨B⟩ between samples.

    Taking the means from the same samples cancels all the noise of ⟨A B⟩ outside the light cone.
    """
    own, a = (_complex(values[name][:, stops]) for name in ("correlation", "a"))
    b = _complex(values["b"])[:, None, None]
    a, b = a - a[0], b - b[0]
    means = (window.mean(each, log_weights(values)) for each in (own + a * b, a, b))
    return debiased(combine(lambda both, first, second: both - first * second, *means))


def parts(values: Array) -> Array:
    return np.stack([values.real, values.imag], axis=-1)


def _complex(pairs: Array) -> Array:
    return pairs[..., 0] + 1j * pairs[..., 1]


class Halfway(Disturbance):
    """Twice the time at the same bond: Bρ evolves forwards and A backwards, and they meet halfway.

    Tr[A(n) U(t) Bρ U(t)†] = Tr[U(s)† A(n) U(s) · U(t − s) Bρ U(t − s)†] for any s
    (arXiv:1301.2246). On a uniform chain every A(n) is the same operator moved along, so one
    evolution serves all sites. `probe` is A at the place `home`. Each Hermitian part of it disturbs
    the identity.
    """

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
        self.most_states += self._backward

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
            **losses(states[:1]),
        }, states
