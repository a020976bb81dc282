"""A tensor that keeps only the blocks which conserve the charges.

All charges of a state are packed into one integer, so that they add as numbers do.
`compiled/sector_layout.py` says how legs and data are stored.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import reduce
from types import ModuleType

import numpy as np

from ...arrays import Array

MOST_CHARGES = 4


def packed_charges(charges: Array) -> Array:
    """From whole numbers whose first axis runs over the kinds of charge."""
    bits = 60 // len(charges)
    return np.tensordot(1 << bits * np.arange(len(charges)), charges.astype(np.int64), 1)


def kernels() -> ModuleType:
    from mpsltpq.tensor.compiled import sector_layout

    return sector_layout


@dataclass(frozen=True, eq=False)
class Cell:
    """The states of a cell, with `charges` over (kind, state).

    For a Hermitian operator they are the matrix units |i⟩⟨j|. `mirror` then gives the adjoint of
    each, and `basis` takes coefficients in the real basis to theirs. `near` holds the operators
    that a cut protects on the right of this cell and on its left, as rows. Each has one charge,
    and the first is the identity.
    """

    charges: Array
    mirror: Array = field(default_factory=lambda: np.zeros(0, np.int64))
    basis: Array | None = None
    near: tuple[Array, Array] = (np.zeros((0, 0), complex),) * 2


PLAIN = Cell(np.zeros((1, 1), np.int64))
_REAL = Cell(PLAIN.charges, np.zeros(1, np.int64), np.ones((1, 1)))


@dataclass(frozen=True, eq=False)
class SectorTensor:
    """`steps` is what each cell state adds to the charge of the bond."""

    left: Array
    steps: Array
    right: Array
    data: Array
    cell: Cell = PLAIN

    @classmethod
    def of(
        cls, dense: Array, left: Array, steps: Array, right: Array, cell: Cell
    ) -> "SectorTensor":
        """The blocks of a dense tensor whose states are in the order of these legs."""
        places = kernels().dense_places(left, steps, right)
        return cls(left, steps, right, dense.ravel()[places].astype(complex), cell)

    def __len__(self) -> int:
        return int(self.left[1].sum())

    @property
    def shape(self) -> tuple[int, int, int]:
        return len(self), len(self.steps), int(self.right[1].sum())

    @property
    def size(self) -> int:
        return self.data.size

    def on_left_bond(self, data: Array) -> "SectorTensor":
        """The matrix that has these square blocks, or this diagonal."""
        if len(data) == len(self):
            diagonals = np.split(data, np.cumsum(self.left[1])[:-1])
            data = np.concatenate([np.diag(each).ravel() for each in diagonals])
        cell = PLAIN if self.cell.basis is None else _REAL
        return SectorTensor(self.left, cell.charges[0], self.left, data, cell)

    def filled(self) -> Array:
        """With its zeros, in the order of the sectors."""
        dense = np.zeros(math.prod(self.shape), complex)
        dense[kernels().dense_places(self.left, self.steps, self.right)] = self.data
        return dense.reshape(self.shape)

    def dense(self) -> Array:
        """As a dense MPS holds it. That of a Hermitian operator is real.

        Its bonds then have their neutral states first. Each other state and its mirror become a
        cosine and a sine side by side, which leaves a weight triangular.
        """
        if self.cell.basis is None:
            return self.filled()
        negative, neutral, _ = _halves(self.left)
        upper, (skipped, plain, mirrors) = self.filled()[negative:], _halves(self.right)
        plus, minus = upper[..., skipped + plain :], upper[..., mirrors]
        turned = np.empty_like(upper)
        turned[..., :plain] = upper[..., skipped : skipped + plain]
        turned[..., plain::2] = (plus + minus) * math.sqrt(0.5)
        turned[..., plain + 1 :: 2] = (plus - minus) * (1j * math.sqrt(0.5))
        turned, real = self.cell.basis.conj().T @ turned, np.empty(self.shape)
        real[:neutral], charged = turned[:neutral].real, turned[neutral:] * math.sqrt(2)
        real[neutral::2], real[neutral + 1 :: 2] = charged.real, charged.imag
        return real

    def identity_part(self) -> Array:
        """Of an operator: the identity's coefficient, between the neutral states of its bonds."""
        (a, rows, _), (b, columns, _) = _halves(self.left), _halves(self.right)
        return (self.cell.near[0][0].conj() @ self.filled()[a : a + rows, :, b : b + columns]).real

    def __rmatmul__(self, matrix: Array) -> "SectorTensor":
        """A matrix on the cell, which conserves the charges."""
        return self.of(matrix @ self.filled(), self.left, self.steps, self.right, self.cell)

    __array_ufunc__ = None  # so that NumPy leaves the product to the method above

    def times(self, other: "SectorTensor") -> "SectorTensor":
        legs = self.left, self.steps, self.right, other.steps, other.right
        steps, data = kernels().joined_data(*legs, self.data, other.data)
        return replace(self, steps=steps, right=other.right, data=data, cell=PLAIN)


def _halves(leg: Array) -> tuple[int, int, Array]:
    """The number of negative and of neutral states, and the mirror of each positive one."""
    sizes = leg[1].tolist()
    starts, half = np.cumsum([0, *sizes]).tolist(), len(sizes) // 2
    mirrors = [n for a in reversed(range(half)) for n in range(starts[a], starts[a + 1])]
    return starts[half], sizes[half], np.array(mirrors, int)


def reduced_density(weight: Array, tensors: Sequence[SectorTensor]) -> Array:
    """Of some neighbouring cells of a canonical pure state, from the weight on their left."""
    whole = reduce(SectorTensor.times, tensors, tensors[0].on_left_bond(weight))
    return kernels().cell_density(whole.left, whole.steps, whole.right, whole.data)
