"""Changing a few neighbouring cells of an open train exactly, whatever that does to its bonds."""

from collections.abc import Callable, Sequence
from dataclasses import replace

from ..arrays import Array
from .canonical import restore
from .threads import blas_threads
from .train import Train, joined, split_exactly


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
