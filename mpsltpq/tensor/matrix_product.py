"""The MPS that every sweep works on."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.special import entr

from ..arrays import Array, Arrays
from .backends import on_host
from .linalg import identity, lq


@dataclass(frozen=True, eq=False)
class Bond:
    """What a bond knows of the rest of the MPS.

    `weight` is an upper triangle W such that W†W is the reduced density matrix of the bond, so its
    singular values are the Schmidt values. Diagonalising it would cost as much as the rest of an
    update. Until the MPS is canonicalised it may be a vector instead, the root of that density
    matrix's diagonal: see `Truncation`.

    An MPS that stands for an operator also carries the trace of all to the left and of all to the
    right, as unit vectors, and the number of leading states of the bond that its truncation
    `reserved` to protect them.
    """

    weight: Array
    left_trace: Array | None = None
    right_trace: Array | None = None
    reserved: int = 0

    def weighted(self, matrix: Array) -> Array:
        """Apply the weight to a matrix whose rows run over this bond first."""
        by_bond, weight = matrix.reshape(self.weight.shape[-1], -1), self.weight
        product = weight[:, None] * by_bond if weight.ndim == 1 else weight @ by_bond
        return product.reshape(-1, matrix.shape[1])


@dataclass(eq=False)
class MatrixProduct:
    """exp(log_scale) Tr(tensors[0] tensors[1] ...), each tensor with legs (left, cell, right).

    `bonds[i]` is left of `tensors[i]`, and `bonds[0]` is also right of the last one. An open
    MPS is a loop whose bond 0 has dimension 1. In canonical form each tensor is a right isometry.
    Arrays are replaced and never written to, so copies share them.

    `discarded` sums the weight that each bond has lost. `discard_rate` sums each loss divided by
    the time step of its gate: a loss goes as the step squared, so only `discard_rate` is the same
    for any step. `local_log_norms` holds the part of `log_scale` that came from a change of the
    norm at each cell.
    """

    tensors: list[Any]
    bonds: list[Bond]
    log_scale: float
    discarded: Array
    discard_rate: Array
    local_log_norms: Array

    @classmethod
    def of(cls, tensors: Sequence[Array], log_scale: float = 0.0) -> "MatrixProduct":
        """An MPS that is not in canonical form yet."""
        bonds = [Bond(identity(len(t), t) / math.sqrt(len(t))) for t in tensors]
        return cls(list(tensors), bonds, log_scale, *np.zeros((3, len(bonds))))

    def packed(self) -> Arrays:
        """Plain arrays, from which `unpacked` makes the very same MPS."""
        arrays = {
            "log_scale": np.array(self.log_scale),
            "discarded": self.discarded,
            "leak": self.discard_rate,
            "gains": self.local_log_norms,
            "reserved": np.array([bond.reserved for bond in self.bonds]),
        }
        for i, (tensor, bond) in enumerate(zip(self.tensors, self.bonds, strict=True)):
            arrays |= {f"tensor{i}": tensor, f"weight{i}": bond.weight}
            if bond.left_trace is not None and bond.right_trace is not None:
                arrays |= {f"left{i}": bond.left_trace, f"right{i}": bond.right_trace}
        return arrays

    @classmethod
    def unpacked(cls, arrays: Arrays) -> "MatrixProduct":
        bonds = [
            Bond(arrays[f"weight{i}"], arrays.get(f"left{i}"), arrays.get(f"right{i}"), reserved)
            for i, reserved in enumerate(arrays["reserved"].tolist())
        ]
        tensors = [arrays[f"tensor{i}"] for i in range(len(bonds))]
        ledgers = arrays["discarded"], arrays["leak"], arrays["gains"]
        return cls(tensors, bonds, float(arrays["log_scale"]), *ledgers)

    def __len__(self) -> int:
        return len(self.tensors)

    def pair(self, i: int) -> tuple[Any, Any]:
        """Tensor i and the next."""
        return self.tensors[i], self.tensors[(i + 1) % len(self)]

    def bonds_round(self, i: int) -> tuple[Bond, Bond, Bond]:
        """The bonds left of that pair, within it and right of it."""
        return self.bonds[i], self.bonds[(i + 1) % len(self)], self.bonds[(i + 2) % len(self)]

    def copy(self) -> "MatrixProduct":
        ledgers: Any = {
            name: getattr(self, name).copy()
            for name in ("discarded", "discard_rate", "local_log_norms")
        }
        return replace(self, tensors=list(self.tensors), bonds=list(self.bonds), **ledgers)

    def converted(self, precision: Callable[[Array], Array]) -> "MatrixProduct":
        (mps := self.copy()).convert(precision)
        return mps

    def convert(self, precision: Callable[[Array], Array]) -> None:
        """Its tensors, one at a time so that it is never held twice. All else stays in double."""
        for i, tensor in enumerate(self.tensors):
            self.tensors[i] = precision(tensor)

    def moved(self, move: Callable[[Any], Any]) -> "MatrixProduct":
        """A copy with its tensors and bonds on another device. Its ledgers stay on the host."""

        def bond(old: Bond) -> Bond:
            traces = (t if t is None else move(t) for t in (old.left_trace, old.right_trace))
            return Bond(move(old.weight), next(traces), next(traces), old.reserved)

        return replace(self.converted(move), bonds=list(map(bond, self.bonds)))

    @property
    def is_on_device(self) -> bool:
        return not isinstance(self.bonds[0].weight, np.ndarray)

    def on_host(self) -> "MatrixProduct":
        return self.moved(on_host) if self.is_on_device else self

    def dense(self) -> "MatrixProduct":
        """With plain arrays, as a block-sparse MPS must be for most ways of reading it."""
        return self

    def identity_part(self, i: int) -> Array:
        """Of the tensor of an operator, in a basis whose element 0 is the identity."""
        return self.tensors[i][:, 0, :]

    @property
    def largest_bond(self) -> int:
        return max(len(tensor) for tensor in self.tensors)


def joined(tensors: Sequence[Array]) -> Array:
    """Contract neighbouring tensors into one, with legs (left, all their cells, right)."""
    block = tensors[0]
    for tensor in tensors[1:]:
        product = block.reshape(-1, len(tensor)) @ tensor.reshape(len(tensor), -1)
        block = product.reshape(len(block), -1, tensor.shape[2])
    return block


def as_vector(tensors: Sequence[Array]) -> Array:
    """Contract the whole MPS, closing bond too. Two halves keep the memory low."""
    middle = len(tensors) // 2
    first, second = joined(tensors[:middle]), joined(tensors[middle:])
    return np.tensordot(first, second, ((0, 2), (2, 0))).reshape(-1)


def split_exactly(block: Array, dimensions: Sequence[int]) -> list[Array]:
    """Undo `joined`: cut a block (left, cells, right) into tensors for cells of these sizes."""
    tensors = []
    for dimension in reversed(dimensions[1:]):
        left, right = len(block), block.shape[2]
        rest, rows = lq(block.reshape(-1, dimension * right))
        tensors.append(rows.reshape(-1, dimension, right))
        block = rest.reshape(left, -1, len(rows))
    return [block, *reversed(tensors)]


def entropies_within(block: Array, dimension: int) -> list[float]:
    """After each site of a block (left, sites, right) whose two bonds are orthonormal."""
    found = []
    for site in range(1, round(math.log(block.shape[1], dimension)) + 1):
        matrix = block.reshape(len(block) * dimension**site, -1)
        weights = np.linalg.svd(matrix, compute_uv=False) ** 2
        found.append(float(entr(weights / weights.sum()).sum()))
    return found
