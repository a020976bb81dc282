"""What the transfer matrix T of a canonical loop says of the infinite chain that repeats it."""

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from functools import partial, reduce
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import block_diag
from scipy.sparse.linalg import LinearOperator, gmres

from ..arrays import Array
from ..errors import NumericalError
from .canonical import canonicalise
from .linalg import KRYLOV_VECTORS, dagger, eigh, leading_mode, orthonormal_rows, squared_norm
from .matrix_product import Bond, MatrixProduct, joined
from .overlap import carried
from .sectors.tensor import SectorTensor

# A heat capacity is β² times a variance, and so needs that to far more digits than its own.
_FIXED_TO, SUMMED_TO, _EIGENVALUE_TO = 1e-10, 1e-9, 1e-5
_MOST_PRODUCTS = 1000
# Floors under the eigenvalues of the two fixed points, so that a bond keeps all of its states.
_LEAST_SHARE, _LEAST_WEIGHT = 1e-12, 1e-24
_ONCE_ROUND = math.inf


class Projections(NamedTuple):
    """A pair of tensors after a gate G: its overlap with the other tensor, for each of the two.

    The second holds the weight on its left. `square` is ⟨G†G⟩, and `outside` is the part of that
    which no change of either tensor alone can give.
    """

    first: Any
    second: Any
    square: float
    outside: float


class Transfer:
    """For a real MPS, or a Hermitian operator in blocks. Matrices on a bond are held flat."""

    def __init__(self, mps: MatrixProduct) -> None:
        self._mps, self._count = mps, len(mps)
        self._units, self._densities = list[Array](), list[Array]()
        for tensor, bond in zip(mps.tensors, mps.bonds, strict=True):
            weights = _blocks(tensor, bond.weight)
            self._densities.append(_flat(dagger(each) @ each for each in weights))
            self._units.append(_flat(np.eye(len(each), dtype=each.dtype) for each in weights))

    def mean(self, gates: Sequence[Any]) -> float:
        """Of the sum of these Hermitian gates, one on each bond of the loop."""
        ends = (self._end(i, self._projections(i, gate)) for i, gate in enumerate(gates))
        return sum(self._trace(i + 2, end) for i, end in enumerate(ends))

    def moments(self, gates: Sequence[Any]) -> tuple[float, float]:
        """That mean, and the variance for each period, which is NaN if its sum does not settle.

        It is the variance within the tangent space of the MPS, which is the rate at which imaginary
        time lowers the mean. The rest is mostly the energy of the truncation error.
        """
        count, own = self._count, [self._projections(i, gate) for i, gate in enumerate(gates)]
        ends = [self._end(i, each) for i, each in enumerate(own)]
        means = [self._trace(i + 2, end) for i, end in enumerate(ends)]
        variance = 0.0
        for i, each in enumerate(own):
            ends[i] = ends[i] - means[i] * self._densities[(i + 2) % count]
            beside = np.vdot(_data(each.second), _data(own[(i + 1) % count].first)).real
            variance += each.square + 2 * beside - means[i] * (means[i] + 2 * means[i - 1])

        def with_ends(matrix: Array, i: int) -> Array:
            return _carried(matrix, self._mps.tensors[i]) + ends[i - 1]

        # On each bond, all gates that lie wholly left of it.
        left = self._summed(reduce(with_ends, range(count), 0 * self._units[0]))
        for i, each in enumerate(own):
            variance += 2 * self._trace(i + 1, _carried(left, self._mps.tensors[i], each.first))
            left = with_ends(left, i)
        return sum(means), variance - sum(each.outside for each in own)

    def _projections(self, i: int, gate: Any) -> Projections:
        (first, second), bond = self._mps.pair(i), self._mps.bonds[i]
        if isinstance(first, SectorTensor):
            from .compiled.sector_overlap import projections

            on_first, on_second, *weights = projections(
                (first.left, first.right, second.right),
                (first.steps, second.steps),
                (first.cell.mirror, second.cell.mirror),
                (first.data, second.data, bond.weight),
                tuple(gate),
            )
            return Projections(
                replace(first, data=on_first), replace(second, data=on_second), *weights
            )
        block = (gate @ joined([first, second])).reshape(first[..., 0].size, -1)
        theta, columns = bond.weighted(block), bond.weighted(first.reshape(len(block), -1))
        rows, left_rows = second.reshape(len(second), -1), orthonormal_rows(dagger(columns))
        rest = theta - (theta @ dagger(rows)) @ rows
        return Projections(
            (block @ dagger(rows)).reshape(first.shape),
            (dagger(columns) @ theta).reshape(second.shape),
            squared_norm(theta),
            squared_norm(rest) - squared_norm(left_rows @ rest),
        )

    def _end(self, i: int, own: Projections) -> Array:
        """What the gate on bond i leaves on the bond after its two cells."""
        middle = (i + 1) % self._count
        return _carried(self._units[middle], self._mps.tensors[middle], own.second)

    def _trace(self, i: int, matrix: Array) -> float:
        return float((self._units[i % self._count] @ matrix).real)

    def _summed(self, matrix: Array) -> Array:
        """The geometric series of T on a traceless matrix."""

        def less_image(own: Array) -> Array:
            image = reduce(_carried, self._mps.tensors, own)
            return own - image + self._trace(0, own) * self._densities[0]

        operator, given = _over_reals(less_image, matrix), matrix.view(float)
        found, failed = gmres(
            operator,
            given,
            rtol=SUMMED_TO,
            restart=KRYLOV_VECTORS,
            maxiter=_MOST_PRODUCTS // KRYLOV_VECTORS,
        )
        return np.nan * matrix if failed else found.view(matrix.dtype)


