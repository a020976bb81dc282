"""Exponentials of bond generators."""

from collections.abc import Callable, Sequence
from itertools import combinations
from typing import Protocol

import numpy as np
import scipy.linalg

from ..arrays import Array
from .linalg import dagger, eigh

# Enough for the distinct layers of two fourth-order steps.
_CACHED_LAYERS = 16


class Gate(Protocol):
    """A square matrix, or what acts like one on the middle leg of a block."""

    def __len__(self) -> int: ...
    def __matmul__(self, block: Array, /) -> Array: ...


class GateSource(Protocol):
    def layer(self, parity: int, duration: float, start: float = 0.0) -> dict[int, Gate]:
        """The gates of the even or odd bonds, by the index of each bond's first cell."""


def kinds_of(*matrices: Sequence[Array]) -> list[int]:
    """A number for each bond, which is the same where all of its matrices are."""
    kinds: dict[bytes, int] = {}
    keys = (b"".join(each.tobytes() for each in own) for own in zip(*matrices, strict=True))
    return [kinds.setdefault(key, len(kinds)) for key in keys]


class Gates:
    """exp(rate × duration × generator) for each bond, passed through `represent`.

    Generators are Hermitian. Equal ones, as on a uniform chain, share their gates.
    """

    def __init__(
        self, generators: Sequence[Array], rate: complex, represent: Callable[[Array], Gate]
    ) -> None:
        self._rate, self._represent = rate, represent
        self._kinds = kinds_of(generators)
        self._spectra = {
            k: eigh(g) for k, g in dict(zip(self._kinds, generators, strict=True)).items()
        }
        self._cache: dict[tuple[int, float], dict[int, Gate]] = {}

    def layer(self, parity: int, duration: float, start: float = 0.0) -> dict[int, Gate]:
        layer = self._cache.get((parity, duration))
        if layer is None:
            if len(self._cache) >= _CACHED_LAYERS:
                self._cache.clear()
            gates = {kind: self._gate(kind, duration) for kind in set(self._kinds[parity::2])}
            layer = {i: gates[self._kinds[i]] for i in range(parity, len(self._kinds), 2)}
            self._cache[parity, duration] = layer
        return layer

    def _gate(self, kind: int, duration: float) -> Gate:
        values, vectors = self._spectra[kind]
        return self._represent(vectors * np.exp(self._rate * duration * values) @ dagger(vectors))


class FlowGates:
    """The solutions of dU/dt = (G₀ + Σ aᵢ(t) Gᵢ) U on each bond, for any `generators` G.

    `moments` gives each ∫ a dt and ∫ a (t − middle) dt from a start and a duration, which is all
    that Magnus' series needs up to its fourth order. Without it there is only G₀.
    """

    def __init__(
        self,
        generators: Sequence[Sequence[Array]],
        moments: Callable[[float, float], Array] | None,
        represent: Callable[[Array], Gate],
    ) -> None:
        self._moments, self._represent, self._kinds = moments, represent, kinds_of(*generators)
        self._matrices = dict(zip(self._kinds, zip(*generators, strict=True), strict=True))
        self._commutators = {
            kind: {(i, j): a @ b - b @ a for (i, a), (j, b) in combinations(enumerate(own), 2)}
            for kind, own in self._matrices.items()
        }
        self._cache: dict[tuple[int, float], Gate] = {}

    def layer(self, parity: int, duration: float, start: float = 0.0) -> dict[int, Gate]:
        areas, factors = self._moments(start, duration) if self._moments else ((), ())
        if len(self._cache) > _CACHED_LAYERS * len(self._matrices):
            self._cache.clear()
        moments = [duration, *areas], [0.0, *factors]
        gates = {k: self._gate(k, *moments) for k in set(self._kinds[parity::2])}
        return {i: gates[self._kinds[i]] for i in range(parity, len(self._kinds), 2)}

    def _gate(self, kind: int, areas: list[float], factors: list[float]) -> Gate:
        own, duration = self._matrices[kind], areas[0]
        if duration and any(driven.any() for driven in own[1:]):
            exponent = sum(area * each for area, each in zip(areas, own, strict=True))
            for (i, j), commutator in self._commutators[kind].items():
                exponent += (factors[i] * areas[j] - factors[j] * areas[i]) / duration * commutator
            return self._represent(scipy.linalg.expm(exponent))
        if (kind, duration) not in self._cache:
            self._cache[kind, duration] = self._represent(scipy.linalg.expm(duration * own[0]))
        return self._cache[kind, duration]
