"""Traces of a train that stands for an operator, in a basis whose element 0 is the identity."""

import math

import numpy as np

from ..arrays import Array
from ..errors import NumericalError
from .train import Bond, Train

_MOST_SETTLING_STEPS = 100_000


def attach_traces(train: Train) -> None:
    """Give each bond its left and right trace. A loop counts as an infinite chain."""
    identity_parts = [tensor[:, 0, :] for tensor in train.tensors]
    lefts = _settled_products(identity_parts)
    rights = _settled_products([part.T for part in reversed(identity_parts)])
    for i, bond in enumerate(train.bonds):
        train.bonds[i] = Bond(bond.weight, lefts[i], rights[-i])


def _settled_products(matrices: list[Array]) -> list[Array]:
    """The unit vectors that meet each matrix once going round no longer changes them."""
    vector = unit(np.random.default_rng(0).normal(size=len(matrices[0])))
    for _ in range(max(2, _MOST_SETTLING_STEPS // len(matrices))):
        vectors = []
        for matrix in matrices:
            vectors.append(vector)
            vector = unit(vector @ matrix)
        if np.linalg.norm(vector - np.sign(vector @ vectors[0]) * vectors[0]) < 1e-13:
            break
    return vectors


def local_log_trace(train: Train) -> float:
    """The log of the whole trace, or of one period's, from the traces that the bonds carry."""
    log_trace = train.log_scale
    for i, tensor in enumerate(train.tensors):
        left, right = traces_of(train.bonds[(i + 1) % len(train)])
        through = traces_of(train.bonds[i])[0] @ tensor[:, 0, :] @ right
        log_trace += math.log(abs(through / (left @ right)))
    return log_trace


def traces_of(bond: Bond) -> tuple[Array, Array]:
    assert bond.left_trace is not None and bond.right_trace is not None, "attach_traces first"
    return bond.left_trace, bond.right_trace


def unit(vector: Array) -> Array:
    norm = float(np.linalg.norm(vector))
    if not 0 < norm < math.inf:
        raise NumericalError(f"a partial trace has norm {norm}")
    return vector / norm


class RingTrace:
    """The trace right round a loop. Safe after cooling, but not after real-time truncation."""

    def __init__(self, train: Train) -> None:
        self._parts = [tensor[:, 0, :] for tensor in train.tensors]
        self._before, log_scale = _running_products(self._parts)
        self._after = [m.T for m in _running_products([p.T for p in self._parts[::-1]])[0]][::-1]
        self.log_trace = log_scale + math.log(abs(np.trace(self._before[-1])))

    def outside(self, first: int, last: int) -> Array:
        """The trace of all but the cells `first` to `last`, from their right to their left."""
        if first <= last:
            return self._after[last + 1] @ self._before[first]
        size = self._parts[last].shape[1]
        return _running_products([np.eye(size), *self._parts[last + 1 : first]])[0][-1]


def _running_products(matrices: list[Array]) -> tuple[list[Array], float]:
    """1, M0, M0 M1 and so on, each scaled to norm 1, with the log of the last one's scale."""
    products, log_scale = [np.eye(len(matrices[0]))], 0.0
    for matrix in matrices:
        product = products[-1] @ matrix
        log_scale += math.log(np.linalg.norm(product))
        products.append(unit(product))
    return products, log_scale
