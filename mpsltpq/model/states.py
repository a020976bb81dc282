"""Product states, to start from in place of a temperature."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..checks import MOST_SITES, numbers, shown, whole_number
from ..errors import InputError

__all__ = ["domain_wall", "neel", "product"]


@dataclass(frozen=True)
class ProductState:
    """Each site in one of its basis states, or in a state of these amplitudes."""

    levels: tuple[int | tuple[complex, ...], ...]


def product(levels: ArrayLike | Sequence[ArrayLike]) -> ProductState:
    """Each site in the basis state of this number: 0 is spin up or empty, and −1 is the last.

    In place of a number, a site may have a vector of any norm. `[[1, 1]] * 8` is |+x⟩ on 8 spins.

    >>> product([0, 0, 1])
    ProductState(levels=(0, 0, 1))
    """
    is_nested = isinstance(levels, list | tuple) or getattr(levels, "ndim", 0) == 2
    listed: Any = levels if is_nested else np.atleast_1d(numbers("levels", levels))
    return ProductState(tuple(map(_level, listed)))


def _level(given: object) -> int | tuple[complex, ...]:
    values = numbers("levels", given, allow_complex=True)
    if not values.ndim:
        return whole_number("A level", values.item(), -1000)
    if not values.any():
        raise InputError(f"A site's vector must have a norm, which {shown(given)} lacks.")
    return tuple(values.tolist())


def neel(sites: int) -> ProductState:
    """Spins up and down in turn, or sites empty and full in turn."""
    return ProductState(tuple(-(n % 2) for n in range(_checked(sites))))


def domain_wall(sites: int) -> ProductState:
    """The left half up and the right half down, or the left half empty and the right half full."""
    count = _checked(sites)
    return ProductState(tuple(-int(2 * n >= count) for n in range(count)))


def _checked(sites: object) -> int:
    return whole_number("sites", sites, 2, MOST_SITES)
