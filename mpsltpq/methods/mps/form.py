"""A pure state as a train: reading it, and applying an operator to it."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from ...arrays import Array, in_double, in_single
from ...errors import InputError
from ...model.energy import EnergyOperators
from ...model.exchange import reordered_vector
from ...model.local import LocalOperator, expectations, is_odd
from ...model.protocols.dynamics import OwnState
from ...model.wide import Family, Flow, WideOperator, as_matrices, unit_basis, with_wide
from ...tensor import compiled
from ...tensor.automata import as_plain
from ...tensor.canonical import far_correlation, wrap_around
from ...tensor.families import between_states, member_means
from ...tensor.fitting import Fit
from ...tensor.insertion import with_cells_changed, with_tensors
from ...tensor.linalg import dagger
from ...tensor.overlap import Transitions
from ...tensor.sectors.tensor import reduced_density
from ...tensor.sectors.train import SectorTrain
from ...tensor.threads import blas_threads
from ...tensor.train import Train, as_vector, joined, split_exactly
from ...tensor.truncation import Truncation
from .. import vectors
from ..stepper import Form


def vector_memory(energy: EnergyOperators, closing_bond: int) -> int:
    """Bytes to contract a train into a vector, from its two halves."""
    sites, dimension = energy.sites, energy.dimension
    return 16 * (3 * dimension**sites + 3 * closing_bond**2 * dimension ** (sites // 2 + 1))


@dataclass(frozen=True, eq=False)
class PureForm(Form):
    """It is read cell by cell, or as the whole vector of a short ring."""

    splitter: Truncation
    reads_whole_ring: bool = False

    def own_train(self, own: OwnState) -> Train:
        layout, tensors = self.layout, vectors.tensors_of(own)
        if layout.kind == "folded":
            vector = reordered_vector(vectors.whole_vector(tensors), layout.order, self.energy.site)
            tensors = [vector.reshape(1, -1, 1)]
        return vectors.as_train(
            vectors.by_site(tensors, layout.dimension, layout.kind != "loop"), layout
        )

    def wrapped(self, train: Train, is_random: bool) -> float:
        """The share of a correlation that goes round the ring, and that a reading leaves out."""
        if self.layout.kind != "loop" or self.reads_whole_ring:
            return 0.0
        with blas_threads(1):
            dense = train.dense()
            # In a random state the far correlations have random signs, and average away.
            return wrap_around(dense) + (0.0 if is_random else far_correlation(dense))

    def require_whole_state(self) -> None:
        if self.layout.kind == "loop" and self.energy.site.is_fermionic:
            raise InputError(
                "A ring of fermions that max_bond cannot hold exactly stands for an infinite "
                "chain, and has no state of its own. Raise max_bond, or leave the chain open."
            )

    def vector(self, train: Train) -> Array:
        axes = np.argsort(self.layout.order).tolist()
        return reordered_vector(as_vector(train.dense().tensors), axes, self.energy.site)

    def measure(
        self, train: Train, operators: Sequence[LocalOperator], is_evolved: bool = False
    ) -> tuple[Array, float]:
        """The expectations, and the norm of the train's tensors.

        Real time rounds a long chain's large bonds to single precision, so they are read in it.
        """
        layout = self.layout
        may_round = (
            is_evolved and layout.sites >= compiled.LONG_CHAIN and self.splitter.hides_rounding
        )
        dimension = layout.dimension
        if self.reads_whole_ring:
            vector = self.vector(train)
            values = vectors.vector_expectations(vector, operators, layout.sites, self.energy.site)
            return values, float(np.linalg.norm(vector))

        def reduced(start: int, stop: int) -> Array:
            cells, before, after = layout.covering(start, stop)
            if isinstance(train, SectorTrain):
                whole = reduced_density(
                    train.bonds[cells[0]].weight, [train.tensors[i] for i in cells]
                )
                shape = (dimension**before, dimension ** (stop - start), dimension**after)
                return np.einsum("aibajb->ij", whole.reshape(shape + shape))
            first, *rest = (train.tensors[i] for i in cells)
            if may_round and first.shape[2] >= compiled.ROUNDED_BOND:
                first, *rest = map(in_single, (first, *rest))
            weighted = train.bonds[cells[0]].weighted(first.reshape(-1, first.shape[2]))
            theta = joined([weighted.reshape(-1, *first.shape[1:]), *rest])
            size = dimension ** (stop - start)
            legs = theta.reshape(len(theta) * dimension**before, size, -1)
            rows = legs.swapaxes(0, 1).reshape(size, -1)
            return in_double(rows @ dagger(rows))

        local = partial(expectations, reduced=reduced, dimension=dimension, width=1)
        with blas_threads(1):
            return with_wide(operators, local, partial(self._members, train, train)), 1.0

    def _members(self, bra: Train, ket: Train, family: Family, flow: Flow | None) -> Array:
        own, basis = family.automaton(self.couplings), unit_basis(self.energy.dimension)
        half = flow.half(family, self.couplings) if flow else None
        first = member_means(own, between_states(bra.tensors, ket.tensors, basis), half, False)
        if not half or bra is ket:
            return first + first.conj() if half else first
        back = member_means(own, between_states(ket.tensors, bra.tensors, basis), half, False)
        return first + back.conj()

    def applied(self, train: Train, operator: LocalOperator) -> Train:
        layout, site = self.layout, self.energy.site
        if isinstance(operator, WideOperator):
            own = as_matrices(
                as_plain(operator.automaton(self.couplings)), unit_basis(site.dimension)
            )
            found = Fit(self.splitter.max_bond, self.splitter.cutoff).applied(own, train)
            return with_tensors(found, found.tensors)
        if layout.kind == "folded":
            vector = vectors.vector_applied(self.vector(train), operator, layout.sites, site)
            folded = reordered_vector(vector, layout.order, site).reshape(1, -1, 1)
            return with_tensors(train, split_exactly(folded, layout.cell_dimensions))
        cells, matrix = self._on_cells(operator, odd := is_odd(operator, site))
        if odd:
            before = zip(train.tensors[: cells[0]], self._parities(), strict=False)
            signed = [tensor * signs[:, None] for tensor, signs in before]
            train = replace(train, tensors=[*signed, *train.tensors[cells[0] :]])
        return with_cells_changed(train, cells, lambda block: matrix @ block)

    def transitions(
        self, bra: Train, ket: Train, operators: Sequence[LocalOperator], odd: bool
    ) -> Array:
        layout, site = self.layout, self.energy.site
        if layout.kind == "folded":
            upper, lower = (v / np.linalg.norm(v) for v in map(self.vector, (bra, ket)))
            return vectors.vector_transitions(upper, lower, operators, layout.sites, site)

        def local(own: Sequence[LocalOperator]) -> Array:
            between = Transitions(bra, ket, self._parities() if odd else None)
            placed = (self._on_cells(operator, odd) for operator in own)
            return np.array([np.sum(between.open_cells(c[0], c[-1]).T * m) for c, m in placed])

        with blas_threads(1):
            return with_wide(operators, local, partial(self._members, bra, ket))

    def _on_cells(self, operator: LocalOperator, odd: bool) -> tuple[list[int], Array]:
        """The cells that hold an operator, and its matrix on all of their sites."""
        site = self.energy.site
        cells, before, after = self.layout.covering(operator.start, operator.stop)
        string = site.parity(before) if odd else np.ones(site.dimension**before)
        return cells, np.kron(
            np.diag(string), np.kron(operator.matrix, np.eye(site.dimension**after))
        )

    def _parities(self) -> list[Array]:
        return [self.energy.site.parity(len(cell)) for cell in self.layout.cells]
