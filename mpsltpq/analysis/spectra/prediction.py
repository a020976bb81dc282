"""Linear prediction: a series continued as a sum of damped waves (arXiv:0901.2342)."""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from ...arrays import Array

FEWEST_TIMES = 16
_MOST_WAVES = 12
# A series is not fitted to finer detail than this share of it.
_DETAIL = 1e-4


def continued(series: Array, length: int) -> Array:
    """Each row is fitted by itself."""
    return np.array([_continued_row(row, length) for row in series])


def _continued_row(row: Array, length: int) -> Array:
    if not np.isfinite(row).all():
        return np.full(length, np.nan + 0j)
    late = row[len(row) // 4 :]
    order = min(_MOST_WAVES, len(late) // 3)
    spans = sliding_window_view(late, order + 1)
    coefficients = np.linalg.lstsq(spans[:, -2::-1], spans[:, -1], _DETAIL)[0]
    roots = np.roots(np.r_[1, -coefficients])
    # No correlation grows, so a wave that would is held at its size.
    coefficients = -np.poly(roots / np.maximum(np.abs(roots), 1))[1:]
    values = np.r_[row, np.zeros(length - len(row))]
    for i in range(len(row), length):
        values[i] = coefficients @ values[i - order : i][::-1]
    return values