def settle(mps: MatrixProduct) -> None:
    """Finish a rough canonical form. Going round would take tens of correlation lengths."""
    first, last = mps.tensors[0], mps.tensors[-1]
    unit = _flat(np.eye(len(w), dtype=w.dtype) for w in _blocks(first, mps.bonds[0].weight))
    mirrored = [_transposed(tensor) for tensor in reversed(mps.tensors)]
    roots = _fixed_roots(mirrored, unit, _LEAST_SHARE)
    inverse = block_diag(*map(np.linalg.inv, roots)).conj()
    mps.tensors[0] = _like(first, np.tensordot(inverse, _filled(first), 1))
    mps.tensors[-1] = _like(last, _filled(last) @ block_diag(*roots).conj())
    pairs = zip(_blocks(first, mps.bonds[0].weight), roots, strict=True)
    mps.bonds[0] = _bond(first, [weight @ root.conj() for weight, root in pairs])
    canonicalise(mps, _ONCE_ROUND)

    first = mps.tensors[0]
    density = _flat(dagger(w) @ w for w in _blocks(first, mps.bonds[0].weight))
    mps.bonds[0] = _bond(first, _fixed_roots(mps.tensors, density, _LEAST_WEIGHT))
    canonicalise(mps, _ONCE_ROUND)


def _fixed_roots(tensors: Sequence[Any], start: Array, floor: float) -> list[Array]:
    """The root of each block of the fixed point of T that is nearest to `start`."""
    image = _over_reals(partial(reduce, _carried, tensors), start)
    value, vector = leading_mode(image.matvec, start.view(float), _FIXED_TO, _MOST_PRODUCTS)
    if np.isnan(value):
        raise NumericalError("The transfer matrix has no clear fixed point")
    found = np.ascontiguousarray(vector).view(start.dtype)
    blocks = _blocks(tensors[0], found)
    trace = sum(np.trace(block) for block in blocks)
    spectra = [eigh(block / trace) for block in blocks]
    return [vectors * np.sqrt(values.clip(floor)) @ dagger(vectors) for values, vectors in spectra]


def _over_reals(function: Callable[[Array], Array], like: Array) -> LinearOperator:
    """In blocks, each negative sector is the conjugate of a positive one."""

    def image(numbers: Array) -> Array:
        return function(np.ascontiguousarray(numbers).view(like.dtype)).view(float)

    return LinearOperator((len(like.view(float)),) * 2, image, dtype=float)


def _carried(matrix: Array, bra: Any, ket: Any = None) -> Array:
    shaped = matrix if isinstance(bra, SectorTensor) else matrix.reshape(len(bra), -1)
    return carried(shaped, bra, bra if ket is None else ket).ravel()


def _blocks(tensor: Any, matrix: Array) -> list[Array]:
    """Of a matrix on its left bond."""
    sizes = tensor.left[1] if isinstance(tensor, SectorTensor) else np.array([len(tensor)])
    parts = np.split(matrix.ravel(), np.cumsum(sizes**2)[:-1])
    return [part.reshape(-1, size) for part, size in zip(parts, sizes, strict=True)]


def _flat(blocks: Iterable[Array]) -> Array:
    return np.concatenate([block.ravel() for block in blocks])


def _bond(tensor: Any, factors: Sequence[Array]) -> Bond:
    weights = [np.linalg.qr(factor).R for factor in factors]
    return Bond(_flat(weights) if isinstance(tensor, SectorTensor) else weights[0])


def _filled(tensor: Any) -> Array:
    return tensor.filled() if isinstance(tensor, SectorTensor) else tensor


def _like(tensor: Any, filled: Array) -> Any:
    if isinstance(tensor, SectorTensor):
        return SectorTensor.of(filled, tensor.left, tensor.steps, tensor.right, tensor.cell)
    return filled


def _transposed(tensor: Any) -> Any:
    if isinstance(tensor, SectorTensor):
        tensor, filled = (
            replace(tensor, left=tensor.right, steps=-tensor.steps, right=tensor.left),
            tensor.filled(),
        )
        return _like(tensor, filled.T)
    return tensor.T.copy()


def _data(tensor: Any) -> Array:
    return tensor.data if isinstance(tensor, SectorTensor) else tensor


def leading_eigenpair(
    bras: Sequence[Array], kets: Sequence[Array], kept: Callable[[Array], Array] = np.asarray
) -> tuple[float, Array]:
    """Of T going leftwards between dense tensors, among the matrices that `kept` projects on.

    It gives the eigenvalue's modulus, or NaN if that does not settle.
    """
    size, dtype = len(kets[0]), np.result_type(*kets)
    pairs = [(bra.T.copy(), ket.T.copy()) for bra, ket in zip(bras, kets, strict=True)][::-1]

    def image(vector: Array) -> Array:
        matrix = vector.reshape(size, size)
        return kept(reduce(lambda moved, pair: carried(moved, *pair), pairs, matrix)).ravel()

    start = np.random.default_rng(0).normal(size=size**2).astype(dtype)
    value, vector = leading_mode(image, start, _EIGENVALUE_TO, _MOST_PRODUCTS)
    return value, vector.reshape(size, size)
