"""Gates on more than two cells, which the sweep cannot take."""

from collections.abc import Sequence

import autoray as ar

from ..arrays import Array
from .layout import Layout
from .train import Train, joined
from .truncation import Block, Truncation


def apply_wide_gate(
    train: Train, layout: Layout, sites: Sequence[int], gate: Array, truncation: Truncation
) -> None:
    """Apply a gate close to the identity to neighbouring sites, and cut their cells apart again."""
    cells = list(dict.fromkeys(layout.cell_of[n] for n in sites))
    if layout.kind == "folded":
        cells.sort()
    held = [n for i in cells for n in layout.cells[i]]
    merged = joined([train.tensors[i] for i in cells])
    legs = merged.reshape(len(merged), *[layout.dimension] * len(held), -1)
    axes, front = [1 + held.index(n) for n in sites], list(range(len(sites)))
    legs = ar.do("moveaxis", legs, axes, front)
    legs = (gate @ legs.reshape(len(gate), -1)).reshape(legs.shape)
    merged = ar.do("moveaxis", legs, front, axes).reshape(merged.shape)
    for i in reversed(cells[1:]):
        old = train.tensors[i]
        left, both, right = merged.shape
        block = Block(
            matrix=merged.reshape(-1, old.shape[1] * right),
            shape=(left, both // old.shape[1], old.shape[1], right),
            left=train.bonds[cells[0]],
            middle=train.bonds[i],
            right=train.bonds[(i + 1) % len(train)],
            old_rows=old[:0],  # no guess: the bond on the right may just have changed
        )
        split = truncation.split(block)
        merged, train.tensors[i], train.bonds[i] = split[:3]
        train.log_scale += split.log_norm
    train.tensors[cells[0]] = merged
