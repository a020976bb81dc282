"""Checks of the arguments that say what happens to a chain."""

from typing import Any, TypeAlias

from ...arrays import Array, Profile
from ...checks import increasing_times, shown
from ...errors import InputError
from ...methods.ensemble.settings import Ensemble
from ...methods.protocol import Method
from ...methods.state import State, inner_state
from ...model.chain import Chain, system_of
from ...model.protocols.baths import coupled_baths
from ...model.protocols.drive import Driving
from ...model.protocols.dynamics import Dynamics
from ...model.protocols.starts import OwnState, own_state
from ...model.states import ProductState
from ...model.system import System
from ..shared.inputs import checked_fields

Start: TypeAlias = Profile | ProductState | State | Any  # the last is a quimb MPS


def checked_start(system: System, beta: object) -> OwnState | None:
    """None if `beta` is no state."""
    if not isinstance(beta, State):
        return own_state(beta, system.energy)
    _require_alike("The state's chain", (inner := inner_state(beta)).solver.system, system)
    return inner.as_start()


def checked_protocol(
    system: System, beta: object, times: object, quench: Chain | None, drive: object, baths: object
) -> System:
    """The system that evolves and is measured. It is the given one if nothing happens to that."""
    start, evolving = checked_start(system, beta), system
    if quench is not None:
        if not isinstance(quench, Chain):
            raise InputError(f"quench must be a Chain, not {shown(quench)}.")
        _require_alike("quench", evolving := system_of(quench), system)
    coupled = [] if baths is None else coupled_baths(baths, evolving.conserved)
    if start is None and quench is None and drive is None and not coupled:
        return system
    moments = increasing_times(times)
    evolving.energy.require_reachable("times", moments)
    driving = None if drive is None else Driving(drive, evolving.energy, moments)
    before = system.conserved if quench is not None and start is None else None
    return evolving.under(Dynamics(start, before, driving, coupled))


def start_fields(
    system: System,
    start: OwnState | None,
    beta: object,
    potentials: object,
    beta_potentials: object,
) -> Array:
    """They are zero for a state of one's own, which is not cooled."""
    if start and not (potentials is None and beta_potentials is None):
        raise InputError("A state is given in place of beta, so leave out the potentials.")
    return checked_fields(system, 0 if start else beta, potentials, beta_potentials)


def method_for(dynamics: Dynamics, given: Method | None) -> Method | None:
    """`Ensemble` is the default where the usual one may not serve."""
    is_mixed = dynamics.baths or (dynamics.start and dynamics.start.mixed)
    return Ensemble() if given is None and is_mixed else given


def protocol_settings(evolving: System, is_quenched: bool) -> dict[str, Any]:
    """With the keys of a study file. What is absent has no key, as in the first release."""
    dynamics, settings = evolving.dynamics, dict[str, Any]()
    settings |= {"beta": {"state": dynamics.start.settings}} if dynamics.start else {}
    settings |= {"quench": evolving.settings()} if is_quenched else {}
    settings |= {"drive": dynamics.drive.settings()} if dynamics.drive else {}
    return settings | ({"baths": [b.settings for b in dynamics.baths]} if dynamics.baths else {})


def _require_alike(name: str, other: System, system: System) -> None:
    def described(each: System) -> str:
        kind = "a ring" if each.cyclic else "an open chain"
        return f"{kind} of {each.sites} {each.site.name} sites with {each.site.dimension} states"

    if described(other) != described(system):
        raise InputError(f"{name} is {described(other)}, but chain is {described(system)}.")
