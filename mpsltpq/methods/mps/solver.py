"""`MPS`, and its solver for one system: its layout and its random states."""

import math
from dataclasses import dataclass, replace

import numpy as np

from ...arrays import Array, Arrays
from ...checks import one_of, whole_number
from ...errors import InputError
from ...model.conserved import Conserved
from ...model.system import System
from ...tensor.random_trains import random_train
from ...tensor.sectors.tensor import Cell, packed_charges
from ...tensor.sectors.update import SparseGate
from ...tensor.threads import blas_threads
from ...tensor.truncation import LARGE_BOND, Truncation
from ..interface import DEFAULT_CUTOFF, DEFAULT_TOLERANCE, Guide, Purpose, Resolution, store
from ..memory import require_memory
from ..stepper import Evolving
from ..symmetry import Sectors, is_worth_blocks, require_in_blocks, symmetry_of
from ..tebd import Tebd
from ..time_step import time_step
from ..trains import TrainMethod, TrainSolver, layout_for, train_memory
from ..vectors import require_pure
from .form import PureForm, vector_memory
from .state import Dephasing, MPSState

# Weights below this are rounding in single precision, and would only fill the bond.
_SINGLE_CUTOFF = 1e-12
# The doublings of the bond that cooling takes: at least these, and so many per unit of β × size.
_LEAST_DOUBLINGS, _DOUBLINGS_TO_COOL = 0.8, 0.25
# The sites that a density spreads while the bond doubles. It spreads further in a cold chain.
_SITES_PER_DOUBLING, _GAIN_WHEN_COLD = 1.15, 0.25
# No measurement was colder.
_COLDEST = 2.5
# A loop with no more states than this is contracted whole, so that nothing that wraps is lost.
_LARGEST_WHOLE_RING = 2**22
# Up to this length the weight of the whole chain is about as quiet as that of a window.
_LONGEST_WITH_ONE_WEIGHT = 24
_LEAST_FOR_BLOCKS = 1e7
# The first errs about as much as the default step does. It suits a profile of this strength.
_LOOSE_CUTOFFS, _STRONG = (1e-8, 1e-9), 0.15


@dataclass(frozen=True, kw_only=True, repr=False)
class MPS(TrainMethod):
    """lTPQ matrix product states: any length, until entanglement outgrows `max_bond`.

    Args:
        max_bond: The largest bond dimension. The trusted time grows with it, and the cost grows
            with its cube.
        cutoff: The relative weight that a bond may drop even when it has room. By default it is
            1e-10, and `relax` takes up to 1e-8 for a strong profile.
        order: The order of the Trotter splitting, 2 or 4.
        dt: The longest Trotter step. By default it follows the size of h(n).
        initial_bond: The bond dimension of the random state. A larger one is less noisy, but
            fills `max_bond` sooner. The default is `max_bond` / 16, and at least 2.
        tolerance: If given, trust also ends where `truncation_error` passes this share of the size
            of h(n). One below 0.002 shortens the default step too.
        precision: "single" holds the tensors in complex64 during real time, which is faster at
            large bonds. Norms and weights stay in double.
        companion: Run every fourth sample again at half the bond, and once more with longer
            steps, to measure the errors. Without that each `_uncertainty` is NaN.
        symmetric: Keep only the blocks of each tensor that conserve the chain's charges. That is
            much faster at large bonds, but needs another random start, which is noisier. By
            default only a state of your own is held so, where that is possible and faster.
        backend: "torch" runs real time in PyTorch, with dense tensors. Results are NumPy's.
        device: Where that backend works, such as "cuda". By default its own default.

    >>> MPS(max_bond=128)
    MPS(max_bond=128)
    """

    initial_bond: int | None = None
    precision: str = "double"

    def __post_init__(self) -> None:
        super().__post_init__()
        one_of("precision", self.precision, ("double", "single"))
        if self.precision == "single" and self.cutoff < _SINGLE_CUTOFF:
            raise InputError(
                f"Single precision cannot resolve cutoff={self.cutoff:g}. Give at least "
                f"{_SINGLE_CUTOFF:g}, or use double precision."
            )
        if self.precision == "single" and self.symmetric:
            raise InputError("Symmetric tensors are in double precision. Leave out one of the two.")
        if self.initial_bond is not None:
            name = f"With max_bond={self.max_bond}, initial_bond"
            store(self, initial_bond=whole_number(name, self.initial_bond, 1, self.max_bond))


