"""One state, to work with by hand."""

from __future__ import annotations

from ..arrays import Potentials, Profile
from ..errors import InputError
from ..methods.interface import Method
from ..model.chain import Chain, system_of
from ..model.temperatures import with_betas
from ..running.sampling import checked_solver
from ..running.state import State
from ..running.tasks import checked_seed, sample_generator
from ..uncertainty.variants import variants
from .shared.inputs import Start, checked_protocol, method_for, start_fields


def prepare(
    chain: Chain,
    beta: Start | None = None,
    *,
    temperature: Profile | None = None,
    potentials: Potentials | None = None,
    beta_potentials: Potentials | None = None,
    method: Method | None = None,
    seed: int | None = None,
) -> State:
    """Prepare the state exp(−K/2)|random⟩, or exp(−K) for `Ensemble`.

    K = Σ β(n) [h(n) − Σ μ(n) q(n)], where the inner sum is over the chain's charges.

    Args:
        chain: The chain.
        beta: The inverse temperature: one number, or one for each site. Or a state of your own, as
            for `relax`.
        temperature: Its inverse takes the place of `beta`.
        potentials: The chemical potential μ of each named charge, as a number or a profile.
        beta_potentials: βμ in place of μ, which also serves at infinite temperature.
        method: `MPS()` by default.
        seed: With the same seed, this is sample 0 of `relax`. By default a fresh one is drawn.

    >>> import mpsltpq as lt
    >>> state = lt.prepare(lt.Chain(4, {"Z": 1}), 0.5, method=lt.Ensemble())
    >>> state.evolve(2.5).energy().round(4)
    array([-0.4621, -0.4621, -0.4621, -0.4621])
    """
    beta = with_betas({"beta": beta, "temperature": temperature})["beta"]
    if beta is None:
        raise InputError("prepare needs beta, or temperature.")
    system = checked_protocol(system_of(chain), beta, [0], None, None, None)
    solver, own = checked_solver(system, method_for(system.dynamics, method)), system.dynamics.start
    fields = start_fields(system, own, beta, potentials, beta_potentials)
    # The `truncation_error` of a density operator takes its run at half the bond.
    rough = [v.solver for v in variants(solver) if v.name == "rough" and not solver.is_pure]
    starts = [s.start(sample_generator(checked_seed(seed), 0)) for s in (solver, *rough) if s]
    states = [each if own else each.cooled(fields) for each in starts]
    states[0].require_sound()
    return State(*states)
