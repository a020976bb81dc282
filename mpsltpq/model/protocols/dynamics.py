"""All that sets a run apart from the relaxation of a local Gibbs state under its own chain."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property

from ..conserved import Conserved
from ..local import LocalOperator
from .baths import Coupled
from .drive import Driving
from .starts import OwnState


@dataclass(frozen=True, eq=False)
class Dynamics:
    start: OwnState | None = None
    before: Conserved | None = None  # the chain that prepares the state, if it is quenched
    drive: Driving | None = None
    baths: Sequence[Coupled] = field(default_factory=tuple)

    @cached_property
    def jumps(self) -> list[LocalOperator]:
        return [jump for bath in self.baths for jump in bath.jumps]

    @property
    def is_closed(self) -> bool:
        """Whether real time conserves the energy and the charges."""
        return not (self.drive or self.jumps)

    @property
    def span(self) -> int:
        """Of the longest operator that evolution needs, besides the chain's own."""
        spans = [jump.span for jump in self.jumps]
        spans += [self.drive.operator.span] if self.drive else []
        return max([*spans, self.before.energy.span if self.before else 1])


PLAIN = Dynamics()
