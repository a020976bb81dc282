"""Following states through time, and collecting what was measured."""

from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from ..arrays import Array
from ..methods.base import State
from ..model.local import LocalOperator


class Snapshot(NamedTuple):
    """What was measured on one state. `stacked` gives each field leading axes."""

    values: Array  # over (quantity, site): the densities, their currents, and any further operators
    log_z: Array
    truncation_error: Array


def history(
    state: State, times: Iterable[float], further: Sequence[LocalOperator] = ()
) -> Iterator[Snapshot]:
    now = 0.0
    for time in times:
        state, now = state.evolve(time - now), time
        observed = state._expectations(further).real if further else np.zeros(0)
        values = np.append(state._profiles, observed).reshape(-1, state._solver.chain.sites)
        yield Snapshot(values, np.array(state.log_z), np.array(state.truncation_error))


def stacked(snapshots: Sequence[Snapshot]) -> Snapshot:
    return Snapshot(*(np.array(field) for field in zip(*snapshots, strict=True)))
