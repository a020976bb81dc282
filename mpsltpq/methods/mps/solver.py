"""`MPS` bound to a system: its layout, its step and its random states."""

from dataclasses import replace

import numpy as np

from ...arrays import Arrays
from ...model.system import System
from ...tensor.random_trains import random_train
from ...tensor.threads import blas_threads
from ...tensor.truncation import Truncation
from ..memory import require_memory
from ..protocol import Purpose, Solver
from ..tebd import Evolving, Tebd, layout_for, train_memory
from ..time_step import time_step
from .reader import Reader
from .settings import MPS, default_initial_bond
from .state import MPSState

# A loop with no more states than this is contracted whole, so that nothing that wraps is lost.
_LARGEST_WHOLE_RING = 2**22
_SHORT_RING = 48


class MPSSolver(Solver):
    paired_by_default = True

    def __init__(self, method: MPS, system: System, purpose: Purpose) -> None:
        super().__init__(system, method.tolerance)
        energy, max_bond = self.energy, method.max_bond
        self.layout = layout = layout_for(energy, 1, max_bond)
        self.layout_name = layout.kind
        # A closed loop is a ring of spins: a ring of fermions differs by a sign on one bond.
        closes = layout.kind == "loop" and not energy.site.is_fermionic
        is_short = energy.dimension**system.sites <= _LARGEST_WHOLE_RING
        whole = layout.kind == "folded" or (closes and (is_short or purpose is Purpose.SAME_STATE))
        self.reader = Reader(energy, layout, reads_whole_ring=whole)
        if purpose is Purpose.SAME_STATE:
            self.reader.require_whole_state()

        useful_bond = max(layout.bond_dimensions(max_bond))
        self.initial_bond = method.initial_bond or min(useful_bond, default_initial_bond(method))
        self.memory = train_memory(layout, max_bond, sides=1)
        if whole:
            self.memory += self.reader.vector_memory(max_bond if closes else self.initial_bond)
            what = f"max_bond={max_bond} on a ring of {system.sites}"
            require_memory(self.memory, what, "Lower max_bond or initial_bond.")
        self.advice = "Raise max_bond or lower initial_bond to go further, or use Ensemble."
        if layout.kind == "loop" and not whole and system.sites < _SHORT_RING:
            self.advice += " A cold ring this short also loses trust to correlations that wrap it."

        self.step, self.doubt = time_step(energy, method.dt, method.order, method.tolerance)
        self.method = replace(method, dt=self.step, initial_bond=self.initial_bond)
        truncation = Truncation(max_bond, method.cutoff, diagonal_weights=True)
        single = method.precision == "single"
        self.tebd = Tebd(
            self.conserved, layout, method, self.step, np.asarray, 1, truncation, single
        )

    def start(self, rng: np.random.Generator) -> MPSState:
        with blas_threads(1):
            train = random_train(self.layout, self.initial_bond, rng)
        return MPSState(self, self.tebd, self.reader, Evolving(train))

    def unpacked(self, arrays: Arrays) -> MPSState:
        evolving, time = Evolving.unpacked(arrays), float(arrays["time"])
        log_z = float(arrays["log_z"]) if "log_z" in arrays else None
        return MPSState(self, self.tebd, self.reader, evolving, time, log_z)

    def seconds_to_evolve(self, time: float) -> float:
        return self.tebd.seconds_to_evolve(time)
