"""`Ensemble`, and its solver for one system."""

import math
from dataclasses import dataclass
from typing import cast

import numpy as np

from ...arrays import Arrays
from ...errors import InputError
from ...model.energy import EnergyOperators
from ...model.system import System
from ...model.terms import LONGEST_TERM
from ...tensor.layout import loop_layout
from ...tensor.trace_truncation import TraceTruncation
from ...tensor.traces import attach_traces
from ..interface import Purpose, Resolution
from ..stepper import Evolving
from ..symmetry import is_worth_blocks, require_in_blocks, symmetry_of
from ..trains import TrainMethod, TrainSolver, channels, layout_for, train_memory
from .form import OperatorForm, identity_train, own_train, protected_operators, require_room
from .lindblad import needs_grading
from .sectors import operator_sectors
from .state import CONSERVED, EnsembleState

# Expectations are linear in an operator, so its errors go as the square root of a dropped weight.
OPERATOR_CUTOFF = 1e-14
_LEAST_FOR_BLOCKS = 3e7


@dataclass(frozen=True, kw_only=True, repr=False)
class Ensemble(TrainMethod):
    """The density operator that lTPQ states sample: any length, long times and no sampling noise.

    A ring too large for `max_bond` to hold exactly stands for the infinite chain with its period.

    Args:
        max_bond: The largest bond dimension. The cost grows with its cube.
        cutoff: The relative weight that a bond may drop even when it has room.
        order: The order of the Trotter splitting, 2 or 4.
        dt: The longest Trotter step. By default it follows the couplings.
        tolerance: If given, trust also ends where `truncation_error` passes this share of the size
            of h(n). One below 0.002 shortens the default step too.
        companion: Run again at about half the bond, and once more with longer steps, to measure
            the errors. Without that they are NaN, and no time is `trusted`.
        symmetric: Keep only the blocks of each tensor that conserve the chain's charges. By
            default that is done where it is possible and faster.
        backend: "torch" runs real time in PyTorch, with dense tensors. Results are NumPy's.
        device: Where that backend works, such as "cuda". By default its own default.
    """

    cutoff: float = OPERATOR_CUTOFF


def least_bond(energy: EnergyOperators) -> int:
    """The smallest `max_bond` with which `Ensemble` can truncate."""
    return 4 * protected_operators(energy) + 2 * channels(energy)


