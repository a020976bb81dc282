"""Dense vectors beside SciPy, and beside the paper's Runge–Kutta method."""

from functools import partial

import numpy as np
import scipy.sparse
from scipy.sparse.linalg import expm_multiply

import mpsltpq as lt
from mpsltpq.model.chain import system_of

from .timing import in_turn, paper, report

SITES, TIME, DT = 20, 10, 0.01
# Every Runge–Kutta step costs the same, so only this share of them is taken.
SHARE = 0.02


def sparse_generator(chain):
    """−iH."""
    total = 0
    for h in system_of(chain).energy.densities:
        before, after = (scipy.sparse.identity(2**n) for n in (h.start, chain.sites - h.stop))
        total = total + scipy.sparse.kron(before, scipy.sparse.kron(h.matrix, after, "csr"), "csr")
    total.eliminate_zeros()
    return -1j * total


def runge_kutta(generator, vector, time):
    for _ in range(round(time / DT)):
        stage = vector
        for divisor in (4, 3, 2, 1):
            stage = vector + DT / divisor * (generator @ stage)
        vector = stage
    return vector


def dense():
    """An open chain of 20 to t = 10, on one core. Building the sparse matrix is not timed."""
    chain, beta = paper(SITES)
    state = lt.prepare(chain, beta, method=lt.Dense(), seed=1)
    generator, vector = sparse_generator(chain), state.to_dense()
    rivals = {
        "mpsltpq": lambda: lambda: state.evolve(TIME).to_dense(),
        "expm_multiply": lambda: partial(expm_multiply, TIME * generator, vector, traceA=0),
        "RK4": lambda: partial(runge_kutta, generator, vector, SHARE * TIME),
    }
    seconds, found = in_turn(rivals, 2)
    seconds["RK4"] /= SHARE
    gaps = {
        "expm_multiply": np.linalg.norm(found["expm_multiply"] - found["mpsltpq"]),
        "RK4": np.linalg.norm(found["RK4"] - state.evolve(SHARE * TIME).to_dense()) / SHARE,
    }
    report("RK4 is scaled up from 20 steps", seconds, "distance from our vector", gaps)
