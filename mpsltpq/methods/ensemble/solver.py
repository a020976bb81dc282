"""`Ensemble` bound to a system: its layout, its step and its companion."""

import math
from dataclasses import replace

import numpy as np

from ...arrays import Array, Arrays
from ...errors import InputError
from ...model.energy import EnergyOperators
from ...model.local import LocalOperator
from ...model.system import System
from ...tensor.layout import loop_layout
from ...tensor.trotter import COARSE_GROUP
from ..protocol import Purpose, Role, Solver, View
from ..symmetry import require_in_blocks
from ..time_step import cooling_step, step_for_system
from ..train_settings import layout_for, looser, train_memory
from .equilibrium import SHARE_OF_COOLED_GAP
from .lindblad import lindblad_gates, needs_grading
from .operator_trains import identity_train, operator_symmetry, operator_tebd, protected_operators
from .own_start import own_train, require_room
from .runs import Loop, Runs
from .settings import Ensemble
from .state import EnsembleState

# The gap holds the errors of both runs, and was about twice the main one's or more in comparisons.
_SHARE_OF_GAP = 0.7


def least_bond(energy: EnergyOperators) -> int:
    """The smallest `max_bond` with which `Ensemble` can truncate."""
    return 4 * protected_operators(energy)


class EnsembleSolver(Solver):
    sampled, paired_by_default, disturbed_states = False, True, 2
    steps_per_stage = 20  # each stage ends with an inspection, so no gap or blow-up goes unseen

    def __init__(
        self, method: Ensemble, system: System, purpose: Purpose, role: Role = Role.MAIN
    ) -> None:
        self.role, self._built_from = role, (method, system, purpose)
        layout = layout_for(system.energy, 2, method.max_bond)
        loop = _reading_of_loop(system, purpose) if layout.kind == "loop" else None
        super().__init__(_shortest(system) if loop is Loop.INFINITE else system, method.tolerance)
        if loop is Loop.INFINITE:
            layout = loop_layout(self.system.sites, layout.dimension, self.energy.reach)
        self.layout_name, is_exact = layout.kind, layout.is_exact(method.max_bond)
        self.holds_operators = not is_exact and self.energy.reach == 1
        self.step, self.doubt = step_for_system(system, method.dt, method.order, method.tolerance)
        self.method = replace(method, dt=self.step)

        reserved = 2 * protected_operators(self.energy)
        if not is_exact and method.max_bond < (least := least_bond(self.energy)):
            raise InputError(
                f"Ensemble needs max_bond of at least {least} for this chain, not "
                f"{method.max_bond}: it reserves {reserved} states for densities and currents."
            )
        settings = [method]
        if method.companion and not is_exact:
            bond = (method.max_bond + reserved) // 2
            settings += [replace(method, max_bond=bond, cutoff=looser(method.cutoff))]
        coarse = role is Role.COARSE
        self.order, self.knows_its_errors = method.order, method.companion
        if coarse:
            settings, self.steps_per_stage = settings[-1:], 10 * COARSE_GROUP[method.order]
        elif role is Role.ROUGH:
            settings = settings[-1:]
        elif method.companion:
            self.views = (View.ROUGH,) * (len(settings) > 1)
            self.views += (View.RING,) * (loop in (Loop.FOR_RING, Loop.INFINITE))
        # A companion keeps the layout that its own bond would choose, unless the ring is shortened.
        shared = layout if loop is Loop.INFINITE else None
        graded = needs_grading(system, layout) or purpose is Purpose.ODD_CORRELATION
        protocol: dict = {
            "dynamics": self.dynamics,
            "cooling_dt": cooling_step(system, self.step, method.order, method.tolerance),
            "lindblad": lindblad_gates if self.dynamics.jumps else None,
        }
        self.symmetry = operator_symmetry(self.conserved, self.dynamics, method, layout)
        how = self.step, shared, coarse, graded, self.symmetry
        tebds = [operator_tebd(self.conserved, each, *how, **protocol) for each in settings]
        if self.dynamics.start:
            require_room(self.dynamics.start)
            if method.symmetric:
                require_in_blocks(tebds[0].in_blocks(own_train(self.dynamics.start, tebds[0])))
        correlates = purpose in (Purpose.CORRELATION, Purpose.ODD_CORRELATION)
        self.runs = Runs(tebds, loop, system.sites // self.system.sites, keeps_settled=correlates)
        self.memory = sum(train_memory(t.layout, t.method.max_bond, sides=2) for t in tebds)

        if loop is Loop.INFINITE:
            self.caveat = "The ring stands for an infinite chain."
        elif loop is Loop.FOR_RING:
            self.caveat = f"The ring stands for an infinite chain with period {system.sites}."
        if loop is Loop.INFINITE:
            self.ring_advice = "Raise sites, which costs nothing here."

    def companions(self) -> list[Solver]:
        return [EnsembleSolver(*self._built_from, Role.COARSE)] if self.knows_its_errors else []

    def truncation_share(self, own: Array, rough: Array) -> float:
        only_cooled = self._built_from[2] is Purpose.EQUILIBRIUM
        return SHARE_OF_COOLED_GAP if only_cooled else _SHARE_OF_GAP

    def start(self, rng: np.random.Generator) -> EnsembleState:
        own = self.dynamics.start
        trains = [
            tebd.in_blocks(own_train(own, tebd) if own else identity_train(tebd.layout))
            for tebd in self.runs.tebds
        ]
        return EnsembleState.prepared(self, self.runs, trains)

    def require_source(self, name: str, source: LocalOperator) -> None:
        if self.symmetry and self._built_from[0].symmetric:
            self.symmetry.require_kept(name, source, may_shift=False)

    def unpacked(self, arrays: Arrays) -> EnsembleState:
        return EnsembleState.unpacked(self, self.runs, arrays)

    def seconds_to_evolve(self, time: float) -> float:
        return sum(tebd.seconds_to_evolve(time) for tebd in self.runs.tebds)


def _reading_of_loop(system: System, purpose: Purpose) -> Loop:
    # A closed loop of fermions would be a ring of spins.
    if purpose is Purpose.EQUILIBRIUM and not system.site.is_fermionic:
        return Loop.CLOSED
    repeats = system.period < system.sites and _fewest_sites(system) <= system.sites
    return Loop.INFINITE if purpose is Purpose.UNIFORM and repeats else Loop.FOR_RING


def _shortest(system: System) -> System:
    """A loop stands for the same infinite chain as any whole number of its periods does."""
    return system.repeated(_fewest_sites(system))


def _fewest_sites(system: System) -> int:
    whole = math.lcm(system.period, 2 * system.energy.reach)
    return whole * math.ceil(4 * system.energy.reach / whole)
