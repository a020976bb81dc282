"""P(Q), as the Fourier transform of the generating function on the imaginary axis."""

import math
from typing import NamedTuple

import numpy as np

from ...arrays import Array
from ...errors import InputError
from ...methods.symmetry import quantum_of
from ...model.local import LocalOperator, i_commutator, local_sum
from ...model.system import System
from ...uncertainty.estimate import Estimate, at_least, combine, envelope
from .runs import Counted

# Each is a run.
_MOST_POINTS = 1000
# Events that come at a bounded rate pass their mean number by no more than so many deviations,
# and so many more events. The probabilities at the ends of the range show what is left.
_DEVIATIONS = 3


class Distribution(NamedTuple):
    """The change of Q takes `reach` values on either side of 0, `step` apart."""

    step: float
    reach: int
    is_whole: bool  # it can take no others

    @classmethod
    def of(cls, system: System, counted: Counted, fields: Array, time: float) -> "Distribution":
        levels = np.array([np.linalg.eigvalsh(q.matrix) for q in counted.charge.densities])
        if (quantum := quantum_of(levels)) is None:
            raise InputError("distribution=True needs a charge whose values are evenly spaced.")
        widths, cut = np.ptp(levels, axis=1), counted.cut
        jumps = [each for each in system.dynamics.jumps if _changes(counted, each)]
        most = widths[cut:].sum() if jumps else min(widths[:cut].sum(), widths[cut:].sum())
        if system.cycle:
            ends = {cut - 1, system.sites - 1}
            gates = (g for layer in system.cycle.layers for g in layer if g.span > 1)
            events: float = round(time) * sum(gate.start in ends for gate in gates)
            most = most if jumps else min(most, events * widths.max())
        else:
            events = _most_events((1 + system.cyclic) * system.conserved.speed * time)
        rate = sum(each.span * np.linalg.norm(each.matrix, 2) ** 2 for each in jumps)
        likely = (events + bool(jumps) * _most_events(rate * time)) * widths.max()
        step = quantum if _commutes(system, counted, fields) else quantum / 2
        reach = max(1, math.ceil(min(most, likely) / step - 1e-9))
        if reach > _MOST_POINTS:
            raise InputError(
                f"The distribution would take {reach:,} runs, and the limit is {_MOST_POINTS:,}. "
                "End earlier, or leave distribution out."
            )
        return cls(step, reach, bool(most <= likely))

    @property
    def transferred(self) -> Array:
        return (self.step * np.arange(-self.reach, self.reach + 1)).round(12) + 0

    @property
    def points(self) -> Array:
        """The values of z. G at their negatives is the conjugate."""
        return 2j * np.pi * np.arange(1, self.reach + 1) / (self.step * (2 * self.reach + 1))

    def probability(self, function: Estimate) -> Estimate:
        """Over (time, transferred), from G over (time, point)."""
        waves = np.exp(-np.outer(self.points, self.transferred))
        found = combine(lambda g: (1 + 2 * (g @ waves).real) / waves.shape[1], function)
        # A gap passes through zero between two values of Q, as it does between two sites.
        shifts = {p: at_least(s, envelope(s, ("", "site"))) for p, s in found.shifts.items()}
        # What lies past one end of the range comes in again at the other.
        edges = np.abs(found.value[:, [0, -1]]).max(axis=1, keepdims=True)
        return found._replace(shifts=shifts).shifted({} if self.is_whole else {"other": edges})

    def cumulants(self, order: int, probability: Estimate) -> Estimate:
        """Over (time, order)."""
        values = self.transferred

        def of(chances: Array) -> Array:
            mean = chances @ values
            second, third, fourth = (
                np.sum(chances * (values - mean[:, None]) ** power, axis=1) for power in (2, 3, 4)
            )
            return np.transpose([mean, second, third, fourth - 3 * second**2])[:, :order]

        return combine(of, probability)


def _most_events(mean: float) -> float:
    return mean + _DEVIATIONS * (math.sqrt(mean) + 1)


def _changes(counted: Counted, operator: LocalOperator) -> bool:
    """Whether it fails to commute with Q."""
    densities = counted.charge.densities
    dimension, sites = len(densities[0].matrix), range(operator.start, operator.stop)
    own = (densities[n % len(densities)] for n in sites)
    held = [
        q.scaled(q.start >= counted.cut).moved(n - q.start) for n, q in zip(sites, own, strict=True)
    ]
    rate = i_commutator(operator, local_sum(held, dimension), dimension).matrix
    return bool(np.abs(rate).max() > 1e-12 * counted.size * np.abs(operator.matrix).max())


def _commutes(system: System, counted: Counted, fields: Array) -> bool:
    """Whether the start plainly commutes with Q. If not, half steps carry its coherences."""
    if system.dynamics.start:
        return counted.value_in(system) is not None
    if system.pairs and system.conserved.beta(fields).any():
        return False
    return not any(_changes(counted, part) for part in system.conserved.weighted(fields))
