"""The infinite chain in equilibrium, held as one period of a loop, and its total currents.

With X(±) = ρ^¼ (1 ± εJ) ρ^¼, the overlap of X(−s) with X(t) holds Tr[ρ^½ J(s + t) ρ^½ J] at order
ε². So each operator is evolved for only half of the time, and is cut in the Gibbs state's own norm.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import Self

import numpy as np

from ...arrays import Array, Arrays
from ...model.local import LocalOperator, site_basis, traceless
from ...tensor.linalg import svd
from ...tensor.matrix_product import MatrixProduct, joined
from ...tensor.overlap import operator_overlap
from ...tensor.sectors.matrix_product import SectorMPS
from ...tensor.threads import blas_threads
from ...tensor.traces import attach_traces
from ..tensor_solver import Evolving
from .operator_basis import as_coefficients
from .purification import Purification
from .representation import identity_operator
from .solver import EnsembleSolver
from .state import EnsembleState
from .total_current import TotalCurrent, smallest_currents

_ROUNDING, _ROUGH = 1e-12, 1e-2


class InfiniteSolver(EnsembleSolver):
    """For the infinite chain that repeats the couplings of a ring.

    The ring must have a whole number of fours of cells, as `repeating_ring` gives it.
    """

    caveat = "The result is for the infinite chain with these couplings."

    def prepare(self) -> None:
        self.period = math.lcm(self.system.period, 2 * self.energy.reach)
        self.is_real = not self.system.cycle and not any(
            c.matrix.imag.any() for own in self.conserved.densities for c in own
        )

    @cached_property
    def currents(self) -> list[TotalCurrent]:
        return smallest_currents(self.system, self.period)

    def needed_memory(self, charges: int = 0) -> float:
        return super().needed_memory(len(self.resolution.blocks))

    def canonicalise(self, mps: MatrixProduct, accuracy: float = 1e-8) -> None:
        """A purification is settled when it is read. Until then its form only steers the cuts."""
        super().canonicalise(mps, _ROUGH if self.resolution.is_purified else accuracy)

    @property
    def cells(self) -> int:
        return self.period // self.energy.reach

    def start(self, rng: np.random.Generator) -> EnsembleState:
        return self._state(identity_operator(self.layout).tensors[: self.cells])

    def perturbed(self, charge: int, strength: float) -> EnsembleState:
        """1 + strength × J, to first order."""
        parts = [part.scaled(strength) for part in self.currents[charge].parts]
        sites, reach = _sum_by_site(parts, self.period, self.energy.dimension), self.energy.reach
        return self._state([joined(sites[n : n + reach]) for n in range(0, self.period, reach)])

    def _state(self, tensors: Sequence[Array]) -> EnsembleState:
        mps = MatrixProduct.of(tensors)
        self.canonicalise(mps)
        mps = self.in_blocks(mps, math.inf)
        attach_traces(mps)
        return (Purification if self.resolution.is_purified else InfiniteState)(self, Evolving(mps))

    def unpacked(self, arrays: Arrays) -> EnsembleState:
        evolving = Evolving.unpacked(arrays, self.sectors)
        kind = Purification if self.resolution.is_purified else InfiniteState
        return kind(self, evolving, evolving.time)


class InfiniteState(EnsembleState):
    """Any Hermitian operator close to a power of a Gibbs state. Its scale is of no account."""

    solver: InfiniteSolver

    def finished(self) -> MatrixProduct:
        mps = self.to_change().dense()
        repeats = len(self.solver.layout.cells) // len(mps)
        return replace(mps, tensors=mps.tensors * repeats, bonds=mps.bonds * repeats)

    def packed(self) -> Arrays:
        return self.evolving.packed()

    def evolved(self, time: float) -> Self:
        later = self.solver.stepper.evolved(self.evolving, time)
        return type(self)(self.solver, later, later.time)

    def require_sound(self) -> None:
        """It is no density operator. The sweep itself reports a norm that is not finite."""

    def settled(self) -> Self:
        """With no layer of gates pending, so that it can be read many times."""
        return type(self)(self.solver, Evolving(self.to_change(), 0, self.time), self.time)

    def conjugate(self) -> Self:
        """Under a real H, this turns time round."""
        mps = self.to_change()
        if isinstance(mps, SectorMPS):
            mps.tensors = [replace(t, data=t.data.conj()) for t in mps.tensors]
        else:
            is_imaginary = site_basis(self.solver.energy.dimension).imag.any(axis=(1, 2))
            by_site = np.meshgrid(*[1 - 2 * is_imaginary] * self.solver.energy.reach, indexing="ij")
            signs = np.prod(by_site, axis=0).ravel()
            mps.tensors = [tensor * signs[:, None] for tensor in mps.tensors]
        return type(self)(self.solver, Evolving(mps), -self.time)

    def log_overlap(self, other: Self, accuracy: float) -> float:
        """log Tr(self × other) per site, up to a constant for each of the two."""
        with blas_threads(1):
            states, sites = (self.to_change(), other.to_change()), self.solver.period
            return operator_overlap(*states, accuracy * sites) / sites


def _sum_by_site(parts: Sequence[LocalOperator], period: int, dimension: int) -> list[Array]:
    """The tensors of Σ over all sets of parts that do not overlap, of the product of each set.

    State 0 of a bond lies within no part, and each part that crosses it adds states of its own.
    """
    sizes, entries = [1] * period, []
    for part in parts:
        rest = as_coefficients(traceless(part.matrix), dimension)[None] / dimension ** (
            part.span / 2
        )
        rows, floor = slice(1), _ROUNDING * np.linalg.norm(rest)
        for site in range(part.start, part.stop) if floor else ():
            block, columns, bond = rest.reshape(len(rest), dimension**2, -1), slice(1), site + 1
            if bond < part.stop:
                vectors, values, rest = svd(block.reshape(-1, block.shape[2]))
                rank, first = int(np.sum(values > floor)), sizes[bond % period]
                block = vectors[:, :rank].reshape(len(block), -1, rank)
                rest, columns = values[:rank, None] * rest[:rank], slice(first, first + rank)
                sizes[bond % period] += rank
            entries.append((site % period, rows, columns, block))
            rows = columns
    tensors = [np.zeros((sizes[n], dimension**2, sizes[(n + 1) % period])) for n in range(period)]
    for tensor in tensors:
        tensor[0, 0, 0] = 1
    for site, rows, columns, block in entries:
        tensors[site][rows, :, columns] += block
    return tensors
