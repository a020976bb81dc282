"""The usual update of a full bond as one compiled call, for bonds so small that Python would cost
more than the arithmetic. It follows `Truncation.split`, and leaves every special case to it.
"""

import math
from typing import Any

import numpy as np

from ...arrays import Array
from ..gates import Gate
from ..train import Bond, Train
from ..truncation import ORTHOGONALITY, Split, Truncation
from .jit import entry


def pure_update(truncation: Truncation, train: Train, i: int, gate: Gate) -> Split | None:
    """None where the general route is needed."""
    first, second = train.tensors[i], train.tensors[(i + 1) % len(train)]
    weight = train.bonds[i].weight
    (left, first_cell, kept), (_, second_cell, right) = first.shape, second.shape
    full = min(truncation.max_bond, len(weight) * first_cell, second_cell * right)
    if kept != full or weight.ndim != 2:
        return None
    try:
        arrays = [np.ascontiguousarray(each, complex) for each in (first, second, gate, weight)]
        columns, rows, factor, norm, total, loss, smallest_pivot = _update(*arrays)
    except np.linalg.LinAlgError:
        return None
    if not (loss < ORTHOGONALITY and norm > 0 and total < math.inf) or truncation.shrinks(
        smallest_pivot
    ):
        return None
    tensors = columns.reshape(left, first_cell, kept), rows.reshape(second.shape)
    return Split(*tensors, Bond(factor), math.log(norm), max(0.0, 1 - norm**2 / total))


@entry
def _update(first: Array, second: Array, gate: Array, weight: Array) -> tuple[Any, ...]:
    left, kept, right = len(first), len(second), second.shape[2]
    old_rows = second.reshape(kept, -1)
    joined = (first.reshape(-1, kept) @ old_rows).reshape(left, len(gate), right)
    gated = np.zeros_like(joined)
    for a in range(left):
        for s in range(len(gate)):
            for t in range(len(gate)):
                entry = gate[s, t]
                for b in range(right):
                    gated[a, s, b] += entry * joined[a, t, b]
    theta = (weight @ gated.reshape(left, -1)).reshape(-1, old_rows.shape[1])
    guess = np.conj(theta @ np.conj(old_rows).T).T @ theta

    gram = guess @ np.conj(guess).T
    lower, inverse, loss = np.linalg.cholesky(gram), np.zeros_like(gram), 0.0
    for i in range(kept):
        inverse[i, i] = 1
        for j in range(i):
            entry = lower[i, j]
            for k in range(j + 1):
                inverse[i, k] -= entry * inverse[j, k]
        for k in range(i + 1):
            inverse[i, k] *= 1 / lower[i, i].real
            loss += (inverse[i, k].real ** 2 + inverse[i, k].imag ** 2) * gram[k, k].real
    rows = inverse @ guess

    columns = gated.reshape(-1, rows.shape[1]) @ np.conj(rows).T
    weighted = (weight @ columns.reshape(left, -1)).reshape(-1, kept)
    factor = np.conj(np.linalg.cholesky(np.conj(weighted).T @ weighted).T).copy()
    norm = math.sqrt(np.vdot(weighted.ravel(), weighted.ravel()).real)
    total = np.vdot(theta.ravel(), theta.ravel()).real
    columns *= 1 / norm
    factor *= 1 / norm
    return columns, rows, factor, norm, total, loss * 2.0**-52, np.diag(factor).real.min()
