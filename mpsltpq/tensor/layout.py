"""How the sites of a chain are grouped into the cells of an MPS.

    open     0 ─ 1 ─ 2 ─ 3 ─ 4
    loop   ╭ 0 ─ 1 ─ 2 ─ (3 4) ╮     an even number of cells, so two layers cover every bond
           ╰───────────────────╯
    folded   (0 4) ─ (1 3) ─ 2       an open MPS that holds a ring exactly

Sites within `reach` of each other always lie in one cell or in two neighbouring ones, so the sweep
sees only nearest-neighbour gates. The pictures have a reach of 1.
"""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property
from typing import Literal

import numpy as np


@dataclass(frozen=True)
class Layout:
    """`cells` lists the sites of each cell, and each site has `dimension` states."""

    kind: Literal["open", "loop", "folded"]
    cells: tuple[tuple[int, ...], ...]
    dimension: int

    @cached_property
    def cell_of(self) -> dict[int, int]:
        return {site: i for i, cell in enumerate(self.cells) for site in cell}

    @property
    def sites(self) -> int:
        return len(self.cell_of)

    @property
    def cell_dimensions(self) -> list[int]:
        return [self.dimension ** len(cell) for cell in self.cells]

    @property
    def bond_count(self) -> int:
        return len(self.cells) - (self.kind != "loop")

    def bond_sites(self, bond: int) -> tuple[int, ...]:
        return self.cells[bond] + self.cells[(bond + 1) % len(self.cells)]

    def bonds_holding(self, sites: Iterable[int]) -> list[int]:
        """The bonds whose two cells hold all of these sites."""
        wanted = set(sites)
        cell = self.cell_of[min(wanted)]
        return [
            bond
            for bond in ((cell - 1) % len(self.cells), cell)
            if bond < self.bond_count and wanted <= set(self.bond_sites(bond))
        ]

    def covering(self, start: int, stop: int) -> tuple[list[int], int, int]:
        """The cells that hold a run of sites, and their spare sites before it and after it."""
        cells = list(dict.fromkeys(self.cell_of[n % self.sites] for n in range(start, stop)))
        before = self.cells[cells[0]].index(start)
        return cells, before, sum(len(self.cells[i]) for i in cells) - before - (stop - start)

    def bond_dimensions(self, max_bond: int) -> list[int]:
        """The largest dimension that the bond left of each cell can reach."""
        if self.kind == "loop":
            return [max_bond] * len(self.cells)
        enough = math.ceil(math.log(max_bond, self.dimension)) + 1
        passed = np.cumsum([0] + [len(cell) for cell in self.cells[:-1]]).tolist()
        return [min(max_bond, self.dimension ** min(n, self.sites - n, enough)) for n in passed]

    def is_exact(self, max_bond: int) -> bool:
        """Whether bonds of this dimension can hold any state whatever."""
        return max(self.bond_dimensions(max_bond + 1)) <= max_bond

    @property
    def order(self) -> list[int]:
        """The sites, as the MPS holds them."""
        return list(self.cell_of)

    @property
    def widest_gate(self) -> int:
        """The most sites that one gate acts on."""
        return max(len(self.bond_sites(bond)) for bond in range(self.bond_count))


def choose_layout(
    sites: int, cyclic: bool, dimension: int, max_bond: int, reach: int = 1, widest_gate: int = 4
) -> Layout:
    """Fold a ring where the bond can hold the whole state, and loop it otherwise.

    Folding doubles the sites of a gate, so it is not chosen if they would pass `widest_gate`.
    """
    runs = [tuple(range(n, min(n + reach, sites))) for n in range(0, sites, reach)]
    if not cyclic:
        return Layout("open", tuple(runs), dimension)
    halves = [[n for n in run if 2 * n < sites] for run in runs]
    pairs = [tuple(sorted({*half, *(sites - 1 - n for n in half)})) for half in halves if half]
    folded = Layout("folded", tuple(pairs), dimension)
    if sites < 4 * reach or (folded.is_exact(max_bond) and folded.widest_gate <= widest_gate):
        return folded
    return loop_layout(sites, dimension, reach)


def loop_layout(sites: int, dimension: int, reach: int) -> Layout:
    """An even number of cells, as many as can each have `reach` sites. The last are the largest."""
    count = sites // reach // 2 * 2
    sizes = [len(cell) for cell in np.array_split(np.arange(sites), count)][::-1]
    cells = np.split(np.arange(sites), np.cumsum(sizes)[:-1])
    return Layout("loop", tuple(tuple(cell.tolist()) for cell in cells), dimension)
