"""Overlaps of operator trains, where one is the identity far from its middle and is moved along."""

import numpy as np

from ..arrays import Array
from .traces import traces_of
from .train import Train

# A bond whose second Schmidt value is below this share of the first joins nothing.
_NEGLIGIBLE = 1e-6


def joined_cells(train: Train, core: range) -> range:
    """`core`, and all cells up to the furthest bonds that join something."""
    cuts = []
    for i, bond in enumerate(train.bonds):
        values = np.linalg.svd(bond.weight, compute_uv=False)
        cuts += [i] * bool(np.any(values[1:] > _NEGLIGIBLE * values[0]))
    return range(
        min([core.start, *(i - 1 for i in cuts)]), max([core.stop, *(i + 1 for i in cuts)])
    )


def moved_overlaps(probe: Train, cells: range, train: Train, offsets: Array) -> Array:
    """Tr(P ρ) Tr 1 / (Tr P Tr ρ), for P reduced to these cells and moved by each offset.

    Both trains are open. What is moved past an end of ρ meets the identity there.
    """
    found = np.ones(len(offsets))
    for index, offset in enumerate(offsets.tolist()):
        first, stop = max(cells.start, -offset), min(cells.stop, len(train) - offset)
        if first >= stop:
            continue
        own, other = _left(probe, first), _left(train, first + offset)
        both = np.outer(own, other)
        for p, r in zip(probe.tensors[first:stop], train.tensors[first + offset :], strict=False):
            carried = (both @ r.reshape(len(r), -1)).reshape(-1, r.shape[2])
            both = p.reshape(-1, p.shape[2]).T @ carried
            own, other = own @ p[:, 0], other @ r[:, 0]
        ends = _right(probe, stop), _right(train, stop + offset)
        found[index] = (ends[0] @ both @ ends[1]) / (own @ ends[0]) / (other @ ends[1])
    return found


def _left(train: Train, cut: int) -> Array:
    return traces_of(train.bonds[cut])[0]


def _right(train: Train, cut: int) -> Array:
    return traces_of(train.bonds[cut % len(train)])[1]
