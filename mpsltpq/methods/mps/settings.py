"""The settings of `MPS`, and the random start that suits a job."""

from dataclasses import dataclass

import numpy as np

from ...arrays import Array
from ...checks import one_of, whole_number
from ...errors import InputError
from ...model.conserved import Conserved
from ..interface import store
from ..trains import TrainMethod

# Weights below this are rounding in single precision, and would only fill the bond.
_SINGLE_CUTOFF = 1e-12
# The doublings of the bond that cooling takes: at least these, and so many per unit of β × size.
_LEAST_DOUBLINGS, _DOUBLINGS_TO_COOL = 0.8, 0.25
# The sites that a density spreads while the bond doubles. It spreads further in a cold chain.
_SITES_PER_DOUBLING, _GAIN_WHEN_COLD = 1.15, 0.25
# No measurement was colder.
_COLDEST = 2.5


@dataclass(frozen=True, kw_only=True, repr=False)
class MPS(TrainMethod):
    """lTPQ matrix product states: any length, until entanglement outgrows `max_bond`.

    Args:
        max_bond: The largest bond dimension. The trusted time grows with it, and the cost grows
            with its cube.
        cutoff: The relative weight that a bond may drop even when it has room.
        order: The order of the Trotter splitting, 2 or 4.
        dt: The longest Trotter step. By default it follows the size of h(n).
        initial_bond: The bond dimension of the random state. A larger one is less noisy, but
            fills `max_bond` sooner. The default is `max_bond` / 16, and at least 2.
        tolerance: The `truncation_error` at which trust ends, relative to the size of h(n).
        precision: "single" holds the tensors in complex64 during real time, which is faster at
            large bonds. Cooling, measuring, norms and weights stay in double.
        companion: Run every fourth sample again at half the bond, and once more with longer
            steps, to measure the errors. Without that each `_uncertainty` is NaN.
        symmetric: Keep only the blocks of each tensor that conserve the chain's charges. That is
            much faster at large bonds, but needs another random start, which is noisier. By
            default only a state of your own is held so, where that is possible and faster.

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
