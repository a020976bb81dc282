"""The main run and its companion at a smaller bond: reading them, and comparing them."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from enum import Enum, auto

from ...arrays import Array
from ...tensor.traces import local_log_trace
from ...tensor.train import Train
from ..protocol import COMPANION_FACTOR
from ..tebd import Tebd
from .operator_trains import local_values, ring_values


class Loop(Enum):
    """How a loop is read."""

    CLOSED = auto()  # as the finite ring, which is safe only after cooling
    FOR_RING = auto()  # as an infinite chain, which is held against the finite ring at time 0
    INFINITE = auto()  # as an infinite chain, and nothing else


@dataclass(frozen=True)
class Runs:
    tebds: Sequence[Tebd]
    loop: Loop | None
    repeats: int = 1  # of the loop in the user's ring
    keeps_settled: bool = False  # for a study that reads more than densities and currents

    @property
    def main(self) -> Tebd:
        return self.tebds[0]

    def read(self, trains: Sequence[Train]) -> list[Array]:
        """The densities and currents of each run."""
        conserved = self.main.conserved
        return [
            conserved.shaped(local_values(train, tebd, conserved.measured))
            for tebd, train in zip(self.tebds, trains, strict=True)
        ]

    def read_first(self, trains: Sequence[Train]) -> tuple[list[Array], list[float], float]:
        """The readings and log Z of each run, and the error, for trains that were only cooled."""
        readings, ring_gap = self.read(trains), 0.0
        log_z = [local_log_trace(train) for train in trains]
        if self.loop is Loop.CLOSED:
            rings = [_as_ring(*each) for each in zip(self.tebds, trains, readings, strict=True)]
            readings, log_z = [values for values, _ in rings], [each for _, each in rings]
        elif self.loop is Loop.FOR_RING and not self.main.coarse:
            ring, _ = _as_ring(self.main, trains[0], readings[0])
            ring_gap = self.main.conserved.as_energy(ring[0] - readings[0][0])
        return readings, log_z, self.error(readings) + ring_gap

    def error(self, readings: Sequence[Array]) -> float:
        """The error in a site's densities that the companion suggests, as an energy."""
        if len(readings) == 1:
            return 0.0 if self.main.layout.is_exact(self.main.method.max_bond) else math.nan
        return COMPANION_FACTOR * self.main.conserved.as_energy(readings[0][0] - readings[1][0])


def _as_ring(tebd: Tebd, train: Train, reading: Array) -> tuple[Array, float]:
    if tebd.layout.kind != "loop":
        return reading, local_log_trace(train)
    values, log_z = ring_values(train, tebd, tebd.conserved.measured)
    return tebd.conserved.shaped(values), log_z
