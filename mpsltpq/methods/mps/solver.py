"""The solver of `MPS`: its random states, and its blocks."""

import numpy as np

from ...arrays import Arrays
from ...tensor.random_states import random_mps
from ...tensor.sectors.tensor import Cell, packed_charges
from ...tensor.sectors.update import SparseGate
from ...tensor.threads import blas_threads
from ..interface import Purpose
from ..memory import require_memory
from ..settings import MPS
from ..symmetry import Sectors, Symmetry, require_in_blocks
from ..tensor_solver import Evolving, TensorSolver
from ..vectors import require_pure
from . import representation
from .jumps import Jumps
from .state import MPSState


class MPSSolver(TensorSolver):
    method: MPS

    def prepare(self) -> None:
        jumps, start = self.dynamics.jumps, self.dynamics.start
        self.initial_bond = self.method.initial_bond or 1
        self.jumps = Jumps(self.system, self.layout) if jumps else None
        self.decays = self.jumps.decays if self.jumps else ()
        if start:
            require_pure(start)
        if self.purpose is Purpose.SAME_STATE:
            representation.require_whole_state(self)
        if start and self.symmetry and self.method.symmetric:
            self.sectors = self.sectors_of(self.symmetry)
            require_in_blocks(self.in_blocks(representation.own_operator(self, start)))

    def sectors_of(self, symmetry: Symmetry) -> Sectors:
        return Sectors([Cell(symmetry.on(sites)) for sites in self.layout.cells], SparseGate.of)

    def needed_memory(self, charges: int = 0) -> float:
        # Rings and correlations are read from dense tensors.
        correlates = self.purpose in (Purpose.CORRELATION, Purpose.ODD_CORRELATION)
        if self.method.symmetric and self.layout.kind == "open" and not correlates:
            charges = len(self.resolution.blocks)
        needed, max_bond = super().needed_memory(charges), self.resolution.max_bond
        if representation.reads_whole_ring(self):
            closing_bond = max_bond if self.layout.kind == "loop" else self.initial_bond
            needed += representation.vector_memory(self.energy, closing_bond)
            what = f"max_bond={max_bond} on a ring of {self.system.sites}"
            require_memory(needed, what, "Lower max_bond or initial_bond.")
        return needed

    def start(self, rng: np.random.Generator) -> MPSState:
        if own := self.dynamics.start:
            mps = representation.own_operator(self, own)
        else:
            charges = packed_charges(self.symmetry.charges) if self.symmetry else None
            with blas_threads(1):
                mps = random_mps(self.layout, self.initial_bond, rng, charges)
        evolving = Evolving(self.in_blocks(mps))
        noise = (self.jumps, int(rng.integers(2**63))) if self.jumps else None
        return MPSState(self, evolving, 0.0, 0.0 if own else None, noise)

    def unpacked(self, arrays: Arrays) -> MPSState:
        evolving, time = Evolving.unpacked(arrays, self.sectors), float(arrays["time"])
        log_z = float(arrays["log_z"]) if "log_z" in arrays else None
        noise = (self.jumps, int(arrays["noise"])) if self.jumps else None
        return MPSState(self, evolving, time, log_z, noise)
