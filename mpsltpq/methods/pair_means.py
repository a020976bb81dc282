"""⟨A(i) B(j)⟩ for all pairs of sites, from the pairs in order that an MPS gives."""

from collections.abc import Callable, Sequence

import numpy as np

from ..arrays import Array
from ..model.local import LocalOperator, is_adjoint, is_odd
from .tensor_solver import TensorState

# From the matrices of A and of B, and whether they are odd, to `Sitewise.ordered_means`.
Ordered = Callable[[Array, Array, bool], Array]


def from_ordered(
    ordered: Ordered,
    state: TensorState,
    firsts: Sequence[LocalOperator],
    seconds: Sequence[LocalOperator],
) -> Array:
    """A loop joins two sites by the shorter way. As a ring it adds the longer way too."""
    solver, (a, b) = state.solver, (np.array([op.matrix for op in x]) for x in (firsts, seconds))
    odd = any(is_odd(each, solver.energy.site) for each in firsts)
    forwards = ordered(a, b, odd)
    if all(map(is_adjoint, firsts, seconds)):
        backwards = forwards.conj().T
    else:
        backwards = (-1 if odd else 1) * (
            forwards if np.array_equal(a, b) else ordered(b, a, odd)
        ).T
    found = forwards + backwards
    if solver.layout.kind == "loop" and not state.is_ring:
        ways = -np.subtract.outer(*[np.arange(len(a))] * 2) % len(a)
        share = (1 + np.sign(len(a) - 2 * ways)) / 2
        found = share * forwards + (1 - share) * backwards
    on_site = [LocalOperator(n, 1, matrix) for n, matrix in enumerate(a @ b)]
    return found + np.diag(state.expectations(on_site))
