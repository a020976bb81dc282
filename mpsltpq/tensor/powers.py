"""Many equal time steps as one matrix product operator, by repeated squaring.

Strong terms that commute with each other call for short steps, but entangle the propagator little.
So its power for dozens of steps has a bond of ten or so, and costs less to apply than one step.
"""

import math
from collections.abc import Iterator, Sequence

import numpy as np

from ..arrays import Array
from .fitting import Fit
from .matrix_product import MatrixProduct
from .update import Truncation

# A square costs the fourth power of the bond to make. Past this it would seldom be repaid.
_LARGEST_BOND = 24


class Powers:
    """Of the product of these `factors`, which are MPOs in the order in which they act.

    Each bond of the power for `most` steps lacks about the weight `cutoff`.
    """

    def __init__(self, factors: Sequence[Sequence[Array]], most: int, cutoff: float) -> None:
        self._size, self._most, self._cutoff = factors[0][0].shape[2], most, cutoff
        unit = np.eye(self._size, dtype=complex).reshape(1, -1, 1) / math.sqrt(self._size)
        step = MatrixProduct.of([unit] * len(factors[0]))
        for factor in factors:
            step = self._product(factor, step, 1 / len(factors))
        self._known = [step]

    def covering(self, steps: int) -> Iterator[tuple[int, Sequence[Array]]]:
        """Numbers of steps, each with its MPO. They add up to `steps`, or there are none."""
        known = self._known  # samples on threads share it, so it is replaced and never changed
        while 2 ** len(known) <= min(steps, self._most) and _is_whole(known[-1]):
            square = self._product(self._as_mpo(known[-1]), known[-1], 2 ** len(known))
            self._known = known = [*known, square]
        for doublings, power in reversed(list(enumerate(filter(_is_whole, known)))):
            count, steps = divmod(steps, 2**doublings)
            yield from [(2**doublings, self._as_mpo(power))] * count

    def _product(self, mpo: Sequence[Array], power: MatrixProduct, steps: float) -> MatrixProduct:
        """What a power for so many steps lacks adds up as an amplitude in all higher ones."""
        fit = Fit(Truncation(_LARGEST_BOND, self._cutoff * (steps / self._most) ** 2))
        return fit.applied([np.kron(tensor, np.eye(self._size)) for tensor in mpo], power)

    def _as_mpo(self, power: MatrixProduct) -> list[Array]:
        scale = math.sqrt(self._size) * math.exp(power.log_scale / len(power))
        shaped = (t.reshape(len(t), self._size, self._size, -1) for t in power.tensors)
        return [scale * tensor.transpose(0, 3, 1, 2) for tensor in shaped]


def _is_whole(power: MatrixProduct) -> bool:
    """Whether only the cutoff has truncated it."""
    return power.largest_bond < _LARGEST_BOND
