"""What the tensor-train methods share: their settings, solvers and states."""

import math
from abc import abstractmethod
from collections.abc import Callable, Hashable
from copy import copy
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Self

from ..arrays import Array
from ..checks import flag, one_of, positive_number, real_number, shown, whole_number
from ..errors import InputError
from ..model.energy import EnergyOperators
from ..model.local import LocalOperator
from ..model.system import System
from ..model.wide import CouplingFit
from ..tensor.backends import BACKENDS, Backend
from ..tensor.layout import Layout, choose_layout
from ..tensor.threads import cores
from ..tensor.train import Train
from ..tensor.trotter import ORDERS
from .cycles import Cycles
from .interface import (
    DEFAULT_CUTOFF,
    DEFAULT_TOLERANCE,
    Guide,
    Method,
    Resolution,
    Solver,
    SolverState,
    store,
)
from .memory import require_memory
from .mpo_steps import MpoSteps
from .stepper import Evolving, Form, Stepper
from .tebd import Tebd
from .time_step import step_for_system, time_step

# The most states that a gate of a folded ring acts on. Past this, gates cost more than bonds.
_LARGEST_FOLDED_GATE = 1296
# Blocks in one charge held a quarter of the numbers or fewer, on the named models.
_SAVING_BY_A_CHARGE = 3
# Long-range terms are held to this share of the tolerance. A tenth of it costs a channel more.
_SHARE_FOR_COUPLINGS = 0.5


@dataclass(frozen=True, kw_only=True, repr=False)
class TrainMethod(Method):
    max_bond: int = 64
    cutoff: float = DEFAULT_CUTOFF
    order: int = 4
    dt: float | None = None
    tolerance: float = DEFAULT_TOLERANCE
    companion: bool = True
    symmetric: bool | None = None
    backend: str = "numpy"
    device: str | None = None

    def __post_init__(self) -> None:
        store(
            self,
            max_bond=whole_number("max_bond", self.max_bond, 1, 2**31),
            order=whole_number("order", self.order, 0),
            dt=None if self.dt is None else positive_number("dt", self.dt),
            companion=flag("companion", self.companion),
            symmetric=None if self.symmetric is None else flag("symmetric", self.symmetric),
        )
        if self.cutoff is None:
            store(self, cutoff=type(self).cutoff)
        elif not isinstance(self.cutoff, Guide):
            store(self, cutoff=real_number("cutoff", self.cutoff))
        if self.tolerance is None:
            store(self, tolerance=DEFAULT_TOLERANCE)
        elif not isinstance(self.tolerance, Guide):
            store(self, tolerance=positive_number("tolerance", self.tolerance))
        store(self, backend=one_of("backend", self.backend, BACKENDS))
        store(self, device=None if self.device is None else str(self.device))
        if self.backend == "numpy" and self.device not in (None, "cpu"):
            raise InputError(f'NumPy has no device {shown(self.device)}. Give backend="torch" too.')
        if self.backend != "numpy" and self.symmetric:
            raise InputError("Symmetric tensors are for NumPy alone. Leave out one of the two.")
        if self.order not in ORDERS:
            raise InputError(f"order must be 2 or 4, not {shown(self.order)}.")
        if not 0 <= self.cutoff < 1:
            raise InputError(f"cutoff must be at least 0 and below 1, not {shown(self.cutoff)}.")


def coupling_fit(tolerance: float) -> CouplingFit:
    return CouplingFit(_SHARE_FOR_COUPLINGS * min(tolerance, DEFAULT_TOLERANCE))


def channels(energy: EnergyOperators, tolerance: float = DEFAULT_TOLERANCE) -> int:
    """Those on the widest bond of its MPO, if it is stepped by that."""
    if not energy.is_long_range:
        return 0
    return max(map(len, energy.family.automaton(coupling_fit(tolerance)))) - 2


def layout_for(energy: EnergyOperators, sides: int, max_bond: int) -> Layout:
    widest = int(math.log(_LARGEST_FOLDED_GATE + 0.5, energy.dimension))
    return choose_layout(
        energy.sites, energy.cyclic, energy.dimension**sides, max_bond, energy.reach, widest
    )


