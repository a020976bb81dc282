"""Density operators as real tensor trains: making them, and reading local operators from them."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial, reduce
from typing import Any

import numpy as np

from ...arrays import Array
from ...model.conserved import Conserved
from ...model.energy import EnergyOperators
from ...model.exchange import reordered_matrix, ring_order
from ...model.local import LocalOperator, expectations, is_odd
from ...model.protocols.dynamics import Dynamics
from ...model.sites import Site
from ...tensor.layout import Layout
from ...tensor.threads import blas_threads
from ...tensor.trace_truncation import TraceTruncation
from ...tensor.traces import RingTrace, traces_of
from ...tensor.train import Train, as_vector, joined
from ..symmetry import Symmetry, is_worth_blocks, symmetry_of
from ..tebd import Tebd
from ..train_settings import TrainMethod, layout_for
from .operator_basis import as_matrix, site_basis, two_sided
from .sectors import operator_sectors

# Expectations are linear in an operator, so its errors go as the square root of a dropped weight.
OPERATOR_CUTOFF = 1e-14
_LEAST_FOR_BLOCKS = 3e7


def operator_tebd(
    conserved: Conserved,
    method: TrainMethod,
    dt: float,
    layout: Layout | None = None,
    coarse: bool = False,
    graded: bool = False,
    symmetry: Symmetry | None = None,
    **protocol: Any,
) -> Tebd:
    """`protocol` holds the fields of `Tebd` from `dynamics` on."""
    energy = conserved.energy
    layout = layout or layout_for(energy, 2, method.max_bond)
    if layout.is_exact(method.max_bond):
        # Such a run has no companion to notice what a cutoff drops.
        method = replace(method, cutoff=min(method.cutoff, OPERATOR_CUTOFF))
    truncation = TraceTruncation(method.max_bond, method.cutoff, protected_operators(energy))
    graded = graded and layout.kind != "folded"  # that one is read as a whole matrix
    represent = partial(
        two_sided, dimension=energy.dimension, odd=(odd := energy.site.odd * graded)
    )
    if symmetry:
        protocol["sectors"] = operator_sectors(symmetry, layout, truncation, odd)
    how = truncation, False, coarse, graded
    return Tebd(conserved, layout, method, dt, represent, 2, *how, **protocol)


def operator_symmetry(
    conserved: Conserved, dynamics: Dynamics, method: TrainMethod, layout: Layout
) -> Symmetry | None:
    """Unless the user has chosen, blocks are for jobs that gain more than loading them takes."""
    if method.symmetric is None and not is_worth_blocks(layout, method.max_bond, _LEAST_FOR_BLOCKS):
        return None
    return symmetry_of(conserved, dynamics, 2, method.symmetric)


def protected_operators(energy: EnergyOperators) -> int:
    """The operators on enough sites beside a cut that every term across it is kept."""
    return energy.dimension ** (2 * max(1, energy.span // 2))


def identity_train(layout: Layout) -> Train:
    """Scaled so that the product of the identity parts, with `log_scale`, is the trace."""
    tensors = [np.eye(1, size).reshape(1, size, 1) for size in layout.cell_dimensions]
    return Train.of(tensors, log_scale=layout.sites * math.log(layout.dimension) / 2)


def local_values(train: Train, tebd: Tebd, operators: Sequence[LocalOperator]) -> Array:
    """Expectations from the traces on the bonds. A loop is read as an infinite chain."""
    layout, site = tebd.layout, tebd.energy.site
    if layout.kind == "folded":
        reduced = partial(_from_whole, density_matrix(train, tebd), layout.sites, site)
        return _expectations(operators, reduced, site)

    def window(start: int, stop: int) -> Array:
        cells, before, after = layout.covering(start, stop)
        tensors, right = [train.tensors[i] for i in cells], (cells[-1] + 1) % len(train)
        # With the traces taken first, nothing costs more than the square of the bond.
        first = np.tensordot(traces_of(train.bonds[cells[0]])[0], tensors[0], 1)
        tensors[0] = first[None, : len(first) // layout.dimension**before]
        last = tensors[-1][:, :: layout.dimension**after] @ traces_of(train.bonds[right])[1]
        return joined([*tensors[:-1], last[..., None]]).ravel()

    return _values(window, tebd, operators)


def ring_values(
    train: Train, tebd: Tebd, operators: Sequence[LocalOperator], repeats: int = 1
) -> tuple[Array, float]:
    """Expectations and log Z of a loop, read as the finite ring of so many repeats of it.

    A closed loop is a ring of spins. A fermion that goes once round shows only in the trace with
    the parity, so that is added: for fermions, the values are only about as far from those of the
    infinite chain as the true ring's are.
    """
    layout, site = tebd.layout, tebd.energy.site
    loops = [train.tensors, *([_times_parity(train, site)] if site.is_fermionic else [])]
    rings = [RingTrace(tensors, repeats) for tensors in loops]
    log_unit, signs = rings[0].log_scale, [np.copysign(1, ring.trace.real) for ring in rings]

    def window(start: int, stop: int) -> Array:
        cells, before, after = layout.covering(start, stop)
        total: Any = 0
        for tensors, ring, sign in zip(loops, rings, signs, strict=True):
            outside = ring.outside(cells[0], cells[-1], log_unit)[:, None, :]
            total = total + sign * as_vector([*(tensors[i] for i in cells), outside])
        return total.reshape(layout.dimension**before, -1, layout.dimension**after)[0, :, 0]

    trace = sum(abs(ring.trace) * math.exp(ring.log_scale - log_unit) for ring in rings)
    log_z = train.log_scale + (log_unit + math.log(trace)) / repeats
    return _values(window, tebd, operators), log_z


def _times_parity(train: Train, site: Site) -> list[Array]:
    basis = site_basis(site.dimension)
    on_site = np.einsum("aij,j,bji->ab", basis, site.parity(1), basis)
    on_cells = {
        size: reduce(np.kron, [on_site] * round(math.log(size, len(on_site))))
        for size in {tensor.shape[1] for tensor in train.tensors}
    }
    return [on_cells[tensor.shape[1]] @ tensor for tensor in train.tensors]


def density_matrix(train: Train, tebd: Tebd) -> Array:
    """All of a short train, in site order and not normalised."""
    site = tebd.energy.site
    rho = as_matrix(as_vector(train.tensors), site.dimension)
    return reordered_matrix(rho, np.argsort(tebd.layout.order).tolist(), site)


def _values(
    window: Callable[[int, int], Array], tebd: Tebd, operators: Sequence[LocalOperator]
) -> Array:
    site = tebd.energy.site

    def reduced(start: int, stop: int) -> Array:
        return as_matrix(window(start, stop), site.dimension, site.odd * tebd.graded)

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
