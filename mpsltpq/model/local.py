"""Operators on a few neighbouring sites: the form in which every method receives a chain."""

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import cache

import numpy as np

from ..arrays import Array
from .exchange import reordered_matrix
from .sites import Site


@dataclass(frozen=True, eq=False)
class LocalOperator:
    """A matrix on `span` sites from `start` on. On a ring they may run past the last site."""

    start: int
    span: int
    matrix: Array

    @property
    def stop(self) -> int:
        return self.start + self.span

    def scaled(self, factor: complex) -> "LocalOperator":
        return LocalOperator(self.start, self.span, factor * self.matrix)

    def less(self, constant: complex) -> "LocalOperator":
        matrix = self.matrix - constant * np.eye(len(self.matrix))
        return LocalOperator(self.start, self.span, matrix)

    def moved(self, distance: int) -> "LocalOperator":
        return LocalOperator(self.start + distance, self.span, self.matrix)

    def padded(self, start: int, stop: int, dimension: int) -> Array:
        """The matrix on the sites `start` to `stop - 1`, with identities on the added ones."""
        before, after = dimension ** (self.start - start), dimension ** (stop - self.stop)
        if before == after == 1:
            return self.matrix
        size = before * len(self.matrix) * after
        blocks = np.einsum("ad,be,cf->abcdef", np.eye(before), self.matrix, np.eye(after))
        return blocks.reshape(size, size)

    def on_sites(self, order: Sequence[int], sites: int, site: Site) -> Array:
        """The matrix on the listed sites of a chain of `sites`, in the order listed."""
        own = [n % sites for n in range(self.start, self.stop)]
        present = own + [n for n in order if n not in own]
        matrix = self.padded(self.start, self.start + len(order), site.dimension)
        return reordered_matrix(matrix, [present.index(n) for n in order], site)


def local_sum(operators: Sequence[LocalOperator], dimension: int) -> LocalOperator:
    start, stop = min(op.start for op in operators), max(op.stop for op in operators)
    matrix = np.sum([op.padded(start, stop, dimension) for op in operators], axis=0)
    return LocalOperator(start, stop - start, matrix)


def i_commutator(first: LocalOperator, second: LocalOperator, dimension: int) -> LocalOperator:
    """i[first, second]."""
    start, stop = min(first.start, second.start), max(first.stop, second.stop)
    a, b = first.padded(start, stop, dimension), second.padded(start, stop, dimension)
    return LocalOperator(start, stop - start, 1j * (a @ b - b @ a))


@cache
def site_basis(dimension: int) -> Array:
    """Hermitian matrices with Tr(a b) = δ_ab. The first is proportional to the identity."""
    unit = np.eye(dimension)
    basis = [unit]
    for j in range(1, dimension):
        basis.append(np.diag(np.r_[np.ones(j), -j, np.zeros(dimension - j - 1)]))
        for i in range(j):
            hop = np.outer(unit[i], unit[j])
            basis += [hop + hop.T, 1j * (hop.T - hop)]
    return np.array([matrix / np.linalg.norm(matrix) for matrix in basis])


def traceless(matrix: Array) -> Array:
    return matrix - np.trace(matrix) / len(matrix) * np.eye(len(matrix))


def is_hermitian(matrix: Array) -> bool:
    return bool(np.abs(matrix - matrix.conj().T).max() <= 1e-12 * np.abs(matrix).max())


def is_adjoint(first: LocalOperator, second: LocalOperator) -> bool:
    if (first.start, first.span) != (second.start, second.span):
        return False
    gap = np.abs(first.matrix - second.matrix.conj().T).max()
    return bool(gap <= 1e-12 * np.abs(first.matrix).max())


def is_odd(operator: LocalOperator | Array, site: Site) -> bool:
    """Whether it changes the fermion parity. It then has a string on all the sites before it."""
    if isinstance(operator, LocalOperator) and type(operator) is not LocalOperator:
        return False  # a density or a current
    matrix = operator.matrix if isinstance(operator, LocalOperator) else operator
    signs = site.parity(round(math.log(len(matrix), site.dimension)) * site.is_fermionic)
    return site.is_fermionic and bool(np.any(matrix * (signs != signs[:, None])))


def windows(
    operators: Iterable[LocalOperator], width: int
) -> Iterator[tuple[int, int, list[LocalOperator]]]:
    """Group operators into (start, stop, members), `width` sites wide where they fit in that."""
    waiting = sorted(operators, key=lambda op: (op.start, -op.span), reverse=True)
    while waiting:
        members = [waiting.pop()]
        start = members[0].start
        limit = max(start + width, members[0].stop)
        left_over: list[LocalOperator] = []
        while waiting and waiting[-1].start < limit:
            (members if waiting[-1].stop <= limit else left_over).append(waiting.pop())
        waiting.extend(reversed(left_over))
        yield start, max(op.stop for op in members), members


def expectations(
    operators: Sequence[LocalOperator],
    reduced: Callable[[int, int], Array],
    dimension: int,
    width: int,
) -> Array:
    """Tr(ρ O) for each operator, where `reduced(start, stop)` is ρ on those sites, unnormalised."""
    values = {}
    for start, stop, members in windows(operators, width):
        rho = reduced(start, stop)
        rho = rho / np.trace(rho)
        for op in members:
            shape = (dimension ** (op.start - start), len(op.matrix), dimension ** (stop - op.stop))
            values[op] = np.einsum("aibajb,ji->", rho.reshape(shape + shape), op.matrix)
    return np.array([values[op] for op in operators], dtype=complex)
