"""Finding the sectors of a dense train.

The charge of all that lies right of a bond is a matrix on that bond. If the train conserves the
charges, its eigenvalues are whole numbers apart, and the tensors are blocks in its eigenvectors.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ...arrays import Array
from ..canonical import MOST_SETTLING_STEPS, restore
from ..linalg import column_factor, column_norms, dagger, eigh, squared_norm
from ..threads import blas_threads
from ..train import Bond, Train
from .tensor import Cell, SectorTensor, packed_charges
from .train import SectorTrain

# With these weights no two sets of small charges have nearly the same sum.
_MIX = np.array([1, 0.3819660, 0.1327433, 0.0471239])
_SETTLED = 1e-12


class _Basis(NamedTuple):
    vectors: Array  # columns
    charges: Array  # of each, in rising order

    @property
    def leg(self) -> Array:
        return np.array(np.unique(self.charges, return_counts=True))


def in_sectors(train: Train, cells: Sequence[Cell]) -> tuple[Train, float]:
    """A canonical train in blocks, and the most weight that any tensor had outside them."""
    with blas_threads(1):
        tensors = [
            tensor if cell.basis is None else cell.basis @ tensor
            for tensor, cell in zip(train.tensors, cells, strict=True)
        ]
        pairs = zip(_bond_charges(tensors, cells), train.bonds, strict=True)
        bases = [_basis(own, bond.weight, cells[0].basis is not None) for own, bond in pairs]
        sparse, lost = SectorTrain(**vars(train.copy())), 0.0
        for i, (tensor, cell) in enumerate(zip(tensors, cells, strict=True)):
            left, right = bases[i], bases[(i + 1) % len(train)]
            turned = np.tensordot(dagger(left.vectors), tensor @ right.vectors, 1)
            weight = train.bonds[i].weight @ left.vectors
            heaviest = np.abs(turned) * column_norms(weight)[:, None, None]
            a, s, b = np.unravel_index(heaviest.argmax(), turned.shape)
            steps = packed_charges(cell.charges)
            if cell.basis is None:  # each bond counts its charges from its own zero
                steps = steps - (left.charges[a] + steps[s] - right.charges[b])
            own = sparse.tensors[i] = SectorTensor.of(turned, left.leg, steps, right.leg, cell)
            lost = max(lost, squared_norm(np.tensordot(weight, turned - own.filled(), 1)))
            sparse.bonds[i] = Bond(_weights(weight, left.leg))
    return sparse, lost


def restored(sparse: Train) -> Train:
    """Without the states that carry no weight, whose charges mean nothing."""
    gains = sparse.gains.copy()
    with blas_threads(1):
        restore(sparse)
    sparse.gains = gains
    return sparse


def _bond_charges(tensors: Sequence[Array], cells: Sequence[Cell]) -> list[Array]:
    """For each bond, over (kind, state, state), and up to a constant."""
    count, size = len(tensors), len(tensors[0])
    found = [np.zeros((len(cells[0].charges), size, size))] * count
    for step in range(count + MOST_SETTLING_STEPS):
        i = (-1 - step) % count
        tensor, right = tensors[i], found[(i + 1) % count]
        charged = tensor @ right[:, None] - tensor * cells[i].charges[:, None, :, None]
        own = charged.reshape(len(right), len(tensor), -1) @ dagger(tensor.reshape(len(tensor), -1))
        if cells[i].basis is None:
            own = own - own[:, :1, :1].real * np.eye(len(tensor))
        old, found[i] = found[i], own
        if step >= count - 1 and old.shape == own.shape and np.abs(own - old).max() < _SETTLED:
            break
    return found


def _basis(charges: Array, weight: Array, hermitian: bool) -> _Basis:
    vectors = eigh(np.tensordot(_MIX[: len(charges)], charges, 1))[1]
    values = (vectors.conj() * (charges @ vectors)).sum(axis=1).real
    if not hermitian:
        values = values - values[:, [column_norms(weight @ vectors).argmax()]]
    labels = packed_charges(values.round())
    order = np.argsort(labels, kind="stable")
    if not hermitian:
        return _Basis(vectors[:, order], labels[order])
    # The mirror of a state is its conjugate, and the neutral ones are real.
    order = order[labels[order] > 0][: (len(order) - 1) // 2]
    positive, above = vectors[:, order], labels[order]
    neutral = eigh((positive @ dagger(positive)).real)[1][:, : len(vectors) - 2 * len(order)]
    mirrors = np.argsort(-above, kind="stable")
    return _Basis(
        np.hstack([positive[:, mirrors].conj(), neutral, positive]),
        np.r_[-above[mirrors], np.zeros(neutral.shape[1], np.int64), above],
    )


def _weights(weight: Array, leg: Array) -> Array:
    factors = []
    for columns in np.split(weight, np.cumsum(leg[1])[:-1], axis=1):
        size = columns.shape[1]
        factors.append(column_factor(np.vstack([columns, 1e-30 * np.eye(size)])).ravel())
    return np.concatenate(factors).astype(complex)
