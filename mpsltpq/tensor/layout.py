"""How the sites of a chain are grouped into the cells of a tensor train.

    open     0 ─ 1 ─ 2 ─ 3 ─ 4
    loop   ╭ 0 ─ 1 ─ 2 ─ (3 4) ╮     an even number of cells, so two layers cover every bond
           ╰───────────────────╯
    folded   (0 4) ─ (1 3) ─ 2       an open train that holds a ring exactly

Neighbouring sites always lie in one cell or in two neighbouring ones, so the sweep sees only
nearest-neighbour gates.
"""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property
from typing import Literal

import numpy as np

from ..arrays import Array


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

    def in_cell_order(self, vector: Array) -> Array:
        return self._permuted(vector, list(self.cell_of))

    def in_site_order(self, vector: Array) -> Array:
        return self._permuted(vector, np.argsort(list(self.cell_of)).tolist())

    def _permuted(self, vector: Array, axes: list[int]) -> Array:
        return vector.reshape([self.dimension] * self.sites).transpose(axes).reshape(-1)


# Folding squares a gate's dimension, and past this a gate costs more than the bonds do.
_LARGEST_FOLDED_GATE = 1296


def choose_layout(sites: int, cyclic: bool, dimension: int, max_bond: int) -> Layout:
    """Fold a ring where the bond can hold the whole state, and loop it otherwise."""
    if not cyclic:
        return Layout("open", tuple((n,) for n in range(sites)), dimension)
    pairs = tuple(tuple(sorted({n, sites - 1 - n})) for n in range((sites + 1) // 2))
    folded = Layout("folded", pairs, dimension)
    if sites < 4 or (folded.is_exact(max_bond) and dimension**4 <= _LARGEST_FOLDED_GATE):
        return folded
    return loop_layout(sites, dimension)


def loop_layout(sites: int, dimension: int) -> Layout:
    single = [(n,) for n in range(sites)]
    cells = [*single[:-2], (sites - 2, sites - 1)] if sites % 2 else single
    return Layout("loop", tuple(cells), dimension)
