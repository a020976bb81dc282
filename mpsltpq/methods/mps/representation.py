"""A pure state as an MPS: reading it, and applying an operator to it."""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from ...arrays import Array
from ...errors import InputError
from ...model.energy import EnergyOperators
from ...model.exchange import reordered_vector
from ...model.local import LocalOperator, expectations, is_odd
from ...model.long_range import (
    Family,
    Flow,
    LongRangeOperator,
    as_matrices,
    unit_basis,
    with_long_range,
)
from ...model.protocols.dynamics import OwnState
from ...tensor.backends import on_host
from ...tensor.canonical import far_correlation, wrap_around
from ...tensor.families import between_states, member_means
from ...tensor.fitting import Fit
from ...tensor.insertion import with_cells_changed, with_tensors
from ...tensor.linalg import dagger
from ...tensor.matrix_product import MatrixProduct, as_vector, joined, split_exactly
from ...tensor.mpos import as_plain
from ...tensor.overlap import Transitions
from ...tensor.sectors.matrix_product import SectorMPS
from ...tensor.sectors.tensor import reduced_density
from ...tensor.threads import blas_threads
from .. import vectors
from ..tensor_solver import TensorSolver


def vector_memory(energy: EnergyOperators, closing_bond: int) -> int:
    """Bytes to contract an MPS into a vector, from its two halves."""
    sites, dimension = energy.sites, energy.dimension
    return 16 * (3 * dimension**sites + 3 * closing_bond**2 * dimension ** (sites // 2 + 1))


def reads_whole_ring(solver: TensorSolver) -> bool:
    """Whether it is read as the vector of a short ring, and not cell by cell."""
    return solver.system.cyclic and not solver.resolution.is_infinite


def own_operator(solver: TensorSolver, own: OwnState) -> MatrixProduct:
    layout, tensors = solver.layout, vectors.tensors_of(own)
    if layout.kind == "folded":
        vector = reordered_vector(vectors.whole_vector(tensors), layout.order, solver.energy.site)
        tensors = [vector.reshape(1, -1, 1)]
    return vectors.as_matrix_product(
        vectors.by_site(tensors, layout.dimension, layout.kind != "loop"), layout
    )


def wrapped(solver: TensorSolver, mps: MatrixProduct, is_random: bool) -> float:
    """The share of a correlation that goes round the ring, and that a reading leaves out."""
    if solver.layout.kind != "loop" or reads_whole_ring(solver):
        return 0.0
    with blas_threads(1):
        dense = mps.on_host().dense()
        # In a random state the far correlations have random signs, and average away.
        return wrap_around(dense) + (0.0 if is_random else far_correlation(dense))


def require_whole_state(solver: TensorSolver) -> None:
    if solver.layout.kind == "loop" and solver.energy.site.is_fermionic:
        raise InputError(
            "A ring of fermions that max_bond cannot hold exactly stands for an infinite "
            "chain, and has no state of its own. Raise max_bond, or leave the chain open."
        )


def state_vector(solver: TensorSolver, mps: MatrixProduct) -> Array:
    axes = np.argsort(solver.layout.order).tolist()
    return reordered_vector(as_vector(mps.on_host().dense().tensors), axes, solver.energy.site)


def measure(
    solver: TensorSolver, mps: MatrixProduct, operators: Sequence[LocalOperator]
) -> tuple[Array, float]:
    """The expectations, and the norm of the tensors. Only small matrices leave a device."""
    layout = solver.layout
    dimension = layout.dimension
    if reads_whole_ring(solver):
        vector = state_vector(solver, mps)
        values = vectors.vector_expectations(vector, operators, layout.sites, solver.energy.site)
        return values, float(np.linalg.norm(vector))

    def reduced(start: int, stop: int) -> Array:
        cells, before, after = layout.covering(start, stop)
        if isinstance(mps, SectorMPS):
            whole = reduced_density(mps.bonds[cells[0]].weight, [mps.tensors[i] for i in cells])
            shape = (dimension**before, dimension ** (stop - start), dimension**after)
            return np.einsum("aibajb->ij", whole.reshape(shape + shape))
        first, *rest = (mps.tensors[i] for i in cells)
        weighted = mps.bonds[cells[0]].weighted(first.reshape(-1, first.shape[2]))
        theta = joined([weighted.reshape(-1, *first.shape[1:]), *rest])
        size = dimension ** (stop - start)
        legs = theta.reshape(len(theta) * dimension**before, size, -1)
        rows = legs.swapaxes(0, 1).reshape(size, -1)
        return on_host(rows @ dagger(rows))

    local = partial(expectations, reduced=reduced, dimension=dimension, width=1)
    with solver.working():
        return with_long_range(operators, local, partial(_members, solver, mps, mps)), 1.0


def _members(
    solver: TensorSolver, bra: MatrixProduct, ket: MatrixProduct, family: Family, flow: Flow | None
) -> Array:
    own, basis = family.mpo(solver.resolution.couplings), unit_basis(solver.energy.dimension)
    half = flow.half(family, solver.resolution.couplings) if flow else None
    first = member_means(own, between_states(bra.tensors, ket.tensors, basis), half, False)
    if not half or bra is ket:
        return first + first.conj() if half else first
    back = member_means(own, between_states(ket.tensors, bra.tensors, basis), half, False)
    return first + back.conj()


def applied(solver: TensorSolver, mps: MatrixProduct, operator: LocalOperator) -> MatrixProduct:
    layout, site = solver.layout, solver.energy.site
    if isinstance(operator, LongRangeOperator):
        own = as_matrices(
            as_plain(operator.mpo(solver.resolution.couplings)), unit_basis(site.dimension)
        )
        found = Fit(solver.truncation).applied(own, mps)
        return with_tensors(found, found.tensors)
    if layout.kind == "folded":
        vector = vectors.vector_applied(state_vector(solver, mps), operator, layout.sites, site)
        folded = reordered_vector(vector, layout.order, site).reshape(1, -1, 1)
        return with_tensors(mps, split_exactly(folded, layout.cell_dimensions))
    cells, matrix = _on_cells(solver, operator, odd := is_odd(operator, site))
    if odd:
        before = zip(mps.tensors[: cells[0]], _parities(solver), strict=False)
        signed = [tensor * signs[:, None] for tensor, signs in before]
        mps = replace(mps, tensors=[*signed, *mps.tensors[cells[0] :]])
    return with_cells_changed(mps, cells, lambda block: matrix @ block)


def on_single_sites(
    solver: TensorSolver, mps: MatrixProduct, operators: Iterable[LocalOperator]
) -> MatrixProduct:
    """A copy after these even operators. It is still canonical only if they are unitary."""
    layout, mps = solver.layout, mps.copy()
    for each in operators:
        cell = layout.cell_of[each.start]
        matrix = each.on_sites(layout.cells[cell], layout.sites, solver.energy.site)
        mps.tensors[cell] = matrix @ mps.tensors[cell]
    return mps


def transitions(
    solver: TensorSolver,
    bra: MatrixProduct,
    ket: MatrixProduct,
    operators: Sequence[LocalOperator],
    odd: bool,
) -> Array:
    layout, site = solver.layout, solver.energy.site
    if layout.kind == "folded":
        upper, lower = (
            v / np.linalg.norm(v) for v in map(partial(state_vector, solver), (bra, ket))
        )
        return vectors.vector_transitions(upper, lower, operators, layout.sites, site)

    def local(own: Sequence[LocalOperator]) -> Array:
        between = Transitions(bra, ket, _parities(solver) if odd else None)
        placed = (_on_cells(solver, operator, odd) for operator in own)
        return np.array([np.sum(between.open_cells(c[0], c[-1]).T * m) for c, m in placed])

    with blas_threads(1):
        return with_long_range(operators, local, partial(_members, solver, bra, ket))


def _on_cells(solver: TensorSolver, operator: LocalOperator, odd: bool) -> tuple[list[int], Array]:
    """The cells that hold an operator, and its matrix on all of their sites."""
    site = solver.energy.site
    cells, before, after = solver.layout.covering(operator.start, operator.stop)
    string = site.parity(before) if odd else np.ones(site.dimension**before)
    return cells, np.kron(np.diag(string), np.kron(operator.matrix, np.eye(site.dimension**after)))


def _parities(solver: TensorSolver) -> list[Array]:
    return [solver.energy.site.parity(len(cell)) for cell in solver.layout.cells]
