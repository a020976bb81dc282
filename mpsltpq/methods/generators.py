"""Local operators gathered into one generator for each bond of a layout."""

from collections.abc import Iterable

import numpy as np

from ..arrays import Array
from ..model.local import LocalOperator
from ..model.sites import Site
from ..tensor.layout import Layout


def bond_generators(operators: Iterable[LocalOperator], layout: Layout, site: Site) -> list[Array]:
    """An operator inside one cell is shared between that cell's bonds, for less Trotter error."""
    parts: list[list[Array]] = [[] for _ in range(layout.bond_count)]
    for op in operators:
        bonds = layout.bonds_holding(n % layout.sites for n in range(op.start, op.stop))
        for bond in bonds:
            matrix = op.on_sites(layout.bond_sites(bond), layout.sites, site)
            parts[bond].append(matrix / len(bonds))
    sizes = (site.dimension ** len(layout.bond_sites(bond)) for bond in range(len(parts)))
    return [
        np.sum(matrices, axis=0) if matrices else np.zeros((size, size))
        for matrices, size in zip(parts, sizes, strict=True)
    ]
