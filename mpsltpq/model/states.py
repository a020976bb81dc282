"""Product states, to start from in place of a temperature."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from ..checks import MOST_SITES, numbers, whole_number

__all__ = ["domain_wall", "neel", "product"]


@dataclass(frozen=True)
class ProductState:
    """Each site in one of its basis states."""

    levels: tuple[int, ...]


def product(levels: ArrayLike) -> ProductState:
    """Each site in the basis state of this number: 0 is spin up or empty, and −1 is the last.

    >>> product([0, 0, 1])
    ProductState(levels=(0, 0, 1))
    """
    listed = np.atleast_1d(numbers("levels", levels)).tolist()
    return ProductState(tuple(whole_number("A level", level, -1000) for level in listed))


def neel(sites: int) -> ProductState:
    """Spins up and down in turn, or sites empty and full in turn."""
    return ProductState(tuple(-(n % 2) for n in range(_checked(sites))))


def domain_wall(sites: int) -> ProductState:
    """The left half up and the right half down, or the left half empty and the right half full."""
    count = _checked(sites)
    return ProductState(tuple(-int(2 * n >= count) for n in range(count)))


def _checked(sites: object) -> int:
    return whole_number("sites", sites, 2, MOST_SITES)
