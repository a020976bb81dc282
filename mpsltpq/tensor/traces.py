"""Traces of an MPS that stands for an operator, in a basis whose element 0 is the identity."""

import math
from collections.abc import Sequence
from functools import reduce
from itertools import accumulate
from typing import NamedTuple

import numpy as np

from ..arrays import Array
from ..errors import NumericalError
from .matrix_product import Bond, MatrixProduct

_MOST_SETTLING_STEPS = 100_000


def attach_traces(mps: MatrixProduct, keeps_reserved: bool = False) -> None:
    """Give each bond its left and right trace. A loop counts as an infinite chain."""
    identity_parts = [mps.identity_part(i) for i in range(len(mps))]
    lefts = _settled_products(identity_parts)
    rights = _settled_products([part.T for part in reversed(identity_parts)])
    for i, bond in enumerate(mps.bonds):
        mps.bonds[i] = Bond(bond.weight, lefts[i], rights[-i], bond.reserved * keeps_reserved)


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


def local_log_trace(mps: MatrixProduct) -> float:
    """The log of the whole trace, or of one period's, from the traces that the bonds carry."""
    log_trace = mps.log_scale
    for i in range(len(mps)):
        left, right = traces_of(mps.bonds[(i + 1) % len(mps)])
        through = traces_of(mps.bonds[i])[0] @ mps.identity_part(i) @ right
        log_trace += math.log(abs(through / (left @ right)))
    return log_trace


def traces_of(bond: Bond) -> tuple[Array, Array]:
    assert bond.left_trace is not None and bond.right_trace is not None, "attach_traces first"
    return bond.left_trace, bond.right_trace


def unit(vector: Array) -> Array:
    norm = math.sqrt(float(vector @ vector))
    if not 0 < norm < math.inf:
        raise NumericalError(f"a partial trace has norm {norm}")
    return vector / norm


class RingTrace:
    """The trace right round a ring that is so many `repeats` of a loop of these tensors.

    It is exact after cooling. Truncation in real time does not protect it, so it is then rough.
    """

    def __init__(self, tensors: Sequence[Array], repeats: int = 1) -> None:
        self._parts, self._repeats = [_Scaled(t[:, 0, :], 0.0) for t in tensors], repeats
        size = len(tensors[0])
        self._before = list(accumulate(self._parts, _times, initial=_Scaled(np.eye(size), 0.0)))
        self._after = list(
            accumulate(self._parts[::-1], lambda a, b: _times(b, a), initial=self._before[0])
        )[::-1]
        self._far = _power(self._before[-1], max(0, repeats - 2))
        self._others = _times(self._far, self._before[-1]) if repeats > 1 else self._far
        whole = _times(self._others, self._before[-1])
        self.matrix, self.log_scale = whole
        self.trace = np.trace(self.matrix)

    def outside(self, first: int, last: int, log_unit: float) -> Array:
        """The trace of all but the cells `first` to `last`, from their right to their left."""
        if first > last and self._repeats == 1:
            start = _Scaled(np.eye(self._parts[last].matrix.shape[1]), 0.0)
            product = reduce(_times, self._parts[last + 1 : first], start)
        else:
            product = self._after[last + 1]
            if self._repeats > 1:
                product = _times(product, self._others if first <= last else self._far)
            product = _times(product, self._before[first])
        return product.matrix * math.exp(product.log - log_unit)


class _Scaled(NamedTuple):
    """exp(log) × matrix, so that a long product cannot underflow."""

    matrix: Array
    log: float


def _times(first: _Scaled, second: _Scaled) -> _Scaled:
    product = first.matrix @ second.matrix
    norm = float(np.linalg.norm(product))
    if not norm:
        return _Scaled(product, -math.inf)
    return _Scaled(product / norm, first.log + second.log + math.log(norm))


def _power(base: _Scaled, exponent: int) -> _Scaled:
    if not exponent:
        return _Scaled(np.eye(len(base.matrix)), 0.0)
    half = _power(base, exponent // 2)
    return _times(_times(half, half), base) if exponent % 2 else _times(half, half)
