"""The mean of every member of a family of operators, in one pass each way along an open MPS.

Member n is the sum of those terms of an MPO that begin on site n.
"""

from collections.abc import Callable, Sequence
from typing import TypeAlias

import numpy as np

from ..arrays import Array
from .mpos import DONE, MPO, START

# From a site, whether to go leftwards, and rows on one of its bonds, to (basis, row, other bond).
Transfer: TypeAlias = Callable[[int, bool, Array], Array]


def of_operator(tensors: Sequence[Array]) -> Transfer:
    """For an MPS of the coefficients of a density operator."""

    def transfer(n: int, leftwards: bool, rows: Array) -> Array:
        return rows @ tensors[n].transpose((1, 2, 0) if leftwards else (1, 0, 2))

    return transfer


def between_states(bra: Sequence[Array], ket: Sequence[Array], basis: Array) -> Transfer:
    """For ⟨bra| · |ket⟩, where the coefficients are those of these matrices."""

    def transfer(n: int, leftwards: bool, rows: Array) -> Array:
        upper, lower = (t.T if leftwards else t for t in (bra[n].conj(), ket[n]))
        half = rows.reshape(-1, len(lower)) @ lower.reshape(len(lower), -1)
        both = upper.reshape(len(upper), -1).T @ half.reshape(len(rows), len(upper), -1)
        legs = both.reshape(len(rows), *upper.shape[1:], *lower.shape[1:])
        return np.tensordot(basis, legs, ((1, 2), (1, 3))).reshape(len(basis), len(rows), -1)

    return transfer


def member_means(
    family: MPO, transfer: Transfer, action: MPO | None = None, over_trace: bool = True
) -> Array:
    """`action` is a sum of maps on coefficients, which is applied to each member first."""
    maps = action or [np.eye(tensor.shape[2])[None, None] for tensor in family]
    lefts = [np.eye(len(maps[0]), 1)]
    for n, own in enumerate(maps[:-1]):
        left = np.tensordot(own[..., 0], transfer(n, False, lefts[-1]), ((0, 2), (1, 0)))
        lefts.append(left / (np.linalg.norm(left[START]) if over_trace else 1))
    end, means = DONE if action else 0, np.zeros(len(family), complex)
    right = np.eye(len(maps[0]))[end].reshape(-1, 1, 1)  # (map, family without its start, bond)
    for n in range(len(family) - 1, -1, -1):
        moved = transfer(n, True, right.reshape(-1, right.shape[2]))
        moved = moved.reshape(len(moved), *right.shape[:2], -1)
        mapped = np.tensordot(maps[n], moved, ((2, 1), (0, 1)))  # (map, basis, family, bond)
        terms = family[n][:, DONE:].swapaxes(1, 2).reshape(len(family[n]), -1)
        right = terms @ mapped.reshape(len(mapped), terms.shape[1], -1)
        means[n], right = np.sum(lefts[n] * right[:, START]), right[:, DONE:]
        if over_trace:
            means[n] /= lefts[n][START] @ right[end, 0]
            right = right / np.linalg.norm(right[end, 0])
    return means
