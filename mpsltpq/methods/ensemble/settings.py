"""The settings of `Ensemble`."""

from dataclasses import dataclass

from ..train_settings import TrainMethod
from .operator_trains import OPERATOR_CUTOFF


@dataclass(frozen=True, kw_only=True, repr=False)
class Ensemble(TrainMethod):
    """The density operator that lTPQ states sample: any length, long times and no sampling noise.

    A ring too large for `max_bond` to hold exactly stands for the infinite chain with its period.

    Args:
        max_bond: The largest bond dimension. The cost grows with its cube.
        cutoff: The relative weight that a bond may drop even when it has room.
        order: The order of the Trotter splitting, 2 or 4.
        dt: The longest Trotter step. By default it follows the couplings.
        tolerance: The `truncation_error` at which trust ends, relative to the size of h(n).
        companion: Run again at about half the bond, and once more with longer steps, to measure
            the errors. Without that they are NaN, and no time is `trusted`.
        symmetric: Keep only the blocks of each tensor that conserve the chain's charges. By
            default that is done where it is possible and faster.
    """

    cutoff: float = OPERATOR_CUTOFF
