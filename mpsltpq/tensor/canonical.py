"""Restoring the canonical form, which non-unitary gates and truncation spoil."""

import math
from functools import singledispatch

import numpy as np

from ..arrays import Array
from ..errors import NumericalError
from .linalg import column_factor, dagger, identity, orthonormal_rows, squared_norm
from .train import Bond, Train

# A loop settles within a few correlation lengths. `wrap_around` reports one that cannot.
MOST_SETTLING_STEPS = 1000
_NEGLIGIBLE = 1e-7


@singledispatch
def restore(train: Train, accuracy: float = 1e-8) -> None:
    """Make each tensor a right isometry and each weight exact, without changing the state.

    A loop takes the form of the infinite chain whose unit cell it is. Traces are dropped.
    """
    _make_isometric(train, accuracy)
    _find_weights(train, accuracy)


def _make_isometric(train: Train, accuracy: float) -> None:
    """Push what is not isometric leftwards, round and round, until it has faded."""
    count, passed_on = len(train), 0.0
    for step in range(count + MOST_SETTLING_STEPS):
        i = (-1 - step) % count
        tensor = train.tensors[i]
        matrix = tensor.reshape(len(tensor), -1)
        size = squared_norm(matrix)
        if not 0 < size < math.inf:
            raise NumericalError(f"the tensor of cell {i} has norm {math.sqrt(size)}")
        rows = orthonormal_rows(matrix)
        scale = math.sqrt(size / len(rows))
        factor = matrix @ dagger(rows) / scale
        train.log_scale += math.log(scale)
        # `scale` counts rows that carry no weight too, which must not blur where the norm arose.
        received = passed_on
        passed_on = _log_gain(train.bonds[i], factor) if step < count - 1 else 0.0
        train.gains[i] += math.log(scale) + passed_on - received
        train.tensors[i] = rows.reshape(-1, *tensor.shape[1:])
        train.tensors[i - 1] = _times_on_right(train.tensors[i - 1], factor)
        if i == 0:  # the others are found afresh from this one
            train.bonds[0] = Bond(column_factor(train.bonds[0].weighted(factor)))
        if step >= count - 1:
            defect = factor @ dagger(factor) - identity(len(factor), factor)
            if squared_norm(defect) < accuracy**2 * len(factor):
                return


def _log_gain(bond: Bond, factor: Array) -> float:
    return math.log(squared_norm(bond.weighted(factor)) / squared_norm(bond.weight)) / 2


def _find_weights(train: Train, accuracy: float) -> None:
    count = len(train)
    for step in range(count + MOST_SETTLING_STEPS):
        tensor, i = train.tensors[step % count], (step + 1) % count
        weighted = train.bonds[step % count].weighted(tensor.reshape(-1, tensor.shape[2]))
        weight = column_factor(weighted / math.sqrt(squared_norm(weighted)))
        old, train.bonds[i] = train.bonds[i].weight, Bond(weight)
        if step >= count - 1:
            change = dagger(weight) @ weight - dagger(old) @ old / squared_norm(old)
            if squared_norm(change) < accuracy**2:
                return


def _times_on_right(tensor: Array, matrix: Array) -> Array:
    return (tensor.reshape(-1, len(matrix)) @ matrix).reshape(*tensor.shape[:2], -1)


def wrap_around(train: Train) -> float:
    """The share of a correlation that survives one trip round a canonical loop.

    This is the second eigenvalue of the transfer matrix of the whole loop, by power iteration.
    Readings that ignore the closing of the loop are wrong by about this share.
    """
    weight = train.bonds[0].weight
    density, size = dagger(weight) @ weight, weight.shape[1]
    probe = np.random.default_rng(0).normal(size=(size, size))
    survival = 0.0
    for _ in range(2):
        probe = probe - (density.T * probe).sum() * identity(size, probe)
        before = squared_norm(weight @ probe @ dagger(weight))
        if before < _NEGLIGIBLE**2:
            return survival
        probe = probe / math.sqrt(before)
        for tensor in reversed(train.tensors):
            rows = tensor.reshape(len(tensor), -1)
            probe = _times_on_right(tensor, probe).reshape(rows.shape) @ dagger(rows)
            if squared_norm(probe) < _NEGLIGIBLE**2 * len(probe):
                return 0.0
        survival = math.sqrt(squared_norm(weight @ probe @ dagger(weight)))
    return survival
