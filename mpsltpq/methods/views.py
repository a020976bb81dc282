"""A second reading of a state, which a study can take in just the way that it took the first."""

from collections.abc import Callable, Hashable, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple, NoReturn, Self, cast

from ..arrays import Array
from ..model.local import LocalOperator
from .protocol import SolverState, View

if TYPE_CHECKING:
    from .protocol import Solver


class Reading(NamedTuple):
    """What a view sees. Each is computed only if it is asked for."""

    profiles: Callable[[], Array]
    expectations: Callable[[Sequence[LocalOperator]], Array]
    log_z: Callable[[], float]
    overlaps: Callable[[Sequence[Any], range, Array], Array] | None = None


class Viewable(SolverState):
    """It remembers what was last made from it, so that its views need not make that again."""

    def __init__(self, solver: "Solver", time: float) -> None:
        super().__init__(solver, time)
        self._made: dict[Hashable, Any] = {}

    def reading(self, view: View) -> Reading:
        raise NotImplementedError

    def viewed(self, view: View) -> SolverState:
        return _Viewed(self, view)

    def remembered(self, key: Hashable, make: Callable[[], Any]) -> Any:
        if not (self.solver.views or self.solver.rereads):
            return make()
        if key not in self._made:
            self._made[key] = make()
        return self._made[key]

    def forget(self) -> None:
        self._made = {}


class _Viewed(SolverState):
    def __init__(self, state: Viewable, view: View) -> None:
        super().__init__(state.solver, state.time)
        self._state, self._view, self._reading = state, view, state.reading(view)

    @property
    def profiles(self) -> Array:
        return self._state.remembered(self._view, self._reading.profiles)

    @property
    def log_z(self) -> float:
        return self._reading.log_z()

    @property
    def site_log_z(self) -> Array:
        own = self._state.site_log_z
        return own + (self.log_z - self._state.log_z) / len(own)

    @property
    def truncation_error(self) -> float:
        return self._state.truncation_error

    def expectations(self, operators: Sequence[LocalOperator]) -> Array:
        return self._reading.expectations(operators)

    def overlaps(self, others: Sequence[Self], sites: range, offsets: Array) -> Array:
        assert self._reading.overlaps is not None
        return self._reading.overlaps([other._state for other in others], sites, offsets)

    def cooled(self, fields: Array) -> Self:
        return cast(Self, self._state.cooled(fields).viewed(self._view))

    def quickly_cooled(self, fields: Array) -> Self:
        return cast(Self, self._state.quickly_cooled(fields).viewed(self._view))

    def kicked(self, index: int, strength: float) -> Self:
        return cast(Self, self._state.kicked(index, strength).viewed(self._view))

    def disturbed(self, source: LocalOperator) -> tuple[Self, ...]:
        return tuple(cast(Self, each.viewed(self._view)) for each in self._state.disturbed(source))

    def advanced(self, time: float) -> Self:
        raise NotImplementedError("A view is only read.")

    def _refuse(self) -> NoReturn:
        raise NotImplementedError("A view is only read.")

    to_dense = to_mps = entanglement = as_start = packed = _refuse
