"""One state, to work with by hand."""

from numpy.typing import ArrayLike

from ..methods.base import Method, State
from ..model.chain import Chain
from ..sampling.seeds import checked_seed, sample_generator
from .inputs import checked_beta, solver_for


def prepare(
    chain: Chain, beta: ArrayLike, *, method: Method | None = None, seed: int | None = None
) -> State:
    """Prepare the state exp(−K/2)|random⟩, with K = Σ β(n) h(n), or exp(−K) for `Ensemble`.

    Args:
        chain: The chain.
        beta: The inverse temperature: one number, or one for each site.
        method: `MPS()` by default.
        seed: With the same seed, this is sample 0 of `relax`. By default a fresh one is drawn.

    >>> import mpsltpq as lt
    >>> state = lt.prepare(lt.Chain(4, {"Z": 1}), 0.5, method=lt.Ensemble())
    >>> state.evolve(2.5).energy().round(4)
    array([-0.4621, -0.4621, -0.4621, -0.4621])
    """
    solver = solver_for(chain, method)
    profile = checked_beta(solver, beta)
    return solver.start(sample_generator(checked_seed(seed), 0))._cooled(profile)
