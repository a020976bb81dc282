"""A Hermitian basis in which a density operator has real coefficients."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache, partial

import numpy as np

from ...arrays import Array
from ...model.local import is_hermitian, site_basis
from ...tensor.fitting import real_parts
from ...tensor.gates import Gate
from ...tensor.linalg import lq, svd
from ...tensor.matrix_product import split_exactly

# Past this size, acting from each side in turn is cheaper than one matrix product.
_LARGEST_MATRIX = 256
_ROUNDING = 1e-12


@cache
def graded_phases(odd: tuple[bool, ...], sites: int) -> Array:
    """What turns each product of site matrices into the product of those fermion operators.

    It multiplies entry by entry: by the Jordan–Wigner strings, and by i for each pair of odd
    factors, which keeps the product Hermitian. In this basis an operator that is odd in fermions
    has no string in an MPS, so the truncation protects it as it does any local operator.
    """
    states = np.array(odd, int)[np.indices([len(odd)] * sites).reshape(sites, -1).T]
    flips = states[:, None] ^ states
    further = flips.sum(axis=2, keepdims=True) - flips.cumsum(axis=2)
    powers = flips.sum(axis=2) // 2 + 2 * np.sum(states * further, axis=2)
    return np.array([1, 1j, -1, -1j])[powers % 4]


def as_matrix(coefficients: Array, dimension: int, odd: tuple[bool, ...] = ()) -> Array:
    """The operator that has these coefficients, on as many sites as they imply.

    With the `odd` states of a site, the basis is that of `graded_phases`.
    """
    matrix = as_operators(coefficients.reshape(-1, 1), dimension)[0]
    return matrix * _phases(odd, len(matrix))


def as_coefficients(matrix: Array, dimension: int) -> Array:
    return _as_columns(matrix[None], dimension)[:, 0].real


def trace_weights(matrices: Array) -> Array:
    """For matrices A on one site: what turns the coefficients of ρ into Tr(ρ A), over Tr 1."""
    size = matrices.shape[-1]
    return np.einsum("aij,...ji->...a", site_basis(size), matrices) / math.sqrt(size)


def _phases(odd: tuple[bool, ...], size: int) -> Array | float:
    return graded_phases(odd, round(math.log(size, len(odd)))) if odd else 1.0


def as_operators(columns: Array, dimension: int) -> Array:
    """From (coefficient, which) to (which, row, column)."""
    sites, size = round(math.log(len(columns), dimension**2)), math.isqrt(len(columns))
    basis = site_basis(dimension).reshape(dimension**2, -1)
    legs = columns
    for _ in range(sites):
        legs = legs.reshape(dimension**2, -1).T @ basis
    legs = legs.reshape(-1, *[dimension] * (2 * sites))
    rows_then_columns = [0, *range(1, 2 * sites, 2), *range(2, 2 * sites + 1, 2)]
    return legs.transpose(rows_then_columns).reshape(-1, size, size)


def _as_columns(matrices: Array, dimension: int) -> Array:
    """The inverse of `as_operators`."""
    sites = round(math.log(matrices.shape[1], dimension))
    basis = site_basis(dimension).reshape(dimension**2, -1).conj()
    legs = matrices.reshape(-1, *[dimension] * (2 * sites))
    legs = legs.transpose([0, *(1 + np.arange(2 * sites).reshape(2, -1).T.ravel())])
    for _ in range(sites):
        legs = basis @ legs.reshape(-1, dimension**2).T
    return legs.reshape(-1, len(matrices))


@dataclass(frozen=True, eq=False)
class OperatorMap:
    """A linear `action` on matrices of this `size`, as it acts on their coefficients.

    Real ones stay real: it must then keep a matrix Hermitian.
    """

    action: Callable[[Array], Array]
    size: int
    dimension: int
    odd: tuple[bool, ...] = ()

    def __len__(self) -> int:
        return self.size**2

    def __matmul__(self, block: Array) -> Array:
        columns = block.transpose(1, 0, 2)
        matrices = as_operators(columns.reshape(len(self), -1), self.dimension)
        phases = _phases(self.odd, self.size)
        images = _as_columns(self.action(matrices * phases) * np.conj(phases), self.dimension)
        images = images if np.iscomplexobj(block) else images.real
        return np.ascontiguousarray(images.reshape(columns.shape).transpose(1, 0, 2))


def two_sided(gate: Array, dimension: int, odd: tuple[bool, ...] = ()) -> Gate:
    """The real matrix that takes the coefficients of ρ to those of gate ρ gate†."""
    return _as_gate(OperatorMap(partial(_sandwiched, gate), len(gate), dimension, odd))


def counting_map(matrix: Array) -> Array:
    """The matrix of ρ → T ρ T on the coefficients of one site. It is real for a Hermitian T."""
    basis = site_basis(len(matrix))
    found = np.einsum("oij,jk,nkl,li->on", basis, matrix, basis, matrix, optimize=True)
    return found.real if is_hermitian(matrix) else found


def symmetrised(operator: Array, dimension: int) -> Gate:
    """The same for ρ → (operator ρ + ρ operator) / 2."""
    return _as_gate(OperatorMap(partial(_mean_of_sides, operator), len(operator), dimension))


def _as_gate(action: OperatorMap) -> Gate:
    return action if len(action) > _LARGEST_MATRIX else (action @ np.eye(len(action))[None])[0]


def anticommutator_map(generator: Array, sizes: Sequence[int], dimension: int) -> list[Array]:
    """The real MPO of ρ → ρ + generator ρ + ρ generator, on cells with so many coefficients."""
    # That is the real part of multiplying by 1 + 2 generator from the left.
    whole = as_coefficients(np.eye(len(generator)) + 2 * generator, dimension)
    lefts = []
    for core in _rounded(split_exactly(whole.reshape(1, -1, 1), sizes)):
        basis = as_operators(np.eye(size := core.shape[1]), dimension)
        products = np.tensordot(core, basis, (1, 0))[:, :, None] @ basis
        lefts.append(np.einsum("oji,lrnij->lonr", basis, products, optimize=True))
        lefts[-1] = lefts[-1].reshape(len(core), size**2, -1)
    found = zip(_rounded(real_parts(lefts)), sizes, strict=True)
    return [each.swapaxes(1, 2).reshape(len(each), -1, size, size) for each, size in found]


def _rounded(tensors: list[Array]) -> list[Array]:
    """An open MPS with the least bonds, each with its weightiest state first."""
    for n in range(len(tensors) - 1, 0, -1):
        rest, rows = lq(tensors[n].reshape(len(tensors[n]), -1))
        tensors[n] = rows.reshape(len(rows), -1, tensors[n].shape[2])
        tensors[n - 1] = tensors[n - 1] @ rest
    for n in range(len(tensors) - 1):
        columns, values, rows = svd(tensors[n].reshape(-1, tensors[n].shape[2]))
        kept = values > _ROUNDING * values[0]
        tensors[n] = columns[:, kept].reshape(*tensors[n].shape[:2], -1)
        tensors[n + 1] = np.tensordot(values[kept, None] * rows[kept], tensors[n + 1], 1)
    return tensors


def _sandwiched(gate: Array, matrices: Array) -> Array:
    return gate @ matrices @ gate.conj().T


def _mean_of_sides(operator: Array, matrices: Array) -> Array:
    return (operator @ matrices + matrices @ operator) / 2
