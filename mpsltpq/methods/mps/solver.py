"""`MPS` bound to a system: its layout, its step and its random states."""

import math
from dataclasses import replace

import numpy as np

from ...arrays import Array, Arrays
from ...model.exchange import reordered_vector
from ...model.local import LocalOperator
from ...model.protocols.starts import OwnState
from ...model.system import System
from ...tensor.layout import Layout
from ...tensor.random_trains import random_train
from ...tensor.sectors.tensor import Cell, packed_charges
from ...tensor.sectors.update import SparseGate
from ...tensor.threads import blas_threads
from ...tensor.train import Train
from ...tensor.trotter import COARSE_GROUP
from ...tensor.truncation import Truncation
from ..memory import require_memory
from ..own_states import as_train, by_site, require_pure, tensors_of, whole_vector
from ..protocol import Job, Purpose, Role, Solver, View
from ..symmetry import Sectors, Symmetry, is_worth_blocks, require_in_blocks, symmetry_of
from ..tebd import Evolving, Tebd
from ..time_step import cooling_step, step_for_system
from ..train_settings import layout_for, looser, train_memory
from .dephasing import Dephasing
from .reader import Reader
from .settings import MPS, default_initial_bond
from .starts import suited_initial_bond
from .state import MPSState

# A loop with no more states than this is contracted whole, so that nothing that wraps is lost.
_LARGEST_WHOLE_RING = 2**22
# Up to this length the weight of the whole chain is about as quiet as that of a window.
_LONGEST_WITH_ONE_WEIGHT = 24
# A smaller bond is checked against its double.
_LEAST_HALVED = 4
# Chosen so that the share stayed above the true one, against the same states held whole.
_SHARE_OF_RATIO, _LEAST_SHARE, _MOST_SHARE = 2.0, 0.12, 1.5
_GAIN_WORTH_TELLING = 1.5
_LEAST_FOR_BLOCKS = 1e7


