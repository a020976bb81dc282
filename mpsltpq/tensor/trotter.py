"""Trotter schedules: which bonds to advance, in what order and by how much."""

import math
from collections.abc import Iterator
from typing import NamedTuple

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


class Layer(NamedTuple):
    """Gates for a time `duration` on all even (0) or all odd (1) bonds, within `step`."""

    parity: int
    duration: float
    step: int


def step_count(duration: float, longest_step: float) -> int:
    """The fewest equal steps that reach `duration` exactly. Rounding never adds one."""
    return math.ceil(abs(duration) / longest_step * (1 - 1e-12))


class Schedule(NamedTuple):
    """Equal Trotter steps, in which the last layer of one is merged with the first of the next.

    The very last layer is left `owed`, so that a later schedule can merge with it too. Evolving in
    one go or in stages then applies the same gates.
    """

    order: int
    steps: int
    step_size: float

    @classmethod
    def covering(cls, duration: float, longest_step: float, order: int) -> "Schedule":
        steps = step_count(duration, longest_step)
        return cls(order, steps, duration / max(steps, 1))

    @property
    def owed(self) -> float:
        return _SHARES[self.order][-1] * self.step_size

    def layers(self, owed: float = 0.0) -> Iterator[Layer]:
        """All layers but the very last. `owed` is what the schedule before left."""
        for step in range(1, self.steps + 1):
            for i, share in enumerate(_SHARES[self.order][:-1]):
                duration = share * self.step_size + (0 if i else owed)
                if duration:
                    yield Layer(i % 2, duration, step)
            owed = self.owed

    def all_layers(self) -> Iterator[Layer]:
        yield from self.layers()
        if self.steps:
            yield Layer(0, self.owed, self.steps)
