"""A Gibbs state held as X = ρ^½, whose second leg is the ancilla of a purification.

A mean is Tr(X A X) / Tr(X²). So the state is positive however it is cut, it is cut in its own norm
and not in that of infinite temperature, and it goes only half as far in imaginary time.
"""

import math
from collections.abc import Callable, Sequence
from functools import cache, cached_property, partial
from typing import Any, NamedTuple, Self

import numpy as np

from ...arrays import Array
from ...model.local import LocalOperator, expectations, traceless
from ...tensor.insertion import with_cells_changed
from ...tensor.overlap import Transitions
from ...tensor.sectors.matrix_product import SectorMPS
from ...tensor.threads import blas_threads
from ...tensor.transfer import Transfer, leading_eigenpair, settle
from ..interface import Ket
from ..tensor_solver import TensorSolver
from ..time_step import bond_generators
from .operator_basis import OperatorMap, as_operators, symmetrised
from .representation import bond_parities, times_parity
from .sectors import symmetrised_in_units
from .state import GeneralOperator


class Purification(Ket, GeneralOperator):
    """In real time the ancillas run backwards, so a Gibbs state stands still.

    What an operator makes of X is not Hermitian, so the tensors of a correlation are complex.
    """

    def cooled(self, fields: Array) -> Self:
        return super().cooled(fields / 2)

    @property
    def log_z(self) -> float:
        """The scale of an operator is that of its trace, which is √Tr 1 times that of its norm."""
        energy = self.solver.energy
        return 2 * self.finished().log_scale - energy.sites * math.log(energy.dimension)

    @property
    def discarded(self) -> float:
        return float(self.evolving.mps.discarded.max())

    @property
    def fills_bond(self) -> bool:
        mps = self.evolving.mps  # the blocks of an operator may leave one place empty
        return mps.largest_bond >= self.solver.resolution.max_bond - isinstance(mps, SectorMPS)

    @cached_property
    def profiles(self) -> Array:
        return self.solver.shaped(self.expectations(self.solver.measured))

    def expectations(self, operators: Sequence[LocalOperator]) -> Array:
        with blas_threads(1):
            return expectations(operators, self._reduced(self), self.solver.energy.dimension, 1)

    def applied(self, operator: LocalOperator) -> Self:
        layout, dimension = self.solver.layout, self.solver.energy.dimension
        cells, before, _ = layout.covering(operator.start, operator.stop)
        gate = OperatorMap(partial(np.matmul, operator.matrix), len(operator.matrix), dimension)

        def change(block: Array) -> Array:
            legs = block.reshape(len(block) * layout.dimension**before, len(gate), -1)
            return (gate @ legs).reshape(block.shape)

        return self.holding(
            self.solver.in_blocks(with_cells_changed(self.finished(), cells, change))
        )

    def transitions(self, ket: Self, operators: Sequence[LocalOperator], odd: bool) -> Array:
        with blas_threads(1):
            reduced = cache(self._reduced(ket))
            return np.array([np.sum(reduced(op.start, op.stop).T * op.matrix) for op in operators])

    def _reduced(self, ket: Self) -> Callable[[int, int], Array]:
        """The product of the ket and the adjoint of this, traced over all but a run of sites."""
        layout, dimension = self.solver.layout, self.solver.energy.dimension
        between = Transitions(self.finished(), ket.finished())

        def reduced(start: int, stop: int) -> Array:
            cells, _, after = layout.covering(start, stop)

            def rows(block: Array) -> Array:
                roots = as_operators(block.swapaxes(0, 1).reshape(block.shape[1], -1), dimension)
                shape = (-1, dimension ** (stop - start), dimension**after * roots.shape[2])
                return roots.reshape(shape).swapaxes(0, 1).reshape(shape[1], -1)

            lower, upper = between.blocks(cells[0], cells[-1])
            return rows(lower) @ rows(upper.conj()).conj().T

        return reduced


class Total(NamedTuple):
    """A sum over an infinite chain: a gate on each bond of a period, and a constant per site."""

    gates: list[Any]
    constant: float

    @classmethod
    def of(cls, parts: Sequence[LocalOperator], solver: TensorSolver, cells: int) -> "Total":
        """The parts lie on the solver's ring, whose periods of so many cells are averaged."""
        site = solver.system.site
        on_bonds = bond_generators(parts, solver.layout, site)
        represent = symmetrised_in_units if solver.resolution.blocks else symmetrised
        means = [np.mean(on_bonds[i::cells], axis=0) for i in range(cells)]
        constant = sum(np.trace(each).real / len(each) for each in on_bonds) / solver.system.sites
        return cls([represent(traceless(each), site.dimension) for each in means], constant)


class InfiniteGibbs:
    """Values per site, from the purification of one period."""

    def __init__(self, state: Purification) -> None:
        self._site, self._mps = state.solver.system.site, state.to_change()
        self._sites = len(self._mps) * state.solver.energy.reach
        settle(self._mps)
        self._transfer = Transfer(self._mps)

    @property
    def log_z(self) -> float:
        return 2 * self._mps.log_scale / self._sites + math.log(self._site.dimension)

    def mean(self, total: Total) -> float:
        return total.constant + self._transfer.mean(total.gates) / self._sites

    def moments(self, total: Total) -> tuple[float, float]:
        """The mean and the variance. The total must commute with the state."""
        mean, variance = self._transfer.moments(total.gates)
        return total.constant + mean / self._sites, variance / self._sites

    @property
    def correlation_length(self) -> float:
        """That of the slowest correlation between any two local operators."""
        mps = self._mps.dense()
        tensors, density = mps.tensors, mps.bonds[0].weight.T @ mps.bonds[0].weight

        def connected(matrix: Array) -> Array:
            return matrix - np.vdot(density, matrix) * np.eye(len(matrix))

        if not self._site.is_fermionic:
            return self._length(leading_eigenpair(tensors, tensors, connected)[0])

        # An odd operator drags a string, and an even one does not. Any other is not local.
        parity = bond_parities(mps, self._site)[0]
        even, _ = leading_eigenpair(
            tensors, tensors, lambda matrix: connected(matrix + parity @ matrix @ parity) / 2
        )
        odd, _ = leading_eigenpair(
            tensors, times_parity(mps, self._site), lambda m: (m - parity @ m @ parity) / 2
        )
        return self._length(float(np.max([even, odd])))

    def _length(self, eigenvalue: float) -> float:
        with np.errstate(divide="ignore"):
            return float(-self._sites / np.log(eigenvalue)) if eigenvalue < 1 else math.nan
