"""Operators as sparse matrices on the whole basis, and the sectors that they leave apart."""

from collections.abc import Iterable, Sequence
from functools import reduce
from typing import Any, TypeAlias
from weakref import WeakKeyDictionary

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from ...arrays import Array
from ...model.exchange import reordered_vector, ring_order
from ...model.local import LocalOperator
from ...model.long_range import Family, LongRangeOperator
from ...model.system import System

Sparse: TypeAlias = Any
# A matrix as its blocks that are not zero, by their row and their column.
Blocks: TypeAlias = dict[tuple[int, int], Any]

# A gate that conserves a charge has entries of this size where it should have none.
_ROUNDING = 1e-14
# Smaller sectors are joined, since Python would take longer over each than its arithmetic does.
_SMALL_SECTOR = 32


class Sectors:
    """Sets of basis states that nothing in a system's `generators` leads out of.

    They are found from the matrices themselves, so a charge need not be declared to split them.
    Jumps may lead anywhere, so with baths there is one sector.
    """

    def __init__(self, system: System) -> None:
        self._sites, self._site = system.sites, system.site
        self.length = system.site.dimension**system.sites
        self._members: WeakKeyDictionary[Family, list[Sparse]] = WeakKeyDictionary()
        self._blocks: WeakKeyDictionary[LocalOperator, Blocks] = WeakKeyDictionary()
        self._labels = np.zeros(self.length, int)
        if not system.dynamics.jumps:
            links = sum((abs(self.whole(each)) for each in generators(system)), self._identity)
            self._labels = _joined(connected_components(links, directed=False)[1])
        self.states = [np.flatnonzero(self._labels == n) for n in range(self._labels.max() + 1)]
        self._places = np.zeros(self.length, int)
        for states in self.states:
            self._places[states] = np.arange(len(states))

    def blocks(self, operator: LocalOperator) -> Blocks:
        if operator not in self._blocks:
            self._blocks[operator] = self.split(self.whole(operator))
        return self._blocks[operator]

    def split(self, matrix: Sparse) -> Blocks:
        entries, found = sparse.coo_array(matrix), {}
        values = entries.data if entries.data.imag.any() else entries.data.real
        pairs = self._labels[entries.row] * len(self.states) + self._labels[entries.col]
        for pair in np.unique(pairs).tolist():
            own, (row, column) = pairs == pair, divmod(pair, len(self.states))
            places = self._places[entries.row[own]], self._places[entries.col[own]]
            shape = len(self.states[row]), len(self.states[column])
            found[row, column] = sparse.coo_array((values[own], places), shape)
        return found

    def summed(self, operators: Iterable[LocalOperator]) -> Sparse:
        return sum(map(self.whole, operators), 0 * self._identity)

    def whole(self, operator: LocalOperator) -> Sparse:
        if isinstance(operator, LongRangeOperator):
            return self._long_range(operator)
        # The ring is turned until the operator lies at its head, where no fermion has a string.
        order = ring_order(operator.start, self._sites)
        turned = reordered_vector(np.arange(1, self.length + 1), order, self._site)
        states, signs = np.abs(turned) - 1, np.sign(turned)
        sizes, rest = np.abs(operator.matrix), self.length // len(operator.matrix)
        kept = np.nonzero(sizes > _ROUNDING * sizes.max())
        rows, columns = (np.add.outer(each * rest, np.arange(rest)).ravel() for each in kept)
        values = operator.matrix[kept].repeat(rest) * signs[rows] * signs[columns]
        return sparse.csr_array((values, (states[rows], states[columns])), (self.length,) * 2)

    @property
    def _identity(self) -> Sparse:
        return sparse.csr_array(sparse.identity(self.length))

    def _long_range(self, operator: LongRangeOperator) -> Sparse:
        found, flow = self._weighted(operator.family, operator.weights), operator.flow
        if flow and flow.hamiltonian:
            hamiltonian = self._weighted(flow.hamiltonian, np.ones(self._sites))
            found = 1j * (hamiltonian @ found - found @ hamiltonian)
        elif flow:
            held, found = found, 0 * found
            for jump in map(self.whole, flow.jumps):
                back = jump.conj().T
                found = found + back @ held @ jump - (back @ jump @ held + held @ back @ jump) / 2
        return found + operator.constant * self._identity

    def _weighted(self, family: Family, weights: Array) -> Sparse:
        if family not in self._members:
            self._members[family] = [self._member(family, n) for n in range(self._sites)]
        pairs = zip(weights, self._members[family], strict=True)
        return sum((weight * each for weight, each in pairs if weight), 0 * self._identity)

    def _member(self, family: Family, first: int) -> Sparse:
        found = self.summed(part for part in family.parts if part.start == first)
        unit = np.eye(self._site.dimension)
        for term in family.pairs:
            for second in np.flatnonzero(term.couplings[first]):
                letters = [unit] * self._sites
                letters[first + 1 : second] = [term.between] * (second - first - 1)
                letters[first], letters[second] = term.first, term.second
                found = found + term.couplings[first, second] * _product(letters)
        return found


def _product(letters: Sequence[Array]) -> Sparse:
    return sparse.csr_array(reduce(lambda a, b: sparse.kron(a, b, "csr"), letters))


def generators(system: System) -> list[LocalOperator]:
    """All that prepares and evolves its states."""
    dynamics, found = system.dynamics, []
    for conserved in filter(None, (system.conserved, dynamics.before)):
        found += [density for own in conserved.densities for density in own]
    if system.cycle:
        found += [gate for layer in system.cycle.layers for gate in layer]
    if dynamics.drive:
        found += [part for each in dynamics.drive.channels for part in each.parts]
    return found


def _joined(labels: Array) -> Array:
    """The same labels, but with runs of small sectors as one."""
    new, count, held = [], 0, 0
    for size in np.bincount(labels):
        if held and held + size > _SMALL_SECTOR:
            count, held = count + 1, 0
        new.append(count)
        held += size
    return np.array(new)[labels]


def product(left: Blocks, right: Blocks) -> Blocks:
    found: Blocks = {}
    for (row, middle), first in left.items():
        for (inner, column), second in right.items():
            if inner == middle:
                found[row, column] = found.get((row, column), 0) + times(first, second)
    return found


def times(first: Any, second: Array) -> Array:
    """A real matrix takes the real and imaginary parts as further columns, at half the cost."""
    if first.dtype.kind == "f" and second.dtype.kind == "c":
        return (first @ np.ascontiguousarray(second).view(float)).view(complex)
    return first @ second
