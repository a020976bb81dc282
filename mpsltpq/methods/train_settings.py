"""The settings that the tensor-train methods share, and the layout and memory that they imply."""

import math
from dataclasses import dataclass

from ..checks import flag, positive_number, real_number, shown, whole_number
from ..errors import InputError
from ..model.energy import EnergyOperators
from ..tensor.layout import Layout, choose_layout
from ..tensor.threads import cores
from ..tensor.trotter import ORDERS
from .memory import require_memory
from .protocol import DEFAULT_TOLERANCE, Method, store

# The most states that a gate of a folded ring acts on. Past this, gates cost more than bonds.
_LARGEST_FOLDED_GATE = 1296
# Blocks in one charge held a quarter of the numbers or fewer, on the named models.
_SAVING_BY_A_CHARGE = 3


@dataclass(frozen=True, kw_only=True, repr=False)
class TrainMethod(Method):
    max_bond: int = 64
    cutoff: float = 1e-10
    order: int = 4
    dt: float | None = None
    tolerance: float = DEFAULT_TOLERANCE
    companion: bool = True
    symmetric: bool | None = None

    def __post_init__(self) -> None:
        store(
            self,
            max_bond=whole_number("max_bond", self.max_bond, 1, 2**31),
            cutoff=real_number("cutoff", self.cutoff),
            order=whole_number("order", self.order, 0),
            dt=None if self.dt is None else positive_number("dt", self.dt),
            tolerance=positive_number("tolerance", self.tolerance),
            companion=flag("companion", self.companion),
            symmetric=None if self.symmetric is None else flag("symmetric", self.symmetric),
        )
        if self.order not in ORDERS:
            raise InputError(f"order must be 2 or 4, not {shown(self.order)}.")
        if not 0 <= self.cutoff < 1:
            raise InputError(f"cutoff must be at least 0 and below 1, not {shown(self.cutoff)}.")


def looser(cutoff: float) -> float:
    """For a companion. With one cutoff, two runs that it limits would agree however wrong."""
    return min(100 * cutoff, (1 + cutoff) / 2)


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
