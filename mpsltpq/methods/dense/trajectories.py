"""A vector under a drive and baths, by Taylor series that are exact to rounding.

Between jumps it evolves with H + a(t) V − (i/2) Σ L†L. It jumps when its squared norm has fallen to
a random threshold, and the mean over many such quantum trajectories solves the Lindblad equation.
"""

import math
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.optimize import brentq

from ...arrays import Array
from ...model.protocols.dissipation import decay_operators
from ...model.system import System
from ..vectors import vector_applied, vector_expectations
from .block_operator import BlockOperator
from .propagators import MOST_TERMS, taylor_terms

# The longest step, times the bound on the generator.
_REACH = 2.0


class JumpThreshold(NamedTuple):
    """`left` is how far the log of the squared norm may still fall before the next jump."""

    seed: int
    jumps: int
    left: float

    @classmethod
    def drawn(cls, seed: int, jumps: int = 0) -> "JumpThreshold":
        return cls(seed, jumps, float(np.random.default_rng([seed, jumps, 0]).exponential()))


class Trajectories:
    def __init__(self, system: System, hamiltonian: BlockOperator) -> None:
        self._geometry, dynamics = (system.sites, system.site), system.dynamics
        self._hamiltonian, self._jumps = hamiltonian, dynamics.jumps
        self._channels = dynamics.drive.channels if dynamics.drive else []
        self._decays = decay_operators(self._jumps)
        self._decay = BlockOperator(self._decays, *self._geometry) if self._jumps else None
        self.bound = hamiltonian.radius + (self._decay.radius / 2 if self._decay else 0)
        self._driven = [BlockOperator(each.parts, *self._geometry) for each in self._channels]
        for driven, each in zip(self._driven, self._channels, strict=True):
            self.bound += driven.radius * max(map(abs, each.amplitude.extremes))

    def evolved(
        self, vectors: list[Array], time: float, end: float, threshold: JumpThreshold
    ) -> tuple[list[Array], JumpThreshold]:
        """All vectors take the jumps of the first, and are divided by its norm."""
        while time < end:
            pieces = [each.amplitude.polynomial(time) for each in self._channels]
            later = min(
                end, time + _REACH / max(self.bound, 1e-300), *(holds_to for _, holds_to in pieces)
            )
            series = [
                self._series(v, [powers for powers, _ in pieces], later - time) for v in vectors
            ]
            share, threshold = self._until_jump(series[0], later - time, threshold)
            vectors = _over_first_norm([share ** np.arange(len(terms)) @ terms for terms in series])
            if share < 1:
                later = time + share * (later - time)
                vectors, threshold = self._jumped(vectors, threshold)
            time = later
        return vectors, threshold

    def _series(self, vector: Array, amplitudes: list[Array], step: float) -> Array:
        """The terms of the vector after a step, less a factor that the constants would give."""

        def undriven(vector: Array) -> Array:
            change = _turned(self._hamiltonian, vector)
            if self._decay:
                self._decay.add_shifted(vector, -self._decay.radius / 2, change)
            return change

        driven = zip(amplitudes, (partial(_turned, each) for each in self._driven), strict=True)
        terms = np.zeros((MOST_TERMS, len(vector)), complex)
        for count, term in enumerate(taylor_terms(vector, undriven, list(driven), step)):
            terms[count] = term
        return terms[: count + 1]

    def _until_jump(
        self, terms: Array, step: float, threshold: JumpThreshold
    ) -> tuple[float, JumpThreshold]:
        """The share of the step that passes first."""
        if not self._decay:
            return 1.0, threshold
        steady = self._decay.centre * step

        def left(share: float) -> float:
            norm = float(np.linalg.norm(share ** np.arange(len(terms)) @ terms))
            return threshold.left - steady * share + 2 * math.log(norm)

        if (rest := left(1.0)) > 0:
            return 1.0, threshold._replace(left=rest)
        return min(brentq(left, 0, 1), 1 - 1e-16), threshold

    def _jumped(
        self, vectors: list[Array], threshold: JumpThreshold
    ) -> tuple[list[Array], JumpThreshold]:
        rates = vector_expectations(vectors[0], self._decays, *self._geometry).real.clip(0)
        rng = np.random.default_rng([threshold.seed, threshold.jumps, 1])
        jump = self._jumps[rng.choice(len(rates), p=rates / rates.sum())]
        vectors = [vector_applied(vector, jump, *self._geometry) for vector in vectors]
        return _over_first_norm(vectors), JumpThreshold.drawn(threshold.seed, threshold.jumps + 1)


def _over_first_norm(vectors: list[Array]) -> list[Array]:
    norm = np.linalg.norm(vectors[0])
    return [vector / norm for vector in vectors]


def _turned(generator: BlockOperator, vector: Array) -> Array:
    return -1j * generator.radius * generator.shifted(vector)
