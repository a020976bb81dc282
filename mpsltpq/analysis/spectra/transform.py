"""The transform of a correlation that is known up to some time, and the windows that end it."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.optimize import brentq

from ...arrays import Array
from ...checks import distinct_numbers, one_of
from ...errors import InputError
from ...estimates.jackknife import Estimate, combine
from ...methods.memory import require_memory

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
