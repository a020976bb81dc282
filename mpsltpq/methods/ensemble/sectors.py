"""A density operator in blocks: the basis of matrix units, and gates in that basis.

The unit |i⟩⟨j| adds the charge of i less that of j. A density operator that commutes with the
charges is made only of products that add none.
"""

import math
from functools import cache, partial, reduce

import numpy as np
import scipy.linalg
import scipy.sparse

from ...arrays import Array
from ...model.local import site_basis
from ...tensor.layout import Layout
from ...tensor.matrix_product import MatrixProduct
from ...tensor.sectors.tensor import Cell, SectorTensor, packed_charges
from ...tensor.sectors.update import Entries, SparseGate, entries_of
from ..symmetry import Sectors, Symmetry
from .operator_basis import graded_phases


def operator_sectors(
    symmetry: Symmetry, layout: Layout, protected: int, max_bond: int, odd: tuple[bool, ...]
) -> Sectors:
    """`odd` is as in `two_sided`."""
    dimension, known, cells = math.isqrt(layout.dimension), {}, []
    for sites in layout.cells:
        charges, (kets, bras) = symmetry.on(sites), _sides(dimension, len(sites))
        if (key := charges.tobytes()) not in known:
            added = charges[:, kets] - charges[:, bras]
            basis = _units_from_real(dimension, len(sites)).toarray()
            real = _protected(layout, len(sites), protected, max_bond)
            left, right = (_by_charge(rows, basis, packed_charges(added)) for rows in real)
            mirror = _unit_numbers(dimension, len(sites))[bras, kets]
            known[key] = Cell(added, mirror, basis, (left, right))
        cells.append(known[key])
    return Sectors(
        cells,
        partial(two_sided_in_units, dimension=dimension, odd=odd),
        partial(map_in_units, dimension=dimension),
    )


def _protected(layout: Layout, sites: int, protected: int, max_bond: int) -> list[Array]:
    """Rows of the real basis of a cell, for the cut on its right and for that on its left.

    Where the bond has room, they include all operators on any one site. The current of a term
    between two distant sites acts on three, so one side of any cut has only one of them.
    """
    size = layout.dimension**sites
    count, every = min(max(protected, 1), size), np.arange(size)
    factors = np.count_nonzero(np.unravel_index(every, [layout.dimension] * sites), axis=0)
    near = every < count, every % (size // count) == 0
    wide = [own | (factors == 1) for own in near]
    has_long_terms = min(map(len, layout.cells[:-1])) > 1
    fits = has_long_terms and 3 * wide[0].sum() <= max_bond
    return [np.eye(size)[own] for own in (wide if fits else near)]


def two_sided_in_units(gate: Array, dimension: int, odd: tuple[bool, ...]) -> SparseGate:
    """ρ → gate ρ gate†, in two pieces that are each far sparser than their product."""
    return SparseGate.of_entries(len(gate) ** 2, *_on_each_side(gate, dimension, odd))


def symmetrised_in_units(operator: Array, dimension: int) -> SparseGate:
    """ρ → (operator ρ + ρ operator) / 2."""
    both = zip(*_on_each_side(operator / 2, dimension, ()), strict=True)
    return SparseGate.of_entries(len(operator) ** 2, Entries(*map(np.concatenate, both)))


def _on_each_side(gate: Array, dimension: int, odd: tuple[bool, ...]) -> tuple[Entries, Entries]:
    sites = round(math.log(len(gate), dimension))
    kets, bras = _sides(dimension, sites)
    phases = graded_phases(odd, sites)[kets, bras] if odd else np.ones(len(kets))
    own, numbers = entries_of(gate), _unit_numbers(dimension, sites)
    values = np.repeat(own.values, len(gate))
    rows, columns = numbers[own.rows].ravel(), numbers[own.columns].ravel()
    on_kets = Entries(rows, columns, values * phases[columns])
    rows, columns = numbers.T[own.rows].ravel(), numbers.T[own.columns].ravel()
    return on_kets, Entries(rows, columns, (values * phases[rows]).conj())


def in_units(mps: MatrixProduct, dimension: int, back: bool = False) -> MatrixProduct:
    """A dense MPS with its cells in the basis of matrix units, or `back` in the Hermitian one."""

    def turned(tensor: Array) -> Array:
        basis = _units_from_real(
            dimension, round(math.log(tensor.shape[1], dimension**2))
        ).toarray()
        return (basis.conj().T if back else basis) @ tensor

    return mps.converted(turned)


def in_hermitian_basis(mps: MatrixProduct, dimension: int) -> MatrixProduct:
    """As a dense MPS. Blocks that are not those of a Hermitian operator are in matrix units."""
    is_in_units = isinstance(first := mps.tensors[0], SectorTensor) and first.cell.basis is None
    return in_units(mps.dense(), dimension, back=True) if is_in_units else mps.dense()


def map_in_units(matrix: Array, dimension: int) -> SparseGate:
    """From a matrix on the real coefficients."""
    basis = _units_from_real(dimension, round(math.log(len(matrix), dimension**2)))
    return SparseGate.of(basis @ matrix @ basis.conj().T)


@cache
def _unit_numbers(dimension: int, sites: int) -> Array:
    """The place of |i⟩⟨j| in an MPS, which has the ket and the bra of each site side by side."""
    numbers = np.arange(dimension ** (2 * sites)).reshape([dimension] * (2 * sites))
    return numbers.transpose([*range(0, 2 * sites, 2), *range(1, 2 * sites, 2)]).reshape(
        dimension**sites, -1
    )


def _sides(dimension: int, sites: int) -> tuple[Array, Array]:
    """The ket and the bra of each unit."""
    return np.divmod(np.argsort(_unit_numbers(dimension, sites).ravel()), dimension**sites)


@cache
def _units_from_real(dimension: int, sites: int) -> scipy.sparse.csr_array:
    own = scipy.sparse.csr_array(site_basis(dimension).reshape(dimension**2, -1).T)
    return reduce(partial(scipy.sparse.kron, format="csr"), [own] * sites)


def _by_charge(real_rows: Array, basis: Array, charges: Array) -> Array:
    """The same span, whose first row is the identity, in rows that each have one charge.

    The neutral ones are Hermitian.
    """
    rows = real_rows[1:] @ basis.T
    found = [real_rows[:1] @ basis.T]
    for charge in np.unique(charges):
        own = rows * (charges == charge)
        if np.abs(own).max(initial=0) > 1e-9:
            span = partial(scipy.linalg.orth, rcond=1e-9)
            whole = span(own.T).T if charge else span((own @ basis.conj()).real.T).T @ basis.T
            found.append(whole * (charges == charge))
    return np.ascontiguousarray(np.vstack(found))