class EnsembleSolver(TrainSolver):
    is_pure, disturbed_states = False, 2
    form: OperatorForm

    def __init__(
        self, method: Ensemble, system: System, purpose: Purpose, in_cells: bool = False
    ) -> None:
        energy = system.energy
        if not in_cells and _gains_by_mpos(method, system, purpose):
            energy = system.under(system.dynamics, LONGEST_TERM + 1).energy
        layout = layout_for(energy, 2, method.max_bond)
        evolves = purpose is not Purpose.EQUILIBRIUM
        # Closing a loop is safe only after cooling, and one of fermions would be a ring of spins.
        self.is_unrolled = layout.kind == "loop" and (evolves or system.site.is_fermionic)
        whole, sites = system, system.sites
        if self.is_unrolled:
            self.caveat = f"The ring stands for an infinite chain with period {sites}."
            if (
                purpose is Purpose.UNIFORM
                and system.period < sites
                and _fewest_sites(system) <= sites
            ):
                # A loop stands for the same infinite chain as any whole number of its periods does.
                system = system.repeated(_fewest_sites(system))
                layout = loop_layout(system.sites, layout.dimension, system.energy.reach)
                self.caveat = "The ring stands for an infinite chain."
        super().__init__(system, purpose, method.tolerance)
        self.energy = self.energy if system is not whole else energy
        self.repeats, is_exact = sites // system.sites, layout.is_exact(method.max_bond)
        self.holds_operators = not is_exact and self.energy.span <= 2
        held = 2 * protected_operators(self.energy) + channels(self.energy, method.tolerance)
        self.reserved = held * evolves
        if not is_exact and method.max_bond < 2 * self.reserved:
            raise InputError(
                f"Ensemble needs max_bond of at least {2 * self.reserved} for this chain, not "
                f"{method.max_bond}: it reserves {self.reserved} states for densities and currents."
            )
        graded = needs_grading(system, layout) or purpose is Purpose.ODD_CORRELATION
        if graded and self.energy.is_long_range:
            raise InputError(
                "With long-range terms, Ensemble takes no operator or jump that is odd in "
                "fermions. Use Dense, or MPS for a correlation."
            )
        self._odd = system.site.odd * (graded and layout.kind != "folded")  # that is read whole
        # Unless the user has chosen, blocks are for jobs that gain more than loading them takes.
        if method.symmetric or is_worth_blocks(layout, method.max_bond, _LEAST_FOR_BLOCKS):
            self.symmetry = symmetry_of(self.conserved, self.dynamics, 2, method.symmetric)
        self.memory = train_memory(layout, method.max_bond, sides=2)
        # Where the whole state fits, a loose cutoff would gain nothing.
        self.settle_on(
            method, layout, min(method.cutoff, OPERATOR_CUTOFF if is_exact else 1), whole
        )
        if self.dynamics.start:
            require_room(self.dynamics.start)
            if method.symmetric:
                require_in_blocks(self.form.in_blocks(own_train(self.dynamics.start, self.form)))

    def form_at(self, resolution: Resolution) -> OperatorForm:
        protected, sectors = protected_operators(self.energy), None
        truncation = TraceTruncation(resolution.max_bond, resolution.cutoff, protected)
        if self.symmetry:
            sectors = operator_sectors(self.symmetry, self.layout, truncation, self._odd)
        own = self.energy, self.layout, truncation, sectors
        return OperatorForm(*own, odd=self._odd, couplings=resolution.couplings)

    @property
    def steps_per_stage(self) -> int:
        """Each stage ends with an inspection, so no blow-up goes unseen."""
        return (1 if self.energy.is_long_range else 10) * max(2, super().steps_per_stage)

    def start(self, rng: np.random.Generator) -> EnsembleState:
        own = self.dynamics.start
        train = self.form.in_blocks(
            own_train(own, self.form) if own else identity_train(self.layout)
        )
        attach_traces(train)
        return EnsembleState(self, Evolving(train), self.repeats)

    def unpacked(self, arrays: Arrays) -> EnsembleState:
        if len(arrays["reserved"]) < len(self.layout.cells):  # an earlier release held it in cells
            former = EnsembleSolver(cast(Ensemble, self.method), self.system, self.purpose, True)
            bond = self.resolution.max_bond
            if bond < self.method.max_bond:  # its half bond had more states set aside
                bond = (self.method.max_bond + former.reserved) // 2
            return former.at(self.resolution._replace(max_bond=bond)).unpacked(arrays)
        evolving, time = Evolving.unpacked(arrays, self.form.sectors), float(arrays["time"])
        first = {name: arrays[name] for name in CONSERVED}
        return EnsembleState(self, evolving, self.repeats, time, first)


def _gains_by_mpos(method: Ensemble, system: System, purpose: Purpose) -> bool:
    """Terms on four sites need cells of three, whose gates have 4,096 rows or more.

    MPOs are then tens of times faster, unless charges cut those gates into blocks.
    """
    energy, dynamics = system.energy, system.dynamics
    is_plain = not (system.cyclic or system.cycle or dynamics.jumps or method.symmetric)
    return (
        is_plain
        and energy.span == LONGEST_TERM
        and purpose in (Purpose.DYNAMICS, Purpose.CORRELATION, Purpose.UNIFORM)
        and not layout_for(energy, 2, method.max_bond).is_exact(method.max_bond)
        and not symmetry_of(system.conserved, dynamics, 2, method.symmetric)
    )


def _fewest_sites(system: System) -> int:
    whole = math.lcm(system.period, 2 * system.energy.reach)
    return whole * math.ceil(4 * system.energy.reach / whole)
