"""Gates on more than two cells, which the sweep cannot take."""

from collections.abc import Sequence

from ..arrays import Array
from .gates import Gate
from .train import Train, joined
from .truncation import Block, Truncation


def apply_wide_gate(
    train: Train, cells: Sequence[int], before: int, gate: Gate, truncation: Truncation
) -> None:
    """Apply a gate close to the identity to neighbouring cells, and cut them apart again.

    The gate skips the first sites of the cells, which have `before` states, and any last ones.
    """
    whole = joined([train.tensors[i] for i in cells])
    merged: Array = (gate @ whole.reshape(len(whole) * before, len(gate), -1)).reshape(whole.shape)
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
