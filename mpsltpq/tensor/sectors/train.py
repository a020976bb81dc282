"""A train of block-sparse tensors."""

import math
from collections.abc import Callable, Sequence

import numpy as np

from ...arrays import Array, Arrays
from ..canonical import MOST_SETTLING_STEPS, restore
from ..linalg import column_norms, squared_norm
from ..train import Bond, Train
from .tensor import Cell, SectorTensor, kernels
from .update import NO_GATE, SectorUpdate

_KEEPING_ALL = SectorUpdate(2**31, 0.0)


class SectorTrain(Train):
    """Its tensors are `SectorTensor`s, and each weight is the data of its square blocks.

    The traces of an operator are those of the neutral states of each bond.
    """

    def packed(self) -> Arrays:
        arrays = super().packed()
        for i, tensor in enumerate(self.tensors):
            arrays |= {f"tensor{i}": tensor.data, f"leg{i}": tensor.left, f"steps{i}": tensor.steps}
        return arrays

    def converted(self, precision: Callable[[Array], Array]) -> Train:
        return self.copy()

    def dense(self) -> Train:
        bonds = []
        for tensor, bond in zip(self.tensors, self.bonds, strict=True):
            left, right = (
                trace if trace is None else np.r_[trace, np.zeros(len(tensor) - len(trace))]
                for trace in (bond.left_trace, bond.right_trace)
            )
            weight = tensor.on_left_bond(bond.weight).dense()[:, 0]
            bonds.append(Bond(weight, left, right, bond.reserved))
        tensors, own = [tensor.dense() for tensor in self.tensors], self.copy()
        return Train(tensors, bonds, own.log_scale, own.discarded, own.leak, own.gains)

    def identity_part(self, i: int) -> Array:
        return self.tensors[i].identity_part()


def unpacked_train(arrays: Arrays, cells: Sequence[Cell] | None) -> Train:
    """In the form in which it was packed."""
    plain = Train.unpacked(arrays)
    if "leg0" not in arrays:
        return plain
    assert cells is not None
    legs = [arrays[f"leg{i % len(plain)}"] for i in range(len(plain) + 1)]
    plain.tensors = [
        SectorTensor(legs[i], arrays[f"steps{i}"], legs[i + 1], data, cells[i])
        for i, data in enumerate(plain.tensors)
    ]
    return SectorTrain(**vars(plain))


@restore.register
def _restore(train: SectorTrain, accuracy: float = 1e-8) -> None:
    """An update with no gate leaves its second tensor isometric, so these go leftwards."""
    count = len(train)
    for step in range(count + MOST_SETTLING_STEPS):
        i, j = (-2 - step) % count, (-1 - step) % count
        split = _KEEPING_ALL(train, i, NO_GATE)
        train.tensors[i], train.tensors[j], train.bonds[j] = split[:3]
        train.log_scale += split.log_norm
        train.gains[i] += split.log_norm
        if step >= count - 2 and _defect(train.tensors[i], train.bonds[i]) < accuracy:
            break
    for step in range(count + MOST_SETTLING_STEPS):
        tensor, j = train.tensors[step % count], (step + 1) % count
        own = tensor.on_left_bond(train.bonds[step % count].weight).times(tensor)
        weight = kernels().column_factors(own.left, own.steps, own.right, own.data)
        weight /= math.sqrt(squared_norm(weight))
        old, train.bonds[j] = train.bonds[j], Bond(weight)
        if step >= count - 1 and _change(train.tensors[j], old.weight, weight) < accuracy:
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
