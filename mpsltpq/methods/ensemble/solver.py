"""The solver of `Ensemble`, whose tensors hold real coefficients in a Hermitian basis."""

from collections.abc import Callable, Sequence
from functools import reduce

import numpy as np

from ...arrays import Array, Arrays
from ...errors import InputError
from ...tensor.gates import Gate
from ...tensor.matrix_product import MatrixProduct
from ...tensor.sectors.matrix_product import SectorMPS
from ...tensor.sectors.tensor import Cell
from ...tensor.traces import attach_traces
from ..interface import Purpose
from ..symmetry import Sectors, Symmetry, require_in_blocks
from ..tensor_solver import ROUNDING_WEIGHT, Evolving, TensorSolver
from .counted import CountedOperator
from .lindblad import lindblad_generators, needs_grading
from .operator_basis import anticommutator_map, counting_map, two_sided
from .purification import Purification
from .representation import identity_operator, own_operator, require_room
from .sectors import in_units, operator_sectors
from .state import CONSERVED, EnsembleState


class EnsembleSolver(TensorSolver):
    is_pure, sides, disturbed_states = False, 2, 2

    def prepare(self) -> None:
        system, resolution, start = self.system, self.resolution, self.dynamics.start
        if resolution.is_purified:
            self.disturbed_states = 1
        if resolution.is_infinite:
            period = f" with period {system.sites}" if resolution.repeats == 1 else ""
            self.caveat = f"The ring stands for an infinite chain{period}."
        if not self.holds_any_state and resolution.max_bond < 2 * resolution.reserved:
            raise InputError(
                f"Ensemble needs max_bond of at least {2 * resolution.reserved} for this chain, "
                f"not {resolution.max_bond}: it reserves {resolution.reserved} states for "
                "densities and currents."
            )
        graded = needs_grading(system, self.layout) or self.purpose is Purpose.ODD_CORRELATION
        if graded and resolution.stepper == "mpo":
            raise InputError(
                "With long-range terms, Ensemble takes no operator or jump that is odd in "
                "fermions. Use Dense, or MPS for a correlation."
            )
        if graded and self.layout.kind != "folded":  # that is read whole
            self.odd = system.site.odd
        if start:
            require_room(start)
        if start and self.symmetry and self.method.symmetric:
            self.sectors = self.sectors_of(self.symmetry)
            require_in_blocks(self.in_blocks(own_operator(start, self)))

    def sectors_of(self, symmetry: Symmetry) -> Sectors:
        protected, max_bond = self.resolution.protected, self.resolution.max_bond
        sectors = operator_sectors(symmetry, self.layout, protected, max_bond, self.odd)
        if self.is_complex:  # no block is then the mirror of another
            return sectors._replace(cells=[Cell(cell.charges) for cell in sectors.cells])
        return sectors

    @property
    def is_complex(self) -> bool:
        is_disturbed = self.resolution.is_purified and self.purpose is Purpose.CORRELATION
        return is_disturbed or self.dynamics.counts_by_phases

    def in_blocks(self, mps: MatrixProduct, most_lost: float = ROUNDING_WEIGHT) -> MatrixProduct:
        if not self.is_complex:
            return super().in_blocks(mps, most_lost)
        found = super().in_blocks(in_units(mps, self.energy.dimension), most_lost)
        return found if isinstance(found, SectorMPS) else mps.converted(lambda t: t + 0j)

    def represent(self, gate: Array) -> Gate:
        return two_sided(gate, self.energy.dimension, self.odd)

    def weak_gate(self, generator: Callable[[], Array], cells: Sequence[int]) -> list[Array] | None:
        if self.odd or not self.resolution.perturbs_by_mpos:
            return None
        sizes = [self.layout.cell_dimensions[i] for i in cells]
        return anticommutator_map(generator(), sizes, self.energy.dimension)

    @property
    def steps_by_maps(self) -> bool:
        return bool(self.dynamics.jumps) or self.dynamics.counts_by_phases

    def lindblad_generators(self, hamiltonians: list[list[Array]]) -> list[list[Array]]:
        site = self.energy.site
        found = lindblad_generators(hamiltonians, self.dynamics, self.layout, site, self.odd)
        return [list(map(self._with_counting_field, own, range(len(own)))) for own in found]

    def as_map(self, gate: Array, bond: int) -> Array:
        return self._with_counting_field(
            (self.represent(gate) @ np.eye(len(gate) ** 2)[None])[0], bond
        )

    def _with_counting_field(self, matrix: Array, bond: int) -> Array:
        if not (field := self.dynamics.counting_field):
            return matrix
        whole = reduce(np.kron, (counting_map(field[n]) for n in self.layout.bond_sites(bond)))
        return whole @ matrix @ np.linalg.inv(whole)

    @property
    def steps_per_stage(self) -> int:
        """Each stage ends with an inspection, so no blow-up goes unseen."""
        return (1 if self.resolution.stepper == "mpo" else 10) * max(2, super().steps_per_stage)

    def start(self, rng: np.random.Generator) -> EnsembleState:
        own = self.dynamics.start
        mps = self.in_blocks(own_operator(own, self) if own else identity_operator(self.layout))
        if self.resolution.is_purified:
            return Purification(self, Evolving(mps))
        if self.dynamics.counts_by_phases:
            return CountedOperator(self, Evolving(mps))
        attach_traces(mps)
        return EnsembleState(self, Evolving(mps))

    def unpacked(self, arrays: Arrays) -> EnsembleState:
        evolving, time = Evolving.unpacked(arrays, self.sectors), float(arrays["time"])
        if self.resolution.is_purified:
            return Purification(self, evolving, time)
        if self.dynamics.counts_by_phases:
            return CountedOperator(self, evolving, time)
        return EnsembleState(self, evolving, time, {name: arrays[name] for name in CONSERVED})
