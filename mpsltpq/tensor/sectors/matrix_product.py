"""An MPS of block-sparse tensors, and finding the sectors of a dense one.

The charge of all that lies right of a bond is a matrix on that bond. If the MPS conserves the
charges, its eigenvalues are whole numbers apart, and the tensors are blocks in its eigenvectors.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ...arrays import Array, Arrays
from ..canonical import MOST_SETTLING_STEPS, canonicalise
from ..linalg import column_factor, column_norms, dagger, eigh, squared_norm
from ..matrix_product import Bond, MatrixProduct
from ..threads import blas_threads
from ..update import Truncation
from .tensor import Cell, SectorTensor, kernels, packed_charges
from .update import NO_GATE, sector_update

_KEEPING_ALL = Truncation(2**31, 0.0)
# With these weights no two sets of small charges have nearly the same sum.
_MIX = np.array([1, 0.3819660, 0.1327433, 0.0471239])
_SETTLED = 1e-12


class SectorMPS(MatrixProduct):
    """Its tensors are `SectorTensor`s, and each weight is the data of its square blocks.

    As in a dense MPS, a weight may be its diagonal alone until the MPS is canonicalised. The traces
    of an operator are those of the neutral states of each bond.
    """

    def packed(self) -> Arrays:
        arrays = super().packed()
        for i, tensor in enumerate(self.tensors):
            arrays |= {f"tensor{i}": tensor.data, f"leg{i}": tensor.left, f"steps{i}": tensor.steps}
        return arrays

    def convert(self, precision: Callable[[Array], Array]) -> None:
        for i, tensor in enumerate(self.tensors):
            self.tensors[i] = replace(tensor, data=precision(tensor.data))

    def dense(self) -> MatrixProduct:
        bonds = []
        for tensor, bond in zip(self.tensors, self.bonds, strict=True):
            left, right = (
                trace if trace is None else np.r_[trace, np.zeros(len(tensor) - len(trace))]
                for trace in (bond.left_trace, bond.right_trace)
            )
            weight = tensor.on_left_bond(bond.weight).dense()[:, 0]
            bonds.append(Bond(weight, left, right, bond.reserved))
        tensors, own = [tensor.dense() for tensor in self.tensors], self.copy()
        return MatrixProduct(
            tensors, bonds, own.log_scale, own.discarded, own.discard_rate, own.local_log_norms
        )

    def identity_part(self, i: int) -> Array:
        return self.tensors[i].identity_part()


def unpacked_mps(arrays: Arrays, cells: Sequence[Cell] | None) -> MatrixProduct:
    """In the form in which it was packed."""
    plain = MatrixProduct.unpacked(arrays)
    if "leg0" not in arrays:
        return plain
    assert cells is not None
    legs = [arrays[f"leg{i % len(plain)}"] for i in range(len(plain) + 1)]
    plain.tensors = [
        SectorTensor(legs[i], arrays[f"steps{i}"], legs[i + 1], data, cells[i])
        for i, data in enumerate(plain.tensors)
    ]
    return SectorMPS(**vars(plain))


@canonicalise.register
def _canonicalise(mps: SectorMPS, accuracy: float = 1e-8, compiled: bool = False) -> None:
    """An update with no gate leaves its second tensor isometric, so these go leftwards."""
    count = len(mps)
    for step in range(count + MOST_SETTLING_STEPS):
        i, j = (-2 - step) % count, (-1 - step) % count
        split = sector_update(mps, i, NO_GATE, _KEEPING_ALL)
        mps.tensors[i], mps.tensors[j], mps.bonds[j] = split[:3]
        mps.log_scale += split.log_norm
        mps.local_log_norms[i] += split.log_norm
        if step >= count - 2 and _defect(mps.tensors[i], mps.bonds[i]) < accuracy:
            break
    for step in range(count + MOST_SETTLING_STEPS):
        tensor, j = mps.tensors[step % count], (step + 1) % count
        own = tensor.on_left_bond(mps.bonds[step % count].weight).times(tensor)
        weight = kernels().column_factors(own.left, own.steps, own.right, own.data)
        weight /= math.sqrt(squared_norm(weight))
        old, mps.bonds[j] = mps.bonds[j], Bond(weight)
        if step >= count - 1 and _change(mps.tensors[j], old.weight, weight) < accuracy:
            return


def _defect(tensor: SectorTensor, bond: Bond) -> float:
    """How far the rows of a tensor are from length 1, by their weights."""
    lengths = column_norms(tensor.filled().reshape(len(tensor), -1).T)
    weights = column_norms(tensor.on_left_bond(bond.weight).filled()[:, 0])
    return float(np.linalg.norm((lengths - 1) * weights))


def _change(tensor: SectorTensor, *weights: Array) -> float:
    """In the diagonal of the density matrix of its left bond."""
    old, new = (column_norms(tensor.on_left_bond(each).filled()[:, 0]) ** 2 for each in weights)
    return float(np.linalg.norm(new - old))


class _Basis(NamedTuple):
    vectors: Array  # columns
    charges: Array  # of each, in rising order

    @property
    def leg(self) -> Array:
        return np.array(np.unique(self.charges, return_counts=True))


def in_sectors(mps: MatrixProduct, cells: Sequence[Cell]) -> tuple[MatrixProduct, float]:
    """A canonical MPS in blocks, and the most weight that any tensor had outside them."""
    with blas_threads(1):
        tensors = [
            tensor if cell.basis is None else cell.basis @ tensor
            for tensor, cell in zip(mps.tensors, cells, strict=True)
        ]
        pairs = zip(_bond_charges(tensors, cells), mps.bonds, strict=True)
        bases = [_basis(own, bond.weight, cells[0].basis is not None) for own, bond in pairs]
        sparse, lost = SectorMPS(**vars(mps.copy())), 0.0
        for i, (tensor, cell) in enumerate(zip(tensors, cells, strict=True)):
            left, right = bases[i], bases[(i + 1) % len(mps)]
            turned = np.tensordot(dagger(left.vectors), tensor @ right.vectors, 1)
            weight = mps.bonds[i].weight @ left.vectors
            heaviest = np.abs(turned) * column_norms(weight)[:, None, None]
            a, s, b = np.unravel_index(heaviest.argmax(), turned.shape)
            steps = packed_charges(cell.charges)
            if cell.basis is None:  # each bond counts its charges from its own zero
                steps = steps - (left.charges[a] + steps[s] - right.charges[b])
            own = sparse.tensors[i] = SectorTensor.of(turned, left.leg, steps, right.leg, cell)
            lost = max(lost, squared_norm(np.tensordot(weight, turned - own.filled(), 1)))
            sparse.bonds[i] = Bond(_weights(weight, left.leg))
    return sparse, lost


def canonical(sparse: MatrixProduct) -> MatrixProduct:
    """Without the states that carry no weight, whose charges mean nothing."""
    gains = sparse.local_log_norms.copy()
    with blas_threads(1):
        canonicalise(sparse)
    sparse.local_log_norms = gains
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
