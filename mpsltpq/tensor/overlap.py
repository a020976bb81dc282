"""Overlaps of two long matrix products."""

import cmath
import math
from collections.abc import Sequence
from functools import reduce
from typing import Any

import numpy as np

from ..arrays import Array, in_single
from ..errors import NumericalError
from .linalg import dagger, squared_norm
from .matrix_product import MatrixProduct, joined
from .random_states import complex_normal
from .sectors.matrix_product import SectorMPS
from .sectors.tensor import SectorTensor
from .traces import traces_of, unit

_MOST_ROUNDS, _MOST_OPERATOR_ROUNDS, _ROUNDS_TO_GUESS = 50, 10_000, 8
_ROUNDING, _SINGLE_ROUNDING = 1e-14, 1e-7
_FIRST_EIGENVALUES, _NEGLIGIBLE = 8, 1e-10
# A bond whose second Schmidt value is below this share of the first joins nothing.
_NO_ENTANGLEMENT = 1e-6


def log_overlap(bra: MatrixProduct, ket: MatrixProduct) -> complex:
    """log ⟨bra|ket⟩ of the tensors alone. For loops, of one period of the infinite chain."""
    shape = (len(bra.tensors[0]), len(ket.tensors[0]))
    left = complex_normal(shape, np.random.default_rng(0))
    left /= math.sqrt(squared_norm(left))
    for _ in range(_MOST_ROUNDS):
        start, log_size = left, 0.0
        for upper, lower in zip(bra.tensors, ket.tensors, strict=True):
            left = carried(left, upper, lower)
            size = math.sqrt(squared_norm(left))
            if size == 0:
                return complex(-math.inf)
            left, log_size = left / size, log_size + math.log(size)
        phase = complex(np.vdot(start, left))
        if squared_norm(left - phase * start) < 1e-20:
            break
    return log_size + cmath.log(phase)


def operator_overlap(bra: MatrixProduct, ket: MatrixProduct, accuracy: float) -> float:
    """The same, to this `accuracy`, for two short loops that stand for like Hermitian operators.

    Both are dense, or both in blocks. Once the vector changes little, only its change is carried
    round, for which single precision is enough.
    """
    in_blocks, left = isinstance(bra, SectorMPS), _first_guess(bra, ket)
    pairs = list(zip(bra.tensors, ket.tensors, strict=True))
    singles = [] if in_blocks else [(in_single(upper), in_single(lower)) for upper, lower in pairs]

    def round_the_loop(vector: Array, cells: Sequence[tuple[Any, Any]]) -> Array:
        return reduce(lambda moved, pair: carried(moved, *pair), cells, vector)

    image, logs = round_the_loop(left, pairs), list[float]()
    for _ in range(_MOST_OPERATOR_ROUNDS):
        size = math.sqrt(squared_norm(image))
        logs.append(math.log(size))
        if len(logs) > 2 and max(logs[-3:]) - min(logs[-3:]) < max(accuracy, _ROUNDING):
            return logs[-1]
        change, left = image / size - left, image / size
        if singles and _SINGLE_ROUNDING * math.sqrt(squared_norm(change)) < accuracy:
            image = image + round_the_loop(in_single(change), singles)
        else:
            image = round_the_loop(left, pairs)
    raise NumericalError("The overlap of two operators does not converge")


