"""Restoring the canonical form, which non-unitary gates and truncation spoil."""

import math
from collections.abc import Sequence
from functools import singledispatch
from importlib import import_module
from types import ModuleType

import numpy as np

from ..arrays import Array, in_double
from ..errors import NumericalError
from .linalg import column_factor, dagger, identity, orthonormal_rows, squared_norm
from .matrix_product import Bond, MatrixProduct
from .threads import blas_threads

# A loop settles within a few correlation lengths. `wrap_around` reports one that cannot.
MOST_SETTLING_STEPS = 1000
_NEGLIGIBLE = 1e-7
# How many places of a loop are probed, and how many times each.
_PLACES, _PROBES = 8, 3


@singledispatch
def canonicalise(mps: MatrixProduct, accuracy: float = 1e-8, compiled: bool = False) -> None:
    """Make each tensor a right isometry and each weight exact, without changing the state.

    A loop takes the form of the infinite chain whose unit cell it is. Traces are dropped.
    """
    quick = None
    if compiled and np.iscomplexobj(mps.tensors[0]):  # an operator is canonicalised too seldom
        quick = import_module(".compiled.canonical", __package__)
    with blas_threads(1):
        _make_isometric(mps, accuracy, quick)
        _find_weights(mps, accuracy, quick)


def _make_isometric(mps: MatrixProduct, accuracy: float, quick: ModuleType | None) -> None:
    """Push what is not isometric leftwards, round and round, until it has faded."""
    count, passed_on = len(mps), 0.0
    for step in range(count + MOST_SETTLING_STEPS):
        i = (-1 - step) % count
        tensor = mps.tensors[i]
        found = quick and quick.split_off(tensor, mps.bonds[i].weight)
        rows, factor, scale, gain = found or _split_off(mps, i)
        mps.log_scale += math.log(scale)
        # `scale` counts rows that carry no weight too, which must not blur where the norm arose.
        received, passed_on = passed_on, gain if step < count - 1 else 0.0
        mps.local_log_norms[i] += math.log(scale) + passed_on - received
        mps.tensors[i] = rows.reshape(-1, *tensor.shape[1:])
        mps.tensors[i - 1] = _times_on_right(mps.tensors[i - 1], factor)
        if i == 0:  # the others are found afresh from this one
            mps.bonds[0] = Bond(column_factor(mps.bonds[0].weighted(factor)))
        if step >= count - 1:
            defect = factor @ dagger(factor) - identity(len(factor), factor)
            if squared_norm(defect) < accuracy**2 * len(factor):
                return


def _split_off(mps: MatrixProduct, i: int) -> tuple[Array, Array, float, float]:
    """Tensor i as rows, factor and scale, and the log of the factor's gain in the weighted norm."""
    tensor, bond = in_double(mps.tensors[i]), mps.bonds[i]
    matrix = tensor.reshape(len(tensor), -1)
    size = squared_norm(matrix)
    if not 0 < size < math.inf:
        raise NumericalError(f"the tensor of cell {i} has norm {math.sqrt(size)}")
    rows = orthonormal_rows(matrix)
    scale = math.sqrt(size / len(rows))
    factor = matrix @ dagger(rows) / scale
    gain = math.log(squared_norm(bond.weighted(factor)) / squared_norm(bond.weight)) / 2
    return rows, factor, scale, gain


def _find_weights(mps: MatrixProduct, accuracy: float, quick: ModuleType | None) -> None:
    count = len(mps)
    for step in range(count + MOST_SETTLING_STEPS):
        tensor, bond, i = mps.tensors[step % count], mps.bonds[step % count], (step + 1) % count
        if not quick or (weight := quick.next_weight(tensor, bond.weight)) is None:
            weighted = bond.weighted(tensor.reshape(-1, tensor.shape[2]))
            weight = column_factor(weighted / math.sqrt(squared_norm(weighted)))
        old, mps.bonds[i] = mps.bonds[i].weight, Bond(weight)
        if step >= count - 1:
            change = dagger(weight) @ weight - dagger(old) @ old / squared_norm(old)
            if squared_norm(change) < accuracy**2:
                return


def _times_on_right(tensor: Array, matrix: Array) -> Array:
    return (tensor.reshape(-1, len(matrix)) @ matrix).reshape(*tensor.shape[:2], -1)


def wrap_around(mps: MatrixProduct) -> float:
    """The share of a correlation that survives one trip round a canonical loop.

    This is the second eigenvalue of the transfer matrix of the whole loop, by power iteration.
    Readings that ignore the closing of the loop are wrong by about this share.
    """
    weight, survival = mps.bonds[0].weight, 0.0
    probe = np.random.default_rng(0).normal(size=(weight.shape[1],) * 2)
    for _ in range(2):
        probe = _connected(probe, weight)
        if (before := _seen(probe, weight)) < _NEGLIGIBLE:
            return survival
        probe = _carried_left(probe / before, mps.tensors)
        survival = _seen(probe, weight)
    return survival


def far_correlation(mps: MatrixProduct) -> float:
    """The largest correlation between two neighbouring cells of a loop, by the long way round.

    A ring adds it to the short way, and an infinite chain cannot. A particle that has spread round
    the ring, or a state cut open at one bond, has such a correlation and yet no `wrap_around`.
    """
    count, rng, found = len(mps.tensors), np.random.default_rng(0), [0.0]
    for cut in range(0, count, math.ceil(count / _PLACES)):
        between = [mps.tensors[(cut + k) % count] for k in range(1, count - 1)]
        left, right = (mps.bonds[(cut + k) % count].weight for k in (1, -1))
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
