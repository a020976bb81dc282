"""What an imaginary counting field makes of a density operator: a complex one, with a trace."""

import cmath

import numpy as np

from ...tensor.traces import RingTrace
from .state import GeneralOperator


class CountedOperator(GeneralOperator):
    """It keeps its largest Schmidt values. Protecting its trace would divide by that, which may
    well pass through zero.
    """

    @property
    def log_trace(self) -> complex:
        """Of a loop that is not read as a ring, it is that of one period of the infinite chain."""
        mps = self.finished()
        ring = RingTrace(mps.tensors)
        trace = ring.trace if self.is_ring else max(np.linalg.eigvals(ring.matrix), key=abs)
        return mps.log_scale + ring.log_scale + cmath.log(trace or 1e-300)

    @property
    def log_z(self) -> float:
        return self.log_trace.real
