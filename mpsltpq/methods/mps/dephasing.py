"""Baths that only dephase, as on-site unitaries that strike at random times.

The times do not depend on the state, so a run at any resolution meets the very same ones.
"""

import math
from collections.abc import Iterator, Sequence

import numpy as np

from ...errors import InputError
from ...model.local import LocalOperator
from ...model.protocols.dissipation import as_random_unitary
from ...model.sites import Site
from ..stepper import Evolving, Stepper

# Time is cut into blocks with this many strikes on average, each with a random stream of its own.
_PER_BLOCK = 16


class Dephasing:
    def __init__(self, jumps: Sequence[LocalOperator], site: Site) -> None:
        found = [each for jump in jumps if (each := as_random_unitary(jump, site))]
        if len(found) < len(jumps):
            raise InputError(
                'MPS takes only baths that dephase one site, such as "Sz" on a spin-1/2 or "n" on '
                "a fermion. Use Ensemble, or Dense on a short chain."
            )
        self._rates = np.array([rate for rate, _ in found])
        self._unitaries = [unitary for _, unitary in found]

    def evolved(self, stepper: Stepper, state: Evolving, duration: float, seed: int) -> Evolving:
        end = state.time + duration
        for time, unitary in self._strikes(state.time, end, seed):
            train, layout = (
                stepper.settled(stepper.evolved(state, time - state.time)),
                stepper.form.layout,
            )
            cell = layout.cell_of[unitary.start]
            train.tensors[cell] = (
                unitary.on_sites(layout.cells[cell], layout.sites, stepper.system.site)
                @ train.tensors[cell]
            )
            state = Evolving(train, 0.0, time)
        return stepper.evolved(state, end - state.time)._replace(time=end)

    def _strikes(
        self, start: float, end: float, seed: int
    ) -> Iterator[tuple[float, LocalOperator]]:
        if not (total := self._rates.sum()):
            return
        length = _PER_BLOCK / total
        for block in range(math.floor(start / length), math.floor(end / length) + 1):
            rng = np.random.default_rng([seed, block])
            times = length * (block + np.sort(rng.random(rng.poisson(_PER_BLOCK))))
            chosen = rng.choice(len(self._rates), len(times), p=self._rates / total)
            for time, index in zip(times.tolist(), chosen, strict=True):
                if start < time < end:
                    yield time, self._unitaries[index]