def default_initial_bond(method: MPS) -> int:
    return max(2, method.max_bond // 16)


def suited_initial_bond(conserved: Conserved, max_bond: int, betas: Array, time: float) -> int:
    """The largest start that is still trusted after cooling to these β, and so much real time.

    Noise falls in proportion to `initial_bond`, and stays far above the truncation error for as
    long as a state is trusted. With local weights the chain's length does not bear on it.
    `validation/weights.py` measures both facts.
    """
    colds = np.minimum(np.abs(betas) * conserved.energy.size, _COLDEST)
    hottest, coldest = colds.min(), colds.max()
    doublings = _LEAST_DOUBLINGS + _DOUBLINGS_TO_COOL * coldest
    doublings += conserved.speed * time / (_SITES_PER_DOUBLING + _GAIN_WHEN_COLD * hottest**2)
    return min(max_bond, max(2, int(max_bond * 0.5**doublings)))


class MPSSolver(TrainSolver):
    method: MPS
    form: PureForm

    def __init__(self, method: MPS, system: System, purpose: Purpose) -> None:
        super().__init__(system, purpose, method.tolerance)
        energy, max_bond = self.energy, method.max_bond
        jumps, start = self.dynamics.jumps, self.dynamics.start
        layout = layout_for(energy, 1, max_bond)
        # A closed loop is a ring of spins: a ring of fermions differs by a sign on one bond.
        closes = layout.kind == "loop" and not energy.site.is_fermionic
        is_short = energy.dimension**system.sites <= _LARGEST_WHOLE_RING
        whole = layout.kind == "folded" or (closes and (is_short or purpose is Purpose.SAME_STATE))
        self.is_unrolled = layout.kind == "loop" and not whole
        self.has_local_weights = system.sites > _LONGEST_WITH_ONE_WEIGHT and not (whole or start)
        self.has_local_weights &= not energy.is_long_range  # no window would hold a light cone
        self.dephasing = Dephasing(jumps, energy.site) if jumps else None
        if start:
            require_pure(start)

        useful_bond = max(layout.bond_dimensions(max_bond))
        self.initial_bond = method.initial_bond or min(useful_bond, default_initial_bond(method))
        is_double, asked = method.precision == "double", method.symmetric
        if asked or (start and is_double and is_worth_blocks(layout, max_bond, _LEAST_FOR_BLOCKS)):
            self.symmetry = symmetry_of(self.conserved, self.dynamics, 1, asked)
        # Rings and correlations are read from dense tensors.
        correlates = purpose in (Purpose.CORRELATION, Purpose.ODD_CORRELATION)
        is_sparse = asked and layout.kind == "open" and not correlates
        charges = len(self.symmetry.names) if self.symmetry and is_sparse else 0
        self.memory = train_memory(layout, max_bond, 1, charges)
        if whole:
            self.memory += vector_memory(energy, max_bond if closes else self.initial_bond)
            what = f"max_bond={max_bond} on a ring of {system.sites}"
            require_memory(self.memory, what, "Lower max_bond or initial_bond.")

        self.settle_on(
            replace(method, initial_bond=self.initial_bond), layout, method.cutoff, system
        )
        if purpose is Purpose.SAME_STATE:
            self.form.require_whole_state()
        if start and asked:
            require_in_blocks(self.form.in_blocks(self.form.own_train(start)))

    def form_at(self, resolution: Resolution) -> PureForm:
        layout, sectors = self.layout, None
        if self.symmetry:
            sectors = Sectors([Cell(self.symmetry.on(own)) for own in layout.cells], SparseGate.of)
        truncation = Truncation(resolution.max_bond, resolution.cutoff, diagonal_weights=True)
        single = self.method.precision == "single"
        whole = self.system.cyclic and not self.is_unrolled
        own = truncation, sectors, single, whole
        return PureForm(self.energy, layout, *own, couplings=resolution.couplings)

    def suited_start(self, betas: Array, time: float) -> int:
        """The `initial_bond` that leaves the least error, for these β and so much real time."""
        if self.dynamics.start:
            return self.initial_bond
        if not self.holds_any_state:
            return suited_initial_bond(self.conserved, self.method.max_bond, betas, time)
        # Nothing is truncated. A ring's start has a closing bond too, so a root holds as much.
        useful = max(self.layout.bond_dimensions(self.method.max_bond))
        return max(self.initial_bond, math.isqrt(useful) if self.energy.cyclic else useful)

    def suited_to(self, fields: Array, times: Array) -> "MPSSolver":
        """With the loosest cutoff whose error is far below the noise of a profile's relaxation.

        Both the noise of paired samples and the signal go as the profile's strength, and the error
        as the root of the cutoff. What each step drops adds up, so short steps need a tighter one.
        """
        is_open = isinstance(self.method.cutoff, Guide) and type(self.stepper) is Tebd
        # A small bond is soon full, and then the cutoff saves nothing.
        if not is_open or self.holds_any_state or self.method.max_bond < LARGE_BOND:
            return self
        scaled = fields * self.conserved.sizes[:, None]
        # A cold chain responds less.
        response = self.conserved.profile_strength(fields) * np.exp(-np.abs(scaled).sum(0).min())
        step = np.diff(np.union1d(times, [0])).min(initial=self.step)
        slack = response / _STRONG * min(self.tolerance / DEFAULT_TOLERANCE, 1)
        slack *= step / time_step(self.energy)
        cutoff = next((c for c in _LOOSE_CUTOFFS if c <= _LOOSE_CUTOFFS[0] * slack**2), None)
        method = replace(self.method, cutoff=Guide(cutoff or DEFAULT_CUTOFF))
        return self if method == self.method else MPSSolver(method, self.system, self.purpose)

    def start(self, rng: np.random.Generator) -> MPSState:
        if own := self.dynamics.start:
            train = self.form.own_train(own)
        else:
            charges = packed_charges(self.symmetry.charges) if self.symmetry else None
            with blas_threads(1):
                train = random_train(self.layout, self.initial_bond, rng, charges)
        evolving = Evolving(self.form.in_blocks(train))
        noise = (self.dephasing, int(rng.integers(2**63))) if self.dephasing else None
        return MPSState(self, evolving, 0.0, 0.0 if own else None, noise)

    def unpacked(self, arrays: Arrays) -> MPSState:
        evolving, time = Evolving.unpacked(arrays, self.form.sectors), float(arrays["time"])
        log_z = float(arrays["log_z"]) if "log_z" in arrays else None
        noise = (self.dephasing, int(arrays["noise"])) if self.dephasing else None
        return MPSState(self, evolving, time, log_z, noise)
