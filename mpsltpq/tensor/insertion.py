"""Changing several neighbouring cells at once, which the sweep cannot do."""

from collections.abc import Callable, Sequence
from dataclasses import replace

from ..arrays import Array
from .canonical import restore
from .fitting import Fit
from .gates import Gate
from .threads import blas_threads
from .train import Train, joined, split_exactly
from .truncation import Block, Truncation


def with_cells_changed(
    train: Train, cells: Sequence[int], change: Callable[[Array], Array]
) -> Train:
    """`change` acts on the block (left, cells, right). The next gates truncate what has grown."""
    old, tensors = [train.tensors[i] for i in cells], list(train.tensors)
    block = change(joined(old))
    tensors[cells[0] : cells[-1] + 1] = split_exactly(block, [each.shape[1] for each in old])
    return with_tensors(train, tensors)


def with_tensors(train: Train, tensors: Sequence[Array]) -> Train:
    """In canonical form, with the scale of `train` and its record of what was lost."""
    fresh = Train.of(tensors)
    changed = replace(train.copy(), tensors=fresh.tensors, bonds=fresh.bonds)
    with blas_threads(1):
        restore(changed)
    return changed


def apply_wide_mpo(
    train: Train, cells: Sequence[int], operator: Sequence[Array], truncation: Truncation
) -> None:
    """The same as `apply_wide_gate`, but the block of all its cells is never formed."""
    own = Train.of([train.tensors[i] for i in cells])
    own.bonds = [train.bonds[i] for i in cells]
    # What the MPO adds may outweigh most of the old basis, so it gets as much room again.
    found = Fit(truncation.max_bond, truncation.cutoff, spare=1).applied(operator, own)
    for i, tensor, bond in zip(cells, found.tensors, found.bonds, strict=True):
        train.tensors[i], train.bonds[i] = tensor, bond
    train.log_scale += found.log_scale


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
