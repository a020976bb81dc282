"""Restoring the canonical form, which non-unitary gates and truncation spoil."""

import math
from collections.abc import Sequence
from functools import singledispatch
from importlib import import_module
from types import ModuleType

import numpy as np

from ..arrays import Array
from ..errors import NumericalError
from . import compiled
from .linalg import column_factor, dagger, identity, orthonormal_rows, squared_norm
from .train import Bond, Train

# A loop settles within a few correlation lengths. `wrap_around` reports one that cannot.
MOST_SETTLING_STEPS = 1000
_NEGLIGIBLE = 1e-7
# How many places of a loop are probed, and how many times each.
_PLACES, _PROBES = 8, 3


@singledispatch
def restore(train: Train, accuracy: float = 1e-8) -> None:
    """Make each tensor a right isometry and each weight exact, without changing the state.

    A loop takes the form of the infinite chain whose unit cell it is. Traces are dropped.
    """
    _make_isometric(train, accuracy)
    _find_weights(train, accuracy)


def _make_isometric(train: Train, accuracy: float) -> None:
    """Push what is not isometric leftwards, round and round, until it has faded."""
    count, passed_on, quick = len(train), 0.0, _compiled_steps(train)
    for step in range(count + MOST_SETTLING_STEPS):
        i = (-1 - step) % count
        tensor = train.tensors[i]
        found = quick and quick.split_off(tensor, train.bonds[i].weight)
        rows, factor, scale, gain = found or _split_off(train, i)
        train.log_scale += math.log(scale)
        # `scale` counts rows that carry no weight too, which must not blur where the norm arose.
        received, passed_on = passed_on, gain if step < count - 1 else 0.0
        train.gains[i] += math.log(scale) + passed_on - received
        train.tensors[i] = rows.reshape(-1, *tensor.shape[1:])
        train.tensors[i - 1] = _times_on_right(train.tensors[i - 1], factor)
        if i == 0:  # the others are found afresh from this one
            train.bonds[0] = Bond(column_factor(train.bonds[0].weighted(factor)))
        if step >= count - 1:
            defect = factor @ dagger(factor) - identity(len(factor), factor)
            if squared_norm(defect) < accuracy**2 * len(factor):
                return


def _split_off(train: Train, i: int) -> tuple[Array, Array, float, float]:
    """Tensor i as rows, factor and scale, and the log of the factor's gain in the weighted norm."""
    matrix, bond = train.tensors[i].reshape(len(train.tensors[i]), -1), train.bonds[i]
    size = squared_norm(matrix)
    if not 0 < size < math.inf:
        raise NumericalError(f"the tensor of cell {i} has norm {math.sqrt(size)}")
    rows = orthonormal_rows(matrix)
    scale = math.sqrt(size / len(rows))
    factor = matrix @ dagger(rows) / scale
    gain = math.log(squared_norm(bond.weighted(factor)) / squared_norm(bond.weight)) / 2
    return rows, factor, scale, gain


def _compiled_steps(train: Train) -> ModuleType | None:
    """For a long pure state. An operator is restored too seldom to repay them."""
    is_long = len(train) >= compiled.LONG_CHAIN and np.iscomplexobj(train.tensors[0])
    return import_module(".compiled.canonical", __package__) if is_long else None


def _find_weights(train: Train, accuracy: float) -> None:
    count, quick = len(train), _compiled_steps(train)
    for step in range(count + MOST_SETTLING_STEPS):
        tensor, bond, i = train.tensors[step % count], train.bonds[step % count], (step + 1) % count
        if not quick or (weight := quick.next_weight(tensor, bond.weight)) is None:
            weighted = bond.weighted(tensor.reshape(-1, tensor.shape[2]))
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
    weight, survival = train.bonds[0].weight, 0.0
    probe = np.random.default_rng(0).normal(size=(weight.shape[1],) * 2)
    for _ in range(2):
        probe = _connected(probe, weight)
        if (before := _seen(probe, weight)) < _NEGLIGIBLE:
            return survival
        probe = _carried_left(probe / before, train.tensors)
        survival = _seen(probe, weight)
    return survival


def far_correlation(train: Train) -> float:
    """The largest correlation between two neighbouring cells of a loop, by the long way round.

    A ring adds it to the short way, and an infinite chain cannot. A particle that has spread round
    the ring, or a state cut open at one bond, has such a correlation and yet no `wrap_around`.
    """
    count, rng, found = len(train.tensors), np.random.default_rng(0), [0.0]
    for cut in range(0, count, math.ceil(count / _PLACES)):
        between = [train.tensors[(cut + k) % count] for k in range(1, count - 1)]
        left, right = (train.bonds[(cut + k) % count].weight for k in (1, -1))
        # A random probe's mean square image is the squared Frobenius norm of the whole map.
        probes = rng.normal(size=(_PROBES, right.shape[1], right.shape[1]))
        sizes = [_seen(_carried_left(_connected(p, right), between), left) for p in probes]
        found.append(math.sqrt(np.mean(np.square(sizes))))
    return max(found)


def _connected(probe: Array, weight: Array) -> Array:
    """An operator on a bond, less its expectation."""
    return probe - ((dagger(weight) @ weight).T * probe).sum() * identity(len(probe), probe)


def _seen(probe: Array, weight: Array) -> float:
    return math.sqrt(squared_norm(weight @ probe @ dagger(weight)))


def _carried_left(probe: Array, tensors: Sequence[Array]) -> Array:
    for tensor in reversed(tensors):
        rows = tensor.reshape(len(tensor), -1)
        probe = _times_on_right(tensor, probe).reshape(rows.shape) @ dagger(rows)
        if squared_norm(probe) < _NEGLIGIBLE**2 * len(probe):
            return np.zeros((len(tensors[0]),) * 2)
    return probe
