"""Reading an MPS site by site: all pairs of one-site operators, and snapshots of every site.

    ┌──┬──┬──┬──┬──┐
    │  A  P  P  B  │      what stands left of a site is its environment, and each A starts one
    └──┴──┴──┴──┴──┘

Each tensor holds one site. A loop stands for the infinite chain that repeats it.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence

import numpy as np

from ..arrays import Array
from .linalg import dagger

# The shots that are drawn together, which bounds the memory.
_SHOTS_AT_ONCE = 4096


class Sitewise(ABC):
    """Environments are stacked along their first axis. `first` is that of no operator."""

    tensors: Sequence[Array]
    first: Array
    identity: Array

    @abstractmethod
    def moved(self, environments: Array, site: int, operator: Array) -> Array:
        """Past this site, with the operator on it."""

    @abstractmethod
    def closing(self, site: int, operator: Array) -> Array:
        """Times a flat environment, it gives the mean with this operator as the last."""

    @abstractmethod
    def outcomes(self, earlier: Array, site: int) -> tuple[Array, Array]:
        """What each shot becomes with each outcome here, and its chance, up to a factor."""

    def ordered_means(
        self, firsts: Array, seconds: Array, string: Array, is_loop: bool = False
    ) -> Array:
        """⟨A(i) B(j)⟩ over (i, j) for j past i, with `string` on each site between the two.

        In a loop, each j before i is reached by going on round it. All else is zero.
        """
        count = len(self.tensors)
        found, plain, opened = np.zeros((count, count), complex), self.first, self.first[:0]
        for place in range(2 * count - 1 if is_loop else count):
            site, starts = place % count, range(max(place - count + 1, 0), min(place, count))
            opened = opened[len(opened) - len(starts) :]
            closing = self.closing(site, seconds[site])
            found[starts, site] = opened.reshape(len(starts), closing.size) @ closing
            opened = self.moved(opened, site, string)
            if place < count:
                opened = np.concatenate([opened, self.moved(plain, site, firsts[site])])
                plain = self.moved(plain, site, self.identity)
        return found

    def shots(self, count: int, rng: np.random.Generator) -> Array:
        """Over (shot, site) of an open MPS. Each site is drawn in view of those before it."""
        found = np.zeros((count, len(self.tensors)), np.int64)
        for start in range(0, count, _SHOTS_AT_ONCE):
            own = found[start : start + _SHOTS_AT_ONCE]
            earlier, every = np.ones((len(own), 1)), np.arange(len(own))
            for site in range(len(self.tensors)):
                later, chances = self.outcomes(earlier, site)
                totals = chances.cumsum(axis=1)
                own[:, site] = np.sum(totals <= rng.random((len(own), 1)) * totals[:, -1:], axis=1)
                earlier = later[every, own[:, site]]
                earlier = earlier / np.linalg.norm(earlier, axis=1, keepdims=True)
        return found


class Amplitudes(Sitewise):
    """A pure state of right isometries. Operators are matrices, and environments (bra, ket)."""

    def __init__(self, tensors: Sequence[Array], weight: Array) -> None:
        self.tensors, self.first = tensors, (dagger(weight) @ weight)[None]
        self.identity = np.eye(tensors[0].shape[1])

    def moved(self, environments: Array, site: int, operator: Array) -> Array:
        tensor = self.tensors[site]
        left, size, right = tensor.shape
        half = environments.reshape(-1, left) @ (operator @ tensor).reshape(left, -1)
        return dagger(tensor.reshape(-1, right)) @ half.reshape(-1, left * size, right)

    def closing(self, site: int, operator: Array) -> Array:
        tensor = self.tensors[site]
        bra, ket = (each.reshape(len(tensor), -1) for each in (tensor, operator @ tensor))
        return (bra.conj() @ ket.T).ravel()

    def outcomes(self, earlier: Array, site: int) -> tuple[Array, Array]:
        later = np.tensordot(earlier, self.tensors[site], 1)
        return later, np.linalg.norm(later, axis=2) ** 2


class Traces(Sitewise):
    """A density operator, from the traces on its first bond. `projectors` are the outcomes.

    An operator is its vector of weights for a site's coefficients, of which the first is the trace.
    """

    def __init__(
        self, tensors: Sequence[Array], left: Array, right: Array, projectors: Array
    ) -> None:
        self.identity, self._projectors = np.eye(tensors[0].shape[1])[0], projectors
        scaled, self._rights = list(tensors), [right] * len(tensors)  # those right of each site
        for site in range(len(tensors) - 1, -1, -1):
            before = tensors[site][:, 0] @ self._rights[site]
            scale = np.linalg.norm(before) if site else (left @ before) / (left @ right)
            scaled[site] = tensors[site] / scale
            if site:
                self._rights[site - 1] = before / scale
        self.tensors, self.first = scaled, left[None] / (left @ right)

    def moved(self, environments: Array, site: int, operator: Array) -> Array:
        return environments @ (operator @ self.tensors[site])

    def closing(self, site: int, operator: Array) -> Array:
        return self.tensors[site] @ self._rights[site] @ operator

    def outcomes(self, earlier: Array, site: int) -> tuple[Array, Array]:
        later = np.tensordot(earlier, self._projectors @ self.tensors[site], 1)
        # Truncation can leave an outcome that never happens a little below zero.
        return later, np.maximum(later @ self._rights[site], 0)
