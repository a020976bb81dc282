"""Which random start suits a job.

Noise falls in proportion to `initial_bond`, and stays far above the truncation error for as long as
a state is trusted. So the best start is the largest that is still trusted at the last time. With
local weights the chain's length does not bear on it. `validation/weights.py` measures both facts.
"""

from ...model.conserved import Conserved
from ..protocol import Job

# The doublings of the bond that cooling takes: at least these, and so many per unit of β × size.
_LEAST_DOUBLINGS, _DOUBLINGS_TO_COOL = 0.8, 0.25
# The sites that a density spreads while the bond doubles. It spreads further in a cold chain.
_SITES_PER_DOUBLING, _GAIN_WHEN_COLD = 1.15, 0.25
# No measurement was colder.
_COLDEST = 2.5


def suited_initial_bond(conserved: Conserved, max_bond: int, job: Job) -> int:
    hottest, coldest = (min(b * conserved.energy.size, _COLDEST) for b in job.beta_range)
    doublings = _LEAST_DOUBLINGS + _DOUBLINGS_TO_COOL * coldest
    doublings += conserved.speed * job.time / (_SITES_PER_DOUBLING + _GAIN_WHEN_COLD * hottest**2)
    return min(max_bond, max(2, int(max_bond * 0.5**doublings)))
