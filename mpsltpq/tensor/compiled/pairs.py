"""Operators on two distant sites, applied to a dense vector."""

import numpy as np

from ...arrays import Array
from .jit import entry


@entry
def add_pairs(
    vector: Array, total: Array, factor: float, piece: int, entries: tuple, signs: Array
) -> None:
    """It fills `total` in pieces that stay in the cache.

    Each entry of an operator has a value, and a row of places: the strides of its two sites, their
    states in the result, how far its source lies from there, and whether it has a string. `signs`
    is the parity of each state of the sites between.
    """
    dimension, places, values = entries
    for base in range(0, len(vector), piece):
        for k in range(len(values)):
            first, second, own, other, shift, has_string = places[k]
            if first >= piece and base // first % dimension != own:
                continue
            if second >= piece and base // second % dimension != other:
                continue
            outer, inner, value = first * dimension, second * dimension, factor * values[k]
            for head in range(base + own * first * (first < piece), base + piece, outer):
                end = head + min(first, piece)
                for start in range(head + other * second * (second < piece), end, inner):
                    signed = value * signs[start % first // inner] if has_string else value
                    # Numba would test a signed index for a wrap round the end.
                    target, source = np.uint64(start), np.uint64(start + shift)
                    for i in range(np.uint64(min(second, piece))):
                        total[target + i] += signed * vector[source + i]