class MPSSolver(Solver):
    paired_by_default = True
    method: MPS

    def __init__(
        self, method: MPS, system: System, purpose: Purpose, role: Role = Role.MAIN
    ) -> None:
        self.role, self._built_from = role, (method, system, purpose)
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
        self.rereads = purpose in (Purpose.CORRELATION, Purpose.ODD_CORRELATION)
        self.has_local_weights = system.sites > _LONGEST_WITH_ONE_WEIGHT and not whole
        jumps, start = self.dynamics.jumps, self.dynamics.start
        self.dephasing = Dephasing(jumps, energy.site) if jumps else None
        if start:
            self.has_local_weights = False
            require_pure(start)

        useful_bond = max(layout.bond_dimensions(max_bond))
        self.initial_bond = method.initial_bond or min(useful_bond, default_initial_bond(method))
        single, asked = method.precision == "single", method.symmetric
        if asked or (start and not single and is_worth_blocks(layout, max_bond, _LEAST_FOR_BLOCKS)):
            self.symmetry = symmetry_of(self.conserved, self.dynamics, 1, asked)
        # Rings and correlations are read from dense tensors.
        is_sparse = asked and layout.kind == "open" and not self.rereads
        charges = len(self.symmetry.names) if self.symmetry and is_sparse else 0
        self.memory = train_memory(layout, max_bond, 1, charges)
        if whole:
            self.memory += self.reader.vector_memory(max_bond if closes else self.initial_bond)
            what = f"max_bond={max_bond} on a ring of {system.sites}"
            require_memory(self.memory, what, "Lower max_bond or initial_bond.")

        self.step, self.doubt = step_for_system(system, method.dt, method.order, method.tolerance)
        self.method = replace(method, dt=self.step, initial_bond=self.initial_bond)
        self.order, self.knows_its_errors = method.order, method.companion
        self._truncates = not layout.is_exact(max_bond) or method.cutoff > MPS.cutoff
        if role is not Role.MAIN and self._truncates:
            method = replace(method, cutoff=looser(method.cutoff), initial_bond=None)
            if not layout.is_exact(max_bond):
                bond = max_bond // 2 if max_bond >= _LEAST_HALVED else 2 * max_bond
                method = replace(method, max_bond=bond)
        if role is Role.COARSE:
            self.steps_per_stage = COARSE_GROUP[method.order]
        if role is Role.ROUGH and layout.kind == "loop" and not whole:
            self.views = (View.RING,)
        truncation = Truncation(method.max_bond, method.cutoff, diagonal_weights=True)
        self.tebd = Tebd(
            self.conserved,
            layout,
            method,
            self.step,
            np.asarray,
            1,
            truncation,
            single,
            role is Role.COARSE,
            dynamics=self.dynamics,
            cooling_dt=cooling_step(system, self.step, method.order, method.tolerance),
            sectors=_sectors(self.symmetry, layout) if self.symmetry else None,
        )
        if start and asked:
            require_in_blocks(self.tebd.in_blocks(self._own_train(start)))

    def companions(self) -> list[Solver]:
        roles = [Role.ROUGH] * self._truncates + [Role.COARSE]
        return [MPSSolver(*self._built_from, role) for role in roles if self.knows_its_errors]

    def suited_to(self, job: Job) -> MPS:
        most = self.method.max_bond
        if self.dynamics.start:
            return self.method
        if self.layout.is_exact(most):  # nothing is truncated, so no start is too large
            return replace(self.method, initial_bond=max(self.initial_bond, self._largest_start))
        return replace(self.method, initial_bond=suited_initial_bond(self.conserved, most, job))

    @property
    def _largest_start(self) -> int:
        """A ring's start has a closing bond too, so its square root of the bond holds as much."""
        useful = max(self.layout.bond_dimensions(self.method.max_bond))
        return math.isqrt(useful) if self.energy.cyclic else useful

    def bond_advice(self, job: Job) -> str:
        start = self.suited_to(job).initial_bond or 0
        lower = f" or lower initial_bond to {start}" * (start < self.initial_bond)
        return f"Raise max_bond{lower} to go further, or use Ensemble."

    def noise_advice(self, job: Job) -> str:
        start = self.suited_to(job).initial_bond or 0
        gain = start / self.initial_bond
        advice = f" initial_bond={start} suits this job, and has about 1/{gain:.2g} of the noise."
        return advice * (gain >= _GAIN_WORTH_TELLING)

    def truncation_share(self, own: Array, rough: Array) -> Array:
        # Early on the gap is nearly all the rough run's error. Later both runs are wrong alike.
        ratio = own / np.maximum(rough, 1e-300)
        return np.clip(_SHARE_OF_RATIO * ratio, _LEAST_SHARE, _MOST_SHARE)

    def start(self, rng: np.random.Generator) -> MPSState:
        if own := self.dynamics.start:
            train = self._own_train(own)
        else:
            charges = packed_charges(self.symmetry.charges) if self.symmetry else None
            with blas_threads(1):
                train = random_train(self.layout, self.initial_bond, rng, charges)
        train = self.tebd.in_blocks(train)
        noise = (self.dephasing, int(rng.integers(2**63))) if self.dephasing else None
        return MPSState(
            self, self.tebd, self.reader, Evolving(train), 0.0, 0.0 if own else None, noise
        )

    def _own_train(self, own: OwnState) -> Train:
        layout, tensors = self.layout, tensors_of(own)
        if layout.kind == "folded":
            vector = reordered_vector(whole_vector(tensors), layout.order, self.energy.site)
            tensors = [vector.reshape(1, -1, 1)]
        return as_train(by_site(tensors, layout.dimension, layout.kind != "loop"), layout)

    def require_source(self, name: str, source: LocalOperator) -> None:
        if self.symmetry and self.method.symmetric:
            self.symmetry.require_kept(name, source, may_shift=True)

    def unpacked(self, arrays: Arrays) -> MPSState:
        evolving, time = Evolving.unpacked(arrays, self.tebd.sectors), float(arrays["time"])
        log_z = float(arrays["log_z"]) if "log_z" in arrays else None
        noise = (self.dephasing, int(arrays["noise"])) if self.dephasing else None
        return MPSState(self, self.tebd, self.reader, evolving, time, log_z, noise)

    def seconds_to_evolve(self, time: float) -> float:
        return self.tebd.seconds_to_evolve(time)


def _sectors(symmetry: Symmetry, layout: Layout) -> Sectors:
    return Sectors([Cell(symmetry.on(sites)) for sites in layout.cells], SparseGate.of)
