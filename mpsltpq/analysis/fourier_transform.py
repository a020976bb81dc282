"""The transform of a correlation that is known up to some time, ended by a window or continued."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy.optimize import brentq

from ..arrays import Array
from ..checks import distinct_numbers, one_of
from ..errors import InputError
from ..methods.memory import require_memory
from ..uncertainty.estimate import Estimate, combine

FEWEST_TIMES = 5
# The Gaussian window ends this many of its standard deviations from time 0.
_DEVIATIONS = 3
# Each is a function of the time over the last time.
_WINDOWS: dict[str, Callable[[Array], Array]] = {
    "gaussian": lambda x: np.exp(-((_DEVIATIONS * x) ** 2) / 2),
    "hann": lambda x: np.cos(np.pi * x / 2) ** 2,
    "tukey": lambda x: np.cos(np.pi * np.maximum(x - 0.5, 0)) ** 2,
    "box": np.ones_like,
}
FEWEST_TO_PREDICT = 16
_MOST_WAVES = 12
# A series is not fitted to finer detail than this share of it.
_DETAIL = 1e-4


@dataclass(frozen=True)
class Transform:
    """∫ w(t) exp(iωt) C(t) dt over evenly spaced `times` from 0, for a `window` w."""

    times: Array
    window: str

    def __post_init__(self) -> None:
        one_of("window", self.window, _WINDOWS)

    @property
    def highest_frequency(self) -> float:
        return math.pi / float(self.times[1])

    @property
    def resolution(self) -> float:
        """The full width at half maximum of the peak that the window makes of a sharp line."""
        fine = Transform(np.linspace(0, 1, 1001), self.window)

        def over_half(frequency: float) -> float:
            peak, here = fine._kernel(np.array([0, frequency])).real.sum(axis=1)
            return here - peak / 2

        return 2 * brentq(over_half, 0, 4) / float(self.times[-1])

    @property
    def tail(self) -> float:
        """The area of the window that lies past the last time."""
        if self.window != "gaussian":
            return 0.0
        deviation = float(self.times[-1]) / _DEVIATIONS
        return deviation * math.sqrt(math.pi / 2) * math.erfc(_DEVIATIONS / math.sqrt(2))

    @property
    def attrs(self) -> dict[str, Any]:
        last = float(self.times[-1])
        return {"window": self.window, "last_time": last, "resolution": self.resolution}

    def real_part(self, series: Estimate, frequencies: Array) -> Estimate:
        """The time is the last axis of `series`, and the frequency takes its place.

        A shift keeps its modulus, which unlike its real part does not pass through zero.
        """
        numbers = len(frequencies) * (len(self.times) + series.replicas[..., 0].size)
        require_memory(48 * numbers, "The spectrum", "Ask for fewer frequencies or momenta.")
        kernel = self._kernel(frequencies).T
        found = combine(lambda values: (values @ kernel).real, series._replace(shifts={}))
        return found.shifted({part: np.abs(s @ kernel) for part, s in series.shifts.items()})

    def broadening(self, series: Array, frequencies: Array) -> Array:
        """About how far the window moves each real part, from one that is twice as wide in ω².

        That is its leading term where the spectrum is smooth. A sharp line is moved by more.
        """
        shorter = Transform(self.times[: round((len(self.times) - 1) / 2**0.5) + 1], self.window)
        wider = series[..., : len(shorter.times)] @ shorter._kernel(frequencies).T
        gain = (self.times[-1] / shorter.times[-1]) ** 2 - 1
        return (wider - series @ self._kernel(frequencies).T).real / gain

    def _kernel(self, frequencies: Array) -> Array:
        weights = self.times[1] * _WINDOWS[self.window](self.times / self.times[-1])
        weights[[0, -1]] /= 2
        return weights * np.exp(1j * np.outer(frequencies, self.times))


def checked_frequencies(frequencies: object, highest: float) -> Array:
    values = np.sort(distinct_numbers("frequencies", frequencies))
    if (largest := np.abs(values).max()) > highest * (1 + 1e-9):
        raise InputError(
            f"frequencies reach {largest:g}, but the run's times resolve them only up to "
            f"{highest:.4g}. Ask for lower ones, or run with times closer together."
        )
    return values


def continued(series: Array, length: int) -> Array:
    """Linear prediction: each row as a sum of damped waves (arXiv:0901.2342)."""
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
