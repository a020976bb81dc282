"""A density operator as a real MPS: making it, reading it, and disturbing it."""

import math
from collections.abc import Callable, Sequence
from functools import partial, reduce
from typing import Any

import numpy as np

from ...arrays import Array
from ...errors import NumericalError
from ...model.exchange import reordered_matrix, ring_order
from ...model.local import LocalOperator, expectations, is_odd, site_basis
from ...model.long_range import (
    Family,
    Flow,
    LongRangeOperator,
    as_matrices,
    multiplications,
    with_long_range,
)
from ...model.protocols.dynamics import OwnState
from ...model.sites import Site
from ...tensor.families import member_means, of_operator
from ...tensor.fitting import Fit
from ...tensor.insertion import with_cells_changed, with_tensors
from ...tensor.layout import Layout
from ...tensor.linalg import svd
from ...tensor.matrix_product import MatrixProduct, as_vector, joined, split_exactly
from ...tensor.mpos import as_plain
from ...tensor.overlap import carried
from ...tensor.threads import blas_threads
from ...tensor.traces import RingTrace, attach_traces, local_log_trace, traces_of
from ...tensor.transfer import leading_eigenpair
from ...tensor.update import FAINT, Truncation
from ..memory import require_memory
from ..tensor_solver import TensorSolver
from ..vectors import as_matrix_product, by_site, tensors_of, whole_vector
from .operator_basis import OperatorMap, as_coefficients, as_matrix

# The block of a few cells of this size is small enough to be formed whole.
_SPIN_CELL = 4
# Where the trace round the rest of a ring is cut. The tightest cutoff drops larger amplitudes.
_ROUNDING = 1e-10


def identity_operator(layout: Layout) -> MatrixProduct:
    """Scaled so that the product of the identity parts, with `log_scale`, is the trace."""
    tensors = [np.eye(1, size).reshape(1, size, 1) for size in layout.cell_dimensions]
    return MatrixProduct.of(tensors, log_scale=layout.sites * math.log(layout.dimension) / 2)


