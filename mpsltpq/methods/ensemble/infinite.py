"""The infinite chain in equilibrium, held as one period of a loop, and its total currents.

With X(±) = ρ^¼ (1 ± εJ) ρ^¼, the overlap of X(−s) with X(t) holds Tr[ρ^½ J(s + t) ρ^½ J] at order
ε². So each operator is evolved for only half of the time, and is cut in the Gibbs state's own norm.
"""

import math
from collections.abc import Sequence
from copy import copy
from dataclasses import replace
from typing import Self

import numpy as np

from ...arrays import Array, Arrays
from ...model.local import LocalOperator, site_basis, traceless
from ...model.system import System
from ...tensor.canonical import restore
from ...tensor.layout import loop_layout
from ...tensor.linalg import svd
from ...tensor.overlap import operator_overlap
from ...tensor.sectors.train import SectorTrain
from ...tensor.threads import blas_threads
from ...tensor.traces import attach_traces
from ...tensor.train import Train, joined
from ...tensor.truncation import Truncation
from ..interface import Purpose, Resolution
from ..stepper import Evolving
from ..symmetry import symmetry_of
from ..trains import TrainSolver, train_memory
from .form import OperatorForm, identity_train
from .operator_basis import as_coefficients
from .solver import Ensemble, EnsembleSolver
from .state import EnsembleState
from .total_current import smallest_currents

_ROUNDING = 1e-12


class InfiniteSolver(EnsembleSolver):
    """For the infinite chain that repeats the couplings of a ring.

    If it `protects`, it cuts as `Ensemble` does. Otherwise it keeps the largest Schmidt values.
    """

    is_unrolled, caveat = True, "The result is for the infinite chain with these couplings."

    def __init__(self, method: Ensemble, system: System) -> None:
        """The ring must have a whole number of fours of cells, as `repeating_ring` gives it."""
        TrainSolver.__init__(self, system, Purpose.UNIFORM, method.tolerance)
        reach, self.protects, self._odd = self.energy.reach, True, ()
        self.period = math.lcm(system.period, 2 * reach)
        layout = loop_layout(system.sites, self.energy.dimension**2, reach)
        self.symmetry = symmetry_of(self.conserved, self.dynamics, 2, method.symmetric)
        self.settle_on(method, layout, method.cutoff, system)
        self.currents = smallest_currents(system, self.period)
        self.is_real = not system.cycle and not any(
            c.matrix.imag.any() for own in self.conserved.densities for c in own
        )

    def form_at(self, resolution: Resolution) -> OperatorForm:
        form, bond = super().form_at(resolution), resolution.max_bond
        charges = len(self.symmetry.names) if self.symmetry else 0
        self.memory = train_memory(self.layout, bond, 2, charges)
        return (
            form if self.protects else replace(form, splitter=Truncation(bond, resolution.cutoff))
        )

    def with_cut(self, bond: int, protects: bool, dt: float) -> Self:
        (other := copy(self)).protects = protects
        return other.at(self.resolution._replace(max_bond=bond, dt=dt))

    @property
    def cells(self) -> int:
        return self.period // self.energy.reach

    def start(self, rng: np.random.Generator) -> "InfiniteState":
        return self._state(identity_train(self.form.layout).tensors[: self.cells])

    def kicked(self, charge: int, strength: float) -> "InfiniteState":
        """1 + strength × J, to first order."""
        parts = [part.scaled(strength) for part in self.currents[charge].parts]
        sites, reach = _sum_by_site(parts, self.period, self.energy.dimension), self.energy.reach
        return self._state([joined(sites[n : n + reach]) for n in range(0, self.period, reach)])

    def _state(self, tensors: Sequence[Array]) -> "InfiniteState":
        with blas_threads(1):
            restore(train := Train.of(tensors))
        attach_traces(train := self.form.in_blocks(train, math.inf))
        return InfiniteState(self, Evolving(train), 1)

    def unpacked(self, arrays: Arrays) -> "InfiniteState":
        evolving = Evolving.unpacked(arrays, self.form.sectors)
        return InfiniteState(self, evolving, 1, evolving.time)


class InfiniteState(EnsembleState):
    """Any Hermitian operator close to a power of a Gibbs state. Its scale is of no account."""

    solver: InfiniteSolver

    def finished(self) -> Train:
        train = self.to_change().dense()
        repeats = len(self.form.layout.cells) // len(train)
        return replace(train, tensors=train.tensors * repeats, bonds=train.bonds * repeats)

    def packed(self) -> Arrays:
        return self.evolving.packed()

    def advanced(self, time: float) -> Self:
        later = self.solver.stepper.evolved(self.evolving, time)
        return type(self)(self.solver, later, 1, later.time)

    def require_sound(self) -> None:
        """It is no density operator. The sweep itself reports a norm that is not finite."""

    def settled(self) -> Self:
        """With no layer of gates owed, so that it can be read many times."""
        return type(self)(self.solver, Evolving(self.to_change(), 0, self.time), 1, self.time)

    def conjugate(self) -> Self:
        """Under a real H, this turns time round."""
        train = self.to_change()
        if isinstance(train, SectorTrain):
            train.tensors = [replace(t, data=t.data.conj()) for t in train.tensors]
        else:
            is_imaginary = site_basis(self.solver.energy.dimension).imag.any(axis=(1, 2))
            by_site = np.meshgrid(*[1 - 2 * is_imaginary] * self.solver.energy.reach, indexing="ij")
            signs = np.prod(by_site, axis=0).ravel()
            train.tensors = [tensor * signs[:, None] for tensor in train.tensors]
        return type(self)(self.solver, Evolving(train), 1, -self.time)

    def log_overlap(self, other: Self, accuracy: float) -> float:
        """log Tr(self × other) per site, up to a constant for each of the two."""
        with blas_threads(1):
            trains, sites = (self.to_change(), other.to_change()), self.solver.period
            return operator_overlap(*trains, accuracy * sites) / sites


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
