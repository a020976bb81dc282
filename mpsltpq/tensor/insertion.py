"""Changing several neighbouring cells at once, which the sweep cannot do."""

from collections.abc import Callable, Sequence
from dataclasses import replace

from ..arrays import Array
from .canonical import canonicalise
from .fitting import Fit
from .gates import Gate
from .matrix_product import MatrixProduct, joined, split_exactly
from .update import Truncation, split_state


def with_cells_changed(
    mps: MatrixProduct, cells: Sequence[int], change: Callable[[Array], Array]
) -> MatrixProduct:
    """`change` acts on the block (left, cells, right). The next gates truncate what has grown."""
    old, tensors = [mps.tensors[i] for i in cells], list(mps.tensors)
    block = change(joined(old))
    tensors[cells[0] : cells[-1] + 1] = split_exactly(block, [each.shape[1] for each in old])
    return with_tensors(mps, tensors)


def with_tensors(mps: MatrixProduct, tensors: Sequence[Array]) -> MatrixProduct:
    """In canonical form, with the scale of `mps` and its record of what was lost."""
    fresh = MatrixProduct.of(tensors)
    changed = replace(mps.copy(), tensors=fresh.tensors, bonds=fresh.bonds)
    canonicalise(changed)
    return changed


def apply_wide_mpo(
    mps: MatrixProduct, cells: Sequence[int], operator: Sequence[Array], truncation: Truncation
) -> None:
    """The same as `apply_wide_gate`, but the block of all its cells is never formed."""
    own = MatrixProduct.of([mps.tensors[i] for i in cells])
    own.bonds = [mps.bonds[i] for i in cells]
    # What the MPO adds may outweigh most of the old basis, so it gets as much room again.
    found = Fit(truncation, spare=1).applied(operator, own)
    for i, tensor, bond in zip(cells, found.tensors, found.bonds, strict=True):
        mps.tensors[i], mps.bonds[i] = tensor, bond
    mps.log_scale += found.log_scale


def apply_wide_gate(
    mps: MatrixProduct, cells: Sequence[int], before: int, gate: Gate, truncation: Truncation
) -> None:
    """Apply a gate close to the identity to neighbouring cells, and cut them apart again.

    The gate skips the first sites of the cells, which have `before` states, and any last ones.
    """
    whole = joined([mps.tensors[i] for i in cells])
    merged: Array = (gate @ whole.reshape(len(whole) * before, len(gate), -1)).reshape(whole.shape)
    for i in reversed(cells[1:]):
        block = merged.reshape(len(merged), -1, mps.tensors[i].shape[1], merged.shape[2])
        split = split_state(block, mps.bonds[cells[0]], truncation)
        merged, mps.tensors[i], mps.bonds[i] = split[:3]
        mps.log_scale += split.log_norm
    mps.tensors[cells[0]] = merged