def local_values(
    mps: MatrixProduct, solver: TensorSolver, operators: Sequence[LocalOperator]
) -> Array:
    """Expectations from the traces on the bonds. A loop is read as an infinite chain."""
    layout, site = solver.layout, solver.energy.site
    if layout.kind == "folded":
        reduced = partial(_from_whole, density_matrix(mps, solver), layout.sites, site)
        return _expectations(operators, reduced, site)

    def window(start: int, stop: int) -> Array:
        cells, before, after = layout.covering(start, stop)
        tensors, right = [mps.tensors[i] for i in cells], (cells[-1] + 1) % len(mps)
        # With the traces taken first, nothing costs more than the square of the bond.
        first = np.tensordot(traces_of(mps.bonds[cells[0]])[0], tensors[0], 1)
        tensors[0] = first[None, : len(first) // layout.dimension**before]
        last = tensors[-1][:, :: layout.dimension**after] @ traces_of(mps.bonds[right])[1]
        return joined([*tensors[:-1], last[..., None]]).ravel()

    def members(family: Family, flow: Flow | None) -> Array:
        half = flow.half(family, solver.resolution.couplings) if flow else None
        means = member_means(
            family.mpo(solver.resolution.couplings), of_operator(mps.tensors), half
        )
        return means.real * (2 if flow else 1)

    with blas_threads(1):
        return with_long_range(operators, partial(_values, window, solver), members)


def ring_values(
    mps: MatrixProduct, solver: TensorSolver, operators: Sequence[LocalOperator]
) -> tuple[Array, float]:
    """Expectations and log Z of a loop, read as the user's finite ring.

    A closed loop is a ring of spins. One of fermions has a sign on one bond if their parity P is
    even, so its trace is that of 1 over the even states of a bond, less that of P over the odd.
    Real time blurs those, so a loop that stands for the infinite chain takes both traces whole. The
    values are then only about as far from the infinite chain's as the true ring's are.
    """
    layout, site = solver.layout, solver.energy.site
    repeats = solver.resolution.repeats
    loops = [mps.tensors, *([times_parity(mps, site)] if site.is_fermionic else [])]
    if site.is_fermionic and not solver.resolution.is_infinite:
        parities = bond_parities(mps, site)
        rings = [
            RingTrace(
                [
                    (t[:, 0] + sign * p @ t[:, 0])[:, None] / 2
                    for t, p in zip(own, parities, strict=True)
                ]
            )
            for own, sign in zip(loops, (1, -1), strict=True)
        ]
        signs = np.copysign(1, rings[0].trace.real) * np.array([1, -1])
    else:
        rings = [RingTrace(tensors, repeats) for tensors in loops]
        signs = np.copysign(1, [ring.trace.real for ring in rings])
    log_unit = rings[0].log_scale

    def window(start: int, stop: int) -> Array:
        cells, before, after = layout.covering(start, stop)
        total: Any = 0
        size = 0.0
        for tensors, ring, sign in zip(loops, rings, signs, strict=True):
            outside = ring.outside(cells[0], cells[-1], log_unit)
            # On a long ring, the trace with the parity is lost in the rounding of the plain one.
            if np.linalg.norm(outside) > _ROUNDING * size:
                size = size or float(np.linalg.norm(outside))
                total = total + sign * _closed([tensors[i] for i in cells], outside)
        return total.reshape(layout.dimension**before, -1, layout.dimension**after)[0, :, 0]

    trace = signs @ [ring.trace.real * math.exp(ring.log_scale - log_unit) for ring in rings]
    if not trace > 0:
        raise NumericalError("The trace round the ring is not positive. Raise max_bond.")
    log_z = mps.log_scale + (log_unit + math.log(trace)) / repeats
    return _values(window, solver, operators), log_z


def bond_parities(mps: MatrixProduct, site: Site) -> list[Array]:
    """For each bond of a loop, the matrix that is −1 on its states that are odd in fermions."""
    sizes = (round(math.log(t.shape[1], site.dimension**2)) for t in mps.tensors)
    signed = [t * _signs(site, n)[:, None] for t, n in zip(mps.tensors, sizes, strict=True)]
    matrix, found = leading_eigenpair(mps.tensors, signed)[1], []
    if (trace := mps.bonds[0].right_trace) is not None:  # that is even
        matrix = matrix * np.sign(trace @ matrix @ trace)
    for tensor, other in zip(mps.tensors[::-1], signed[::-1], strict=True):
        left, _, right = svd(carried(matrix, tensor.T, other.T))
        found.append(matrix := left @ right)
    return found[::-1]


def _closed(tensors: list[Array], outside: Array) -> Array:
    """The trace with `outside`. That of a long ring has a low rank, which wide cells gain by."""
    if tensors[0].shape[1] > _SPIN_CELL:
        right, values, left = svd(outside)
        rank = max(1, int(np.sum(values > _ROUNDING * values[0])))
        if 2 * rank < len(values):
            tensors[0] = np.tensordot(values[:rank, None] * left[:rank], tensors[0], 1)
            tensors[-1] = tensors[-1] @ right[:, :rank]
            outside = np.eye(rank)
    return as_vector([*tensors, outside[:, None, :]])


def times_parity(mps: MatrixProduct, site: Site) -> list[Array]:
    basis = site_basis(site.dimension)
    on_site = np.einsum("aij,j,bji->ab", basis, site.parity(1), basis)
    on_cells = {
        size: reduce(np.kron, [on_site] * round(math.log(size, len(on_site))))
        for size in {tensor.shape[1] for tensor in mps.tensors}
    }
    return [on_cells[tensor.shape[1]] @ tensor for tensor in mps.tensors]


def density_matrix(mps: MatrixProduct, solver: TensorSolver) -> Array:
    """All of a short MPS, in site order and not normalised."""
    site = solver.energy.site
    rho = as_matrix(as_vector(mps.tensors), site.dimension)
    return reordered_matrix(rho, np.argsort(solver.layout.order).tolist(), site)


def _values(
    window: Callable[[int, int], Array], solver: TensorSolver, operators: Sequence[LocalOperator]
) -> Array:
    site = solver.energy.site

    def reduced(start: int, stop: int) -> Array:
        return as_matrix(window(start, stop), site.dimension, solver.odd)

    with blas_threads(1):
        return _expectations(operators, reduced, site)


def _expectations(
    operators: Sequence[LocalOperator], reduced: Callable[[int, int], Array], site: Site
) -> Array:
    """An odd operator must lie at the head of its window, where it has no string."""
    if site.is_fermionic and any(is_odd(operator, site) for operator in operators):
        return np.array([expectations([op], reduced, site.dimension, 1)[0] for op in operators])
    return expectations(operators, reduced, site.dimension, width=1)


def _from_whole(rho: Array, sites: int, site: Site, start: int, stop: int) -> Array:
    rotated = reordered_matrix(rho, ring_order(start, sites), site)
    shape = (site.dimension ** (stop - start), site.dimension ** (sites - stop + start))
    return np.einsum("aibi->ab", rotated.reshape(shape + shape))


def require_room(state: OwnState) -> None:
    """A pure state's operator has the square of its bond, until the first gates cut it."""
    if not state.mixed and state.tensors:
        bond = max(
            max(len(t), round((len(t) * t.shape[1] * t.shape[2]) ** 0.5)) for t in state.tensors
        )
        needed = 16 * bond**4 * (8 + len(state.tensors))
        require_memory(needed, "The density operator of this state", "Use MPS, or compress it.")


def own_operator(state: OwnState, solver: TensorSolver) -> MatrixProduct:
    """With trace 1."""
    layout, site, tensors = solver.layout, solver.energy.site, tensors_of(state)
    is_open = layout.kind != "loop"
    if layout.kind == "folded":
        whole = whole_vector(tensors)
        rho = as_matrix(whole, site.dimension) if state.mixed else np.outer(whole, whole.conj())
        folded = as_coefficients(reordered_matrix(rho, layout.order, site), site.dimension)
        tensors = [folded.reshape(1, -1, 1)]
    elif not state.mixed:
        tensors = list(map(_projector, by_site(tensors, site.dimension, is_open)))
    mps = as_matrix_product(by_site(tensors, layout.dimension, is_open), layout)
    attach_traces(mps)
    mps.log_scale -= local_log_trace(mps)
    return mps


def _projector(tensor: Array) -> Array:
    """tensor ⊗ tensor*, which is real in Hermitian bases of its site and of both its bonds."""
    left, middle, right = (site_basis(size) for size in tensor.shape)
    legs = "xca,aib,cjd,sji,ybd->xsy"
    return np.einsum(legs, left, tensor, tensor.conj(), middle, right, optimize=True).real


def with_source(mps: MatrixProduct, solver: TensorSolver, source: LocalOperator) -> MatrixProduct:
    """For a canonical MPS that is open or folded."""
    layout, site = solver.layout, solver.energy.site
    if layout.kind == "folded":
        return _as_a_whole(mps, solver, source)
    if isinstance(source, LongRangeOperator):
        # 1 + B ρ + ρ B† is the real part of (1 + 2 B) ρ.
        own = source.scaled(2).less(-1).mpo(solver.resolution.couplings)
        fit = Fit(Truncation(2 * solver.resolution.max_bond, solver.resolution.cutoff * FAINT))
        found = fit.applied(as_matrices(as_plain(own), multiplications(site.dimension)), mps)
        found = fit.real_part(found)
        return with_tensors(found, found.tensors)
    cells, before, after = layout.covering(source.start, source.stop)
    action = partial(_from_both_sides, source.matrix, site.parity(source.span))
    gate = OperatorMap(action, len(source.matrix), site.dimension, solver.odd)

    def change(block: Array) -> Array:
        legs = block.reshape(len(block) * layout.dimension**before, len(gate), -1)
        if not is_odd(source, site):
            return block + (gate @ legs).reshape(block.shape)
        # B passes every operator on its left. As ρ is even, that is the sign of all the others.
        later = np.kron(np.diag(_signs(site, after)), _sign_on_bond(mps, solver, cells[-1] + 1))
        signed = (legs * _signs(site, source.span)[:, None]) @ later
        return block + (gate @ signed).reshape(block.shape)

    return with_cells_changed(mps, cells, change)


def _from_both_sides(source: Array, parity: Array, matrices: Array) -> Array:
    """B M + M B†. Where both B and M are odd, M has a partner elsewhere that B† must pass."""
    flips = parity != parity[:, None]
    product = source @ (np.where(flips, 1j, 1) * matrices if np.any(source * flips) else matrices)
    return product + product.conj().swapaxes(1, 2)


def _signs(site: Site, sites: int) -> Array:
    """−1 for each element of the operator basis on so many sites that is odd in fermions."""
    basis, parity = site_basis(site.dimension), site.parity(1)
    own = np.einsum("aij,i,j,aji->a", basis, parity, parity, basis).real.round()
    return reduce(np.kron, [own] * sites, np.ones(1))


def _sign_on_bond(mps: MatrixProduct, solver: TensorSolver, first: int) -> Array:
    """The `_signs` of all cells from `first` on, as a matrix on the bond before them."""
    matrix = np.ones((1, 1))
    for i in range(len(mps) - 1, first - 1, -1):
        tensor = mps.tensors[i]
        signed = (
            tensor * _signs(solver.energy.site, len(solver.layout.cells[i]))[:, None]
        ) @ matrix
        matrix = signed.reshape(len(tensor), -1) @ tensor.reshape(len(tensor), -1).T
    return matrix


def _as_a_whole(mps: MatrixProduct, solver: TensorSolver, source: LocalOperator) -> MatrixProduct:
    layout, site = solver.layout, solver.energy.site
    there, back = (ring_order(n, layout.sites) for n in (source.start, -source.start))
    rho = reordered_matrix(density_matrix(mps, solver), there, site)
    product = (source.matrix @ rho.reshape(len(source.matrix), -1)).reshape(rho.shape)
    rho = reordered_matrix(rho + product + product.conj().T, back, site)
    whole = as_coefficients(reordered_matrix(rho, layout.order, site), site.dimension)
    return with_tensors(mps, split_exactly(whole.reshape(1, -1, 1), layout.cell_dimensions))
