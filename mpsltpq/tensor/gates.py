"""Exponentials of bond generators."""

from collections.abc import Callable, Sequence
from typing import Protocol

import numpy as np

from ..arrays import Array
from .linalg import dagger, eigh

# Enough for the distinct layers of two fourth-order steps.
_CACHED_LAYERS = 16


class Gate(Protocol):
    """A square matrix, or what acts like one on the middle leg of a block."""

    def __len__(self) -> int: ...
    def __matmul__(self, block: Array, /) -> Array: ...


class Gates:
    """exp(rate × duration × generator) for each bond, passed through `represent`.

    Generators are Hermitian. Equal ones, as on a uniform chain, share their gates.
    """

    def __init__(
        self, generators: Sequence[Array], rate: complex, represent: Callable[[Array], Gate]
    ) -> None:
        self._rate, self._represent = rate, represent
        kinds: dict[bytes, int] = {}
        self._kinds = [kinds.setdefault(g.tobytes(), len(kinds)) for g in generators]
        self._spectra = {
            k: eigh(g) for k, g in dict(zip(self._kinds, generators, strict=True)).items()
        }
        self._cache: dict[tuple[int, float], dict[int, Gate]] = {}

    def layer(self, parity: int, duration: float) -> dict[int, Gate]:
        """The gates of the even or odd bonds, by the index of each bond's first cell."""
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
