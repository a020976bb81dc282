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
    found, own, other = np.ones(len(offsets)), _log_traces(probe), _log_traces(train)
    columns = [tensor.reshape(-1, tensor.shape[2]).T for tensor in probe.tensors]
    rows = [tensor.reshape(len(tensor), -1) for tensor in train.tensors]
    for index, offset in enumerate(offsets.tolist()):
        first, stop = max(cells.start, -offset), min(cells.stop, len(train) - offset)
        if first >= stop:
            continue
        both = np.outer(_left(probe, first), _left(train, first + offset))
        for column, row in zip(columns[first:stop], rows[first + offset :], strict=False):
            both = column.dot(both.dot(row).reshape(column.shape[1], -1))
        whole = _right(probe, stop) @ both @ _right(train, stop + offset)
        logs = own[0][stop] - own[1][first] + other[0][stop + offset] - other[1][first + offset]
        found[index] = whole / np.exp(logs).real
    return found


def _log_traces(train: Train) -> tuple[Array, Array]:
    """The log of the trace from cut a to cut b is the first at b, less the second at a.

    They are complex, to hold the signs.
    """
    cuts = range(len(train) + 1)
    meetings = np.array(
        [_left(train, cut % len(train)) @ _right(train, cut) for cut in cuts], complex
    )
    through = [
        _left(train, i) @ t[:, 0] @ _right(train, i + 1) for i, t in enumerate(train.tensors)
    ]
    starts = np.r_[0, np.cumsum(np.log(through / meetings[1:]))]
    return starts + np.log(meetings), starts


def _left(train: Train, cut: int) -> Array:
    return traces_of(train.bonds[cut])[0]


def _right(train: Train, cut: int) -> Array:
    return traces_of(train.bonds[cut % len(train)])[1]