def _first_guess(bra: MatrixProduct, ket: MatrixProduct) -> Array:
    """The product of their heaviest Schmidt vectors. A random guess would take long to fade."""
    heaviest = [_heaviest_state(mps) for mps in (bra, ket)]
    if not isinstance(bra, SectorMPS):
        return np.outer(*heaviest)
    upper, lower = (dict(mps.tensors[0].left.T.tolist()) for mps in (bra, ket))
    sizes = [size * lower.get(charge, 0) for charge, size in upper.items()]
    charged = np.zeros(sum(sizes[: len(sizes) // 2]), complex)
    return np.r_[charged, np.outer(*heaviest).ravel(), charged]


def _heaviest_state(mps: MatrixProduct) -> Array:
    """On the first bond, and among the neutral states if it is in blocks."""
    weight = mps.bonds[0].weight
    if isinstance(mps, SectorMPS):
        sizes = mps.tensors[0].left[1]
        size, start = sizes[len(sizes) // 2], np.sum(sizes[: len(sizes) // 2] ** 2)
        weight = weight[start : start + size**2].reshape(size, size).real
    vector = weight[np.argmax(np.linalg.norm(weight, axis=1))]
    for _ in range(_ROUNDS_TO_GUESS):
        vector = unit(weight @ vector @ weight)
    return vector


def carried(left: Array, upper: Any, lower: Any) -> Array:
    """A matrix over (bra, ket), one cell further right. In blocks it is their data."""
    if isinstance(upper, SectorTensor):
        from .compiled.sector_overlap import carried_right

        bra, ket = ((tensor.left, tensor.right, tensor.data) for tensor in (upper, lower))
        return carried_right(left, upper.steps, bra, ket)
    half = (left @ lower.reshape(len(lower), -1)).reshape(-1, lower.shape[2])
    return dagger(upper.reshape(len(half), -1)) @ half


class Transitions:
    """⟨bra| · |ket⟩ of two open matrix products in canonical form, with any few cells left open.

    Left of those cells each has `signs` between bra and ket, if there are any: a fermion's string.
    """

    def __init__(
        self, bra: MatrixProduct, ket: MatrixProduct, signs: Sequence[Array] | None = None
    ) -> None:
        self._bra, self._ket = [tensor.conj() for tensor in bra.tensors], ket.tensors
        self._lefts, self._rights = [np.ones((1, 1))], [np.ones((1, 1))]  # legs (bra, ket)
        for i, (upper, lower) in enumerate(zip(bra.tensors, self._ket, strict=True)):
            lower = lower if signs is None else lower * signs[i][:, None]
            self._lefts.append(carried(self._lefts[-1], upper, lower))
        for upper, lower in zip(self._bra[::-1], self._ket[::-1], strict=True):
            half = (upper.reshape(-1, upper.shape[2]) @ self._rights[-1]).reshape(len(upper), -1)
            self._rights.append(half @ lower.reshape(len(lower), -1).T)

    def open_cells(self, first: int, last: int) -> Array:
        """The matrix T over these cells for which ⟨bra|A|ket⟩ = Tr(T A)."""
        return np.tensordot(*self.blocks(first, last), ((0, 2), (0, 2)))

    def blocks(self, first: int, last: int) -> tuple[Array, Array]:
        """Those cells of the ket, with all others summed into their bonds, and of the bra."""
        upper, lower = (joined(tensors[first : last + 1]) for tensors in (self._bra, self._ket))
        left, right = self._lefts[first], self._rights[len(self._ket) - 1 - last]
        lower = (left @ lower.reshape(len(lower), -1)).reshape(-1, lower.shape[2]) @ right.T
        return lower.reshape(upper.shape), upper


def closed_squared_norm(mps: MatrixProduct) -> float:
    """The trace of the transfer matrix of a canonical loop: 1, and what wraps round it.

    The whole trace costs the fifth power of the bond, so only the leading eigenvalues are summed.
    """
    first = min(range(len(mps)), key=lambda i: len(mps.tensors[i]))
    tensors, size = mps.tensors[first:] + mps.tensors[:first], len(mps.tensors[first])

    def round_the_loop(columns: Array) -> Array:
        matrices = columns.T.reshape(-1, size, size)
        for tensor in reversed(tensors):
            half = tensor.reshape(-1, tensor.shape[2]) @ matrices
            matrices = half.reshape(len(half), len(tensor), -1) @ dagger(
                tensor.reshape(len(tensor), -1)
            )
        return matrices.reshape(len(matrices), -1).T

    # Subspace iteration, in a basis that doubles until it holds all that counts.
    rng, count = np.random.default_rng(0), min(_FIRST_EIGENVALUES, size**2)
    while True:
        images = round_the_loop(complex_normal((size**2, count), rng))
        basis, values, _ = np.linalg.svd(images, full_matrices=False)
        if count == size**2 or values[-1] < _NEGLIGIBLE * values[0]:
            return float(np.vdot(basis, round_the_loop(basis)).real)
        count = min(2 * count, size**2)


def joined_cells(mps: MatrixProduct, core: range) -> range:
    """`core`, and all cells up to the furthest bonds that join something."""
    cuts = []
    for i, bond in enumerate(mps.bonds):
        values = np.linalg.svd(bond.weight, compute_uv=False)
        cuts += [i] * bool(np.any(values[1:] > _NO_ENTANGLEMENT * values[0]))
    return range(
        min([core.start, *(i - 1 for i in cuts)]), max([core.stop, *(i + 1 for i in cuts)])
    )


def moved_overlaps(probe: MatrixProduct, cells: range, mps: MatrixProduct, offsets: Array) -> Array:
    """Tr(P ρ) Tr 1 / (Tr P Tr ρ), for P reduced to these cells and moved by each offset.

    Both matrix products are open. What is moved past an end of ρ meets the identity there.
    """
    found, own, other = np.ones(len(offsets)), _log_traces(probe), _log_traces(mps)
    columns = [tensor.reshape(-1, tensor.shape[2]).T for tensor in probe.tensors]
    rows = [tensor.reshape(len(tensor), -1) for tensor in mps.tensors]
    for index, offset in enumerate(offsets.tolist()):
        first, stop = max(cells.start, -offset), min(cells.stop, len(mps) - offset)
        if first >= stop:
            continue
        both = np.outer(_left(probe, first), _left(mps, first + offset))
        for column, row in zip(columns[first:stop], rows[first + offset :], strict=False):
            both = column.dot(both.dot(row).reshape(column.shape[1], -1))
        whole = _right(probe, stop) @ both @ _right(mps, stop + offset)
        logs = own[0][stop] - own[1][first] + other[0][stop + offset] - other[1][first + offset]
        found[index] = whole / np.exp(logs).real
    return found


def _log_traces(mps: MatrixProduct) -> tuple[Array, Array]:
    """The log of the trace from cut a to cut b is the first at b, less the second at a.

    They are complex, to hold the signs.
    """
    cuts = range(len(mps) + 1)
    meetings = np.array([_left(mps, cut % len(mps)) @ _right(mps, cut) for cut in cuts], complex)
    through = [_left(mps, i) @ t[:, 0] @ _right(mps, i + 1) for i, t in enumerate(mps.tensors)]
    starts = np.r_[0, np.cumsum(np.log(through / meetings[1:]))]
    return starts + np.log(meetings), starts


def _left(mps: MatrixProduct, cut: int) -> Array:
    return traces_of(mps.bonds[cut])[0]


def _right(mps: MatrixProduct, cut: int) -> Array:
    return traces_of(mps.bonds[cut % len(mps)])[1]
