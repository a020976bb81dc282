"""Ways behind the public state, for tests that hand one random state to two methods."""

import mpsltpq as lt
from mpsltpq.methods.dense.solver import DenseSolver
from mpsltpq.running.state import State, inner_state


def as_vector_state(state):
    inner = inner_state(state)
    return State(DenseSolver(lt.Dense(), inner.solver.system).copy_of(inner))


def cooled(state, beta):
    return State(inner_state(state).cooled(beta))
