"""Connected correlators ⟨A(i) B(j)⟩ − ⟨A(i)⟩⟨B(j)⟩ between all sites, at equal times."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple, TypeAlias

import numpy as np

from ...arrays import PAIRS, Arrays
from ...checks import shown
from ...errors import InputError
from ...methods.interface import SolverState
from ...methods.memory import require_memory
from ...model.conserved import require_free_name
from ...model.local import LocalOperator, is_hermitian
from ...model.long_range import LongRangeOperator
from ...model.system import System, operand_from
from ...model.terms import Terms
from ...running.tasks import Dims
from ...uncertainty.estimate import Estimate, combine, stacked
from ...uncertainty.variables import names_beside
from ...uncertainty.windows import Window, log_weights

Pairs: TypeAlias = Mapping[str, Sequence[str | Terms]]
# A value, its errors and its shifts, in the runs that measure them and in the result.
_COPIES = 16
_EXAMPLE = '{"nn": ("n", "n")}'


class Correlator(NamedTuple):
    """A and B on each site. A sample keeps its own connected part, and its means of both."""

    name: str
    firsts: list[LocalOperator]
    seconds: list[LocalOperator]
    odd: bool

    @property
    def dtype(self) -> type:
        products = (a.matrix @ b.matrix for a, b in zip(self.firsts, self.seconds, strict=True))
        matrices = [*(each.matrix for each in (*self.firsts, *self.seconds)), *products]
        return float if all(map(is_hermitian, matrices)) and not self.odd else complex

    @property
    def readings(self) -> dict[str, Dims]:
        return {self.name: PAIRS[1:], f"_a_{self.name}": ("site",), f"_b_{self.name}": ("site",)}

    def read(self, state: SolverState) -> Arrays:
        """The true mean of an operator that is odd in fermions is 0."""
        both = [*self.firsts, *self.seconds]
        means = np.zeros(len(both)) if self.odd else state.expectations(both)
        centred, sites = list(map(LocalOperator.less, both, means)), len(self.firsts)
        values = state.pair_means(centred[:sites], centred[sites:]), means[:sites], means[sites:]
        kept = np.real if self.dtype is float else np.asarray
        return dict(zip(self.readings, map(kept, values), strict=True))

    def estimate(self, window: Window, values: Arrays) -> Estimate:
        """With the covariance of the samples' means. A pair is weighed by both of its windows."""
        (own, a, b), logs = (values[name] for name in self.readings), log_weights(values)
        a, b, columns = a - a[0], b - b[0], []
        for other in range(window.sites):
            joined, second = replace(window, anchor=other), b[..., [other]]
            means = (joined.mean(x, logs) for x in (own[..., other] + a * second, a, second))
            columns.append(joined.corrected(combine(lambda both, x, y: both - x * y, *means)))
        return stacked(columns, 2)


def checked_correlators(
    system: System, correlators: object, times: int, taken: Collection[str]
) -> list[Correlator]:
    """`taken` are the names of the result's other variables."""
    if correlators is None:
        return []
    if not isinstance(correlators, Mapping):
        raise InputError(
            f"correlators must map names to pairs, as in {_EXAMPLE}, not {shown(correlators)}."
        )
    require_memory(
        _COPIES * 8 * len(correlators) * times * system.sites**2,
        f"Correlators over {times:,} times and {system.sites:,} × {system.sites:,} sites",
        "Ask for fewer times or correlators.",
    )
    names = [*taken, *(require_free_name("correlator", name) for name in correlators)]
    beside = {other for each in names for other in names_beside(each)}
    for name in (name for name in correlators if name in taken or name in beside):
        raise InputError(f"Results use the name {name!r} already. Give the correlator another.")
    return [_correlator(system, name, pair) for name, pair in correlators.items()]


def _correlator(system: System, name: str, pair: object) -> Correlator:
    if not isinstance(pair, list | tuple) or len(pair) != 2:
        raise InputError(
            f"The correlator {name!r} must be two operators, as in {_EXAMPLE}, not {shown(pair)}."
        )
    operands = [operand_from(f"the correlator {name!r}", each, system) for each in pair]
    for given, operand in zip(pair, operands, strict=True):
        parts = [part for own in operand.parts for part in own]
        if any(isinstance(part, LongRangeOperator) or part.span > 1 for part in parts):
            raise InputError(
                f"The correlator {name!r} takes operators on one site, which {shown(given)} is "
                "not. For wider ones in a thermal state, use correlations at time 0."
            )
    if operands[0].odd != operands[1].odd:
        raise InputError(f"The correlator {name!r} has an odd number of fermion operators.")
    dimension = system.site.dimension
    firsts, seconds = ([each.at(n, dimension) for n in range(system.sites)] for each in operands)
    return Correlator(name, firsts, seconds, operands[0].odd)
