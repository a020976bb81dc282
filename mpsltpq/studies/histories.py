"""Following states through time, and collecting what was measured."""

from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from ..arrays import Array
from ..methods.base import State


class Snapshot(NamedTuple):
    """What was measured on one state. `stacked` gives each field leading axes."""

    energy: Array
    current: Array
    log_z: Array
    truncation_error: Array


def history(state: State, times: Iterable[float]) -> Iterator[Snapshot]:
    now = 0.0
    for time in times:
        state, now = state.evolve(time - now), time
        yield Snapshot(
            state.energy(), state.current(), np.array(state.log_z), np.array(state.truncation_error)
        )


def stacked(snapshots: Sequence[Snapshot]) -> Snapshot:
    return Snapshot(*(np.array(field) for field in zip(*snapshots, strict=True)))
