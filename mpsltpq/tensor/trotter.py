"""Trotter schedules: which bonds to advance, in what order and by how much."""

import math
from collections.abc import Iterable, Iterator
from functools import cache
from itertools import pairwise, repeat
from typing import NamedTuple

import numpy as np

from ..arrays import Array

# The optimised fourth-order splitting of Barthel and Zhang, arXiv:1901.04974. For the same
# ten layers a step its error is six times smaller than that of Suzuki's.
_A1, _A2 = 0.095848502741203681182, -0.078111158921637922695
_B1, _B2 = 0.42652466131587616168, -0.12039526945509726545
_FIRST_HALF = (_A1, _B1, _A2, _B2, 0.5 - _A1 - _A2)

# The shares of one step, for even and odd bonds in turn. Each begins and ends on the even ones.
_SHARES = {
    2: (0.5, 1.0, 0.5),
    4: (*_FIRST_HALF, 1 - 2 * (_B1 + _B2), *reversed(_FIRST_HALF)),
}
ORDERS = tuple(_SHARES)
# A coarse schedule takes this many steps in one fewer. At order 4, steps twice as long would be
# too far from those that are judged for their error to keep its form.
COARSE_GROUP = {2: 2, 4: 3}
# A step with less than this share of the longest one's error is not worth making coarse.
_HARMLESS = 1e-5


class Layer(NamedTuple):
    """Gates for a time `duration` on all even (0) or all odd (1) bonds, within `step`.

    Even and odd bonds each have a clock of their own, and `start` is its time before the layer.
    """

    parity: int
    duration: float
    step: int
    start: float = 0.0


def clocked(layers: Iterable[Layer], clocks: list[float]) -> Iterator[Layer]:
    """If each gate is exact over its own stretch of time, a drive leaves the order as it is."""
    for layer in layers:
        yield layer._replace(start=clocks[layer.parity])
        clocks[layer.parity] += layer.duration


def step_count(duration: float, longest_step: float) -> int:
    """The fewest equal steps that reach `duration` exactly. Rounding never adds one."""
    return math.ceil(abs(duration) / longest_step * (1 - 1e-12))


def fine_times(times: Array, spacing: float, fewest_at_first: int = 1) -> Array:
    """These and time 0, with equal steps between them that are no longer than `spacing`."""
    parts = [np.zeros(1)]
    for start, stop in pairwise(np.union1d(times, [0.0])):
        count = max(step_count(stop - start, spacing), 1 if start else fewest_at_first)
        parts.append(np.linspace(start, stop, count + 1)[1:])
    return np.concatenate(parts)


class Schedule(NamedTuple):
    """Equal Trotter steps, in which the last layer of one is merged with the first of the next.

    The very last layer is left `pending`, so that a later schedule can merge with it too. Evolving
    in one go or in stages then applies the same gates.

    A `coarse` schedule covers the same time with `coarse_gain` times the error, to measure it.
    """

    order: int
    steps: int
    step_size: float
    coarse: bool = False

    @classmethod
    def covering(
        cls, duration: float, longest_step: float, order: int, coarse: bool = False
    ) -> "Schedule":
        steps = step_count(duration, longest_step)
        size = duration / max(steps, 1)
        return cls(order, steps, size, coarse and abs(size / longest_step) ** order > _HARMLESS)

    @property
    def halved(self) -> "Schedule":
        return Schedule(self.order, 2 * self.steps, self.step_size / 2)

    @property
    def pending(self) -> float:
        return _SHARES[self.order][-1] * self.step_size * self._ending()[-1]

    def layers(self, pending: float = 0.0) -> Iterator[Layer]:
        """All layers but the very last. `pending` is what the schedule before left."""
        for step, size in enumerate(self.sizes(), start=1):
            for i, share in enumerate(_SHARES[self.order][:-1]):
                duration = share * size + (0 if i else pending)
                if duration:
                    yield Layer(i % 2, duration, step)
            pending = _SHARES[self.order][-1] * size

    def all_layers(self) -> Iterator[Layer]:
        yield from self.layers()
        if self.steps:
            yield Layer(0, self.pending, self.steps)

    def sizes(self) -> Iterator[float]:
        if not self.coarse:
            yield from repeat(self.step_size, self.steps)
            return
        group = COARSE_GROUP[self.order]
        yield from repeat(self.step_size * group / (group - 1), self.steps // group * (group - 1))
        if self.steps % group:
            yield from (self.step_size * share for share in self._ending())

    def _ending(self) -> tuple[float, ...]:
        """The last steps, in units of `step_size`."""
        if not self.coarse:
            return (1.0,)
        group = COARSE_GROUP[self.order]
        left_over = self.steps % group
        return _uneven_pair(self.order, left_over) if left_over else (group / (group - 1),)


def coarse_gain(order: int) -> float:
    """The leading error of a coarse schedule over that of the plain one."""
    return (COARSE_GROUP[order] / (COARSE_GROUP[order] - 1)) ** order


@cache
def _uneven_pair(order: int, steps: int) -> tuple[float, float]:
    """Two steps that cover these few, with the coarse error. The first may go backwards.

    The other way round, the error would come too late to show in the next reading.
    """
    power, longer = order + 1, float(steps + 1)
    for _ in range(30):  # Newton's method
        excess = longer**power + (steps - longer) ** power - steps * coarse_gain(order)
        longer -= excess / (power * (longer**order - (steps - longer) ** order))
    return steps - longer, longer