def train_memory(layout: Layout, max_bond: int, sides: int, charges: int = 0) -> int:
    """Bytes for three trains (old, new and measured), blocks and gates. Refuses too many.

    `charges` are those in which every one of these trains is block-sparse.
    """
    bonds, cells = layout.bond_dimensions(max_bond), layout.cell_dimensions
    count = len(cells)
    train = sum(bonds[i] * (cells[i] * bonds[(i + 1) % count] + bonds[i]) for i in range(count))
    block = max(
        bonds[i] * cells[i] * cells[(i + 1) % count] * bonds[(i + 2) % count]
        for i in range(layout.bond_count)
    )
    gate = layout.dimension ** (2 * layout.widest_gate // sides)
    needed = (
        16 // sides * (3 * train + 8 * cores() * block) // _SAVING_BY_A_CHARGE**charges
        + 16 * 24 * gate
    )
    require_memory(needed, f"max_bond={max_bond} on {layout.sites} sites", "Lower max_bond.")
    return needed


class TrainSolver(Solver):
    paired_by_default = True
    method: TrainMethod
    layout: Layout
    form: Form
    stepper: Stepper
    backend: Backend | None

    def settle_on(self, method: TrainMethod, layout: Layout, cutoff: float, whole: System) -> None:
        """The last step of making one. Its own system may be a few periods of the `whole` one."""
        self.layout, self.layout_name = layout, layout.kind
        self.backend = None if method.backend == "numpy" else self._checked_backend(method)
        self.holds_any_state, order = layout.is_exact(method.max_bond), method.order
        self.step, self.doubt = step_for_system(whole, method.dt, order, self.tolerance)
        self.method, cooling = replace(method, dt=self.step), self.step
        if before := self.dynamics.before:
            cooling = min(cooling, time_step(before.energy, order, self.tolerance))
        own = self.step, order, method.max_bond, cutoff
        self._work_at(Resolution(*own, "even", cooling, coupling_fit(self.tolerance)))
        if self.energy.is_long_range:
            self._require_fit_for_mpos()

    def _checked_backend(self, method: TrainMethod) -> Backend:
        (backend := Backend(method.backend, method.device)).require_usable()
        if (
            self.energy.is_long_range
            or self.layout.dimension**self.layout.widest_gate > _LARGEST_FOLDED_GATE
        ):
            raise InputError(
                f"backend={method.backend!r} takes no long-range terms, and no gates of a size "
                f"over {_LARGEST_FOLDED_GATE:,}, which these terms need. Leave backend out."
            )
        return backend

    def _require_fit_for_mpos(self) -> None:
        if self.method.symmetric or getattr(self.method, "precision", "") == "single":
            setting = "symmetric" if self.method.symmetric else "precision"
            raise InputError(f"Long-range terms need dense tensors in double. Leave {setting} out.")
        bond, sides = max(self.layout.bond_dimensions(self.method.max_bond)), self.form.sides
        width = 1 + sides * channels(self.energy, self.tolerance)
        # The bases of one pass, and the operators that read the currents.
        self.memory += 16 * bond**2 * width * (2 * self.system.sites + 12 * width * (sides == 1))
        what = f"max_bond={self.method.max_bond} with these long-range terms"
        require_memory(self.memory, what, "Lower max_bond.")

    def at(self, resolution: Resolution) -> Self:
        (other := copy(self))._work_at(resolution)
        return other

    def _work_at(self, resolution: Resolution) -> None:
        self.resolution, self.form = (
            resolution,
            replace(self.form_at(resolution), backend=self.backend),
        )
        self.step = 1.0 if self.system.cycle else resolution.dt
        kind = MpoSteps if self.energy.is_long_range else Cycles if self.system.cycle else Tebd
        self.stepper = kind(self.system, self.form, resolution)

    @abstractmethod
    def form_at(self, resolution: Resolution) -> Form: ...

    def require_source(self, name: str, source: LocalOperator) -> None:
        if self.symmetry and self.method.symmetric:
            self.symmetry.require_kept(name, source, may_shift=self.is_pure)

    def seconds_to_evolve(self, time: float) -> float:
        return self.stepper.seconds_to_evolve(time)


class TrainState(SolverState):
    solver: TrainSolver

    def __init__(self, solver: TrainSolver, evolving: Evolving, time: float) -> None:
        super().__init__(solver, time)
        self.evolving, self.is_ring = evolving, False
        self._made: dict[Hashable, Any] | None = None

    def as_ring(self) -> Self:
        (ring := copy(self)).is_ring = True
        return ring

    def remember(self, wanted: bool) -> None:
        self._made = (self._made or {}) if wanted else None

    def remembered(self, key: Hashable, make: Callable[[], Any]) -> Any:
        if self._made is None:
            return make()
        if key not in self._made:
            self._made[key] = make()
        return self._made[key]

    def cooled(self, fields: Array) -> Self:
        return self.changed(fields.tobytes(), partial(self.solver.stepper.cooled, fields=fields))

    def quickly_cooled(self, fields: Array) -> Self:
        cool = partial(self.solver.stepper.quickly_cooled, fields=fields)
        return self.changed(("quickly", fields.tobytes()), cool)

    def kicked(self, index: int, strength: float) -> Self:
        kick = partial(self.solver.stepper.kicked, index=index, strength=strength)
        return self.changed((index, strength), kick)

    def changed(self, key: Hashable, change: Callable[[Train], Train]) -> Self:
        """It is read in the way that this state is, and remembers if this does."""
        made: Self = self.remembered(key, lambda: self.holding(change(self.to_change())))
        made.remember(self._made is not None)
        return made.as_ring() if self.is_ring else made

    @abstractmethod
    def to_change(self) -> Train:
        """A copy of the train at this very time, with the state's norm."""

    @abstractmethod
    def holding(self, train: Train) -> Self:
        """The state that a canonical train stands for."""
