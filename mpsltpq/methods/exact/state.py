"""A density matrix ρ = A A†, held as the blocks of its factor A.

The columns of A are all the states of the basis, cooled and evolved side by side. So whatever is
done to a random state is done to A, and gives the trace that random states sample.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property, partial
from typing import Self

import numpy as np

from ...arrays import Array, Arrays, QuimbMPS
from ...errors import InputError
from ...model.local import LocalOperator
from ...model.protocols.dynamics import OwnState
from ...tensor.matrix_product import entropies_within
from .. import vectors
from ..ensemble.operator_basis import as_coefficients
from ..interface import PureState, Solver
from ..memory import require_memory
from .propagators import Propagators, Spectrum
from .sectors import Blocks, product, times


class ExactState(PureState):
    """The rows of its blocks are sectors. They have norm 1 together.

    It may be given in the eigenvectors of H instead, in which time only turns phases.
    """

    def __init__(
        self,
        solver: Solver,
        propagators: Propagators,
        blocks: Blocks,
        log_z: float,
        time: float = 0.0,
        in_modes: bool = False,
    ) -> None:
        super().__init__(solver, time)
        self._propagators, self._sectors, self._log_z = propagators, propagators.sectors, log_z
        vars(self)["_in_modes" if in_modes else "_blocks"] = blocks

    def normalised(self, keeps_norm: bool = True) -> Self:
        """The norm of its blocks goes into `log_z`, or is dropped."""
        weight = sum(np.vdot(each, each).real for each in self._blocks.values()) or math.ulp(0)
        scaled = {place: each / math.sqrt(weight) for place, each in self._blocks.items()}
        return self._with(scaled, math.log(weight) * keeps_norm)

    def _with(
        self, blocks: Blocks, gained: float = 0.0, later: float = 0.0, in_modes: bool = False
    ) -> Self:
        own = blocks, self._log_z + gained, self.time + later, in_modes
        return type(self)(self.solver, self._propagators, *own)

    @property
    def _is_vector(self) -> bool:
        start = self.solver.dynamics.start
        return bool(start and not start.mixed and not self.solver.dynamics.jumps)

    @cached_property
    def _blocks(self) -> Blocks:
        modes = self._propagators.hamiltonian.vectors
        return {place: times(modes[place[0]], each) for place, each in self._in_modes.items()}

    @cached_property
    def _in_modes(self) -> Blocks:
        return _in_eigenvectors(self._propagators.hamiltonian, self._blocks)

    @property
    def log_z(self) -> float:
        return self._log_z

    def to_dense(self) -> Array:
        """The density matrix, or the vector of a pure state of one's own."""
        sectors = self._sectors
        if self._is_vector:
            vector = np.zeros(sectors.length, complex)
            for (n, _), block in self._blocks.items():
                vector[sectors.states[n]] = block[:, 0]
            return vector
        require_memory(48 * sectors.length**2, "This density matrix", "Use expect().")
        rho, held = np.zeros((sectors.length,) * 2, complex), {n for n, _ in self._blocks}
        for row, column in ((row, column) for row in held for column in held):
            if (block := self._outer(self, row, column)) is not None:
                rho[np.ix_(sectors.states[row], sectors.states[column])] = block
        return rho

    def _vector(self) -> Array:
        if not self._is_vector:
            raise InputError(
                "This state is mixed, so it has no MPS and no entanglement entropy. Use MPS."
            )
        return self.to_dense()

    def to_mps(self) -> QuimbMPS:
        energy = self.solver.energy
        return vectors.vector_as_mps(self._vector(), energy.sites, energy.dimension)

    def entanglement(self) -> Array:
        block = self._vector().reshape(1, -1, 1)
        return np.array(entropies_within(block, self.solver.energy.dimension)[:-1])

    def as_start(self) -> OwnState:
        whole, mixed = self.to_dense(), not self._is_vector
        whole = as_coefficients(whole, self.solver.energy.dimension) if mixed else whole
        return OwnState.of([whole.reshape(1, -1, 1)], mixed)

    def packed(self) -> Arrays:
        """In the sites' own basis, since another machine may find other eigenvectors."""
        own = {"log_z": self._log_z, "time": self.time, "places": list(self._blocks)}
        blocks = {f"block{i}": each for i, each in enumerate(self._blocks.values())}
        return blocks | {name: np.array(value) for name, value in own.items()}

    def cooled(self, fields: Array) -> Self:
        if not fields.any():
            return self
        conserved = self.solver.dynamics.before or self.solver.conserved
        spectrum, factor = self._propagators.spectrum(conserved, fields)
        return self._exponentiated(spectrum, -factor / 2)

    def rotated(self, weights: Array) -> Self:
        if not weights.any():
            return self
        spectrum, factor = self._propagators.spectrum(self.solver.conserved, weights)
        return self._exponentiated(spectrum, -1j * factor)

    def perturbed(self, index: int, strength: float) -> Self:
        current = partial(self._sectors.summed, self.solver.conserved.total_current(index))
        return self._exponentiated(self._propagators.remembered(index, current), strength / 2)

    def _exponentiated(self, spectrum: Spectrum, rate: complex) -> Self:
        largest = max(float((rate.real * spectrum.levels[n]).max()) for n, _ in self._blocks)
        blocks = {}
        for place, block in _in_eigenvectors(spectrum, self._blocks).items():
            factors = np.exp(rate * spectrum.levels[place[0]] - largest)
            # Far smaller numbers would be subnormal in a product, which makes it very slow.
            factors[np.abs(factors) < 1e-70] = 0
            blocks[place] = times(spectrum.vectors[place[0]], factors[:, None] * block)
        return self._with(blocks, 2 * largest).normalised()

    def evolved(self, time: float) -> Self:
        if not time:
            return self
        field = [LocalOperator(n, 1, t) for n, t in enumerate(self.solver.dynamics.counting_field)]
        inverse = [replace(each, matrix=np.linalg.inv(each.matrix)) for each in field]
        return self.after(inverse)._propagated(time).after(field)

    def _propagated(self, time: float) -> Self:
        solver = self.solver
        if not solver.dynamics.is_closed:
            state = self
            for gates, duration in self._pieces(time):
                start, blocks = state.time, state.after(gates)._blocks
                flowed = self._propagators.flowed(blocks, start, start + duration)
                state = state._with(flowed, later=duration).normalised()
            return state
        if cycle := solver.system.cycle:
            return self.after(cycle.gates(time), time)
        phases = [
            np.exp(-1j * time * levels)[:, None] for levels in self._propagators.hamiltonian.levels
        ]
        turned = {place: phases[place[0]] * each for place, each in self._in_modes.items()}
        return self._with(turned, later=time, in_modes=True)

    def _pieces(self, time: float) -> list[tuple[list[LocalOperator], float]]:
        """Each is some gates, and then a time for which the Lindblad equation holds."""
        cycle = self.solver.system.cycle
        return [(cycle.gates(1), 1.0)] * round(time) if cycle else [([], time)]

    def evolved_beside(self, others: Sequence[Self], time: float) -> tuple[Self, ...]:
        """With baths, |ket⟩⟨bra| is followed whole as the ket, and the bra is the identity."""
        if not self.solver.dynamics.jumps:
            return super().evolved_beside(others, time)
        ket, bra = others
        for gates, duration in self._pieces(time):
            ket, bra, span = ket.after(gates), bra.after(gates), (ket.time, ket.time + duration)
            whole = ket._blocks[0, 0] @ bra._blocks[0, 0].conj().T
            parts = (whole + whole.conj().T) / 2, (whole - whole.conj().T) / 2j
            real, imaginary = (self._propagators.flowed_matrix(part, *span) for part in parts)
            ket = ket._with({(0, 0): real + 1j * imaginary}, later=duration).normalised()
            bra = bra._with({(0, 0): np.eye(len(whole))}, later=duration).normalised()
        return self, ket, bra

    def after(self, gates: Sequence[LocalOperator], later: float = 0.0) -> Self:
        if not (gates or later):
            return self
        blocks = self._blocks
        for gate in gates:
            blocks = product(self._sectors.blocks(gate), blocks)
        return self._with(blocks, later=later).normalised()

    def applied(self, operator: LocalOperator) -> Self:
        return self.after([operator])

    def expectations(self, operators: Sequence[LocalOperator]) -> Array:
        return self.transitions(self, operators, odd=False)

    def transitions(self, ket: Self, operators: Sequence[LocalOperator], odd: bool) -> Array:
        return self._between(ket, list(map(self._sectors.blocks, operators)))

    def pair_means(
        self, firsts: Sequence[LocalOperator], seconds: Sequence[LocalOperator]
    ) -> Array:
        lefts, rights = (list(map(self._sectors.whole, each)) for each in (firsts, seconds))
        products = [self._sectors.split(a @ b) for a in lefts for b in rights]
        return self._between(self, products).reshape(len(firsts), -1)

    def _between(self, ket: Self, matrices: Sequence[Blocks]) -> Array:
        values = np.zeros(len(matrices), complex)
        for row, column in sorted({place for each in matrices for place in each}):
            if (outer := ket._outer(self, column, row)) is None:
                continue
            for i, each in enumerate(matrices):
                if (entries := each.get((row, column))) is not None:
                    values[i] += entries.data @ outer[entries.col, entries.row]
        return values

    def _outer(self, bra: Self, row: int, column: int) -> Array | None:
        """One block of |self⟩⟨bra|, summed over the columns of both. None if it is zero."""
        found = None
        for (n, group), block in self._blocks.items():
            other = bra._blocks.get((column, group)) if n == row else None
            if other is not None:
                own = _gram(block) if other is block else block @ other.conj().T
                found = own if found is None else found + own
        return found

    def covariances(self, index: int) -> Array:
        conserved, sectors = self.solver.conserved, self._sectors
        total = sectors.split(sectors.summed(conserved.densities[index]))
        blocks, mean = product(total, self._blocks), self.profiles[0, index].sum()
        centred = {p: blocks.get(p, 0) - mean * each for p, each in self._blocks.items()}
        return conserved.shaped(
            self.transitions(self._with(centred), conserved.measured, odd=False)
        )

    def log_overlap(self, ket: Self) -> complex:
        shared = self._blocks.keys() & ket._blocks.keys()
        return complex(np.log(sum(np.vdot(self._blocks[p], ket._blocks[p]) for p in shared) + 0j))


def _in_eigenvectors(spectrum: Spectrum, blocks: Blocks) -> Blocks:
    return {p: times(spectrum.vectors[p[0]].conj().T, each) for p, each in blocks.items()}


def _gram(block: Array) -> Array:
    """A A†, at half the cost of a general product."""
    if block.dtype.kind == "f":
        return block @ block.T
    parts = np.ascontiguousarray(block).view(float)
    crossed = np.ascontiguousarray(block.imag) @ np.ascontiguousarray(block.real).T
    return parts @ parts.T + 1j * (crossed - crossed.T)
