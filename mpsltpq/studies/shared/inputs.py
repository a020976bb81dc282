"""Checks of the physical arguments that studies share."""

import os
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np

from ...arrays import Array, Profile
from ...checks import increasing_times, per_site, real_number, shown, suggestion
from ...errors import InputError
from ...model.chain import Chain, system_of
from ...model.circuit import Circuit
from ...model.conserved import Conserved, require_free_name
from ...model.local import LocalOperator, is_hermitian
from ...model.protocols.baths import Bath, HeatBath, coupled_baths
from ...model.protocols.dissipation import fastest_rate
from ...model.protocols.drive import Drive, Driving
from ...model.protocols.dynamics import Dynamics, OwnState, own_state
from ...model.states import ProductState
from ...model.system import System
from ...model.terms import Terms
from ...paths import as_path
from ...running.state import State, inner_state
from ...tables.profile import read_profile
from ...uncertainty.variables import names_beside

Baths: TypeAlias = Sequence[Bath | HeatBath]
Drives: TypeAlias = Drive | Sequence[Drive]
Quench: TypeAlias = Chain | Circuit
Observables: TypeAlias = Mapping[str, str | Terms]
Start: TypeAlias = Profile | ProductState | State | Any  # the last is a quimb MPS


def with_files_read(arguments: Mapping[str, Any]) -> dict[str, Any]:
    """A profile or a state may be given as the path of a table, or of a `.npy` file."""

    def read(key: str, value: Any) -> Any:
        is_path = isinstance(value, os.PathLike) or (
            isinstance(value, str) and as_path(value).suffix[1:].isalpha()
        )
        return read_profile(as_path(value), key) if is_path else value

    found = dict(arguments)
    for key, value in arguments.items():
        if key.endswith(("beta", "temperature", "start")):
            found[key] = read(key, value)
        elif key.endswith("potentials") and isinstance(value, Mapping):
            found[key] = {name: read(f"{key}.{name}", each) for name, each in value.items()}
    return found


def named_potentials(
    conserved: Conserved, potentials: object, beta_potentials: object, prefix: str = ""
) -> Iterator[tuple[str, str, object]]:
    """The keyword, the charge and the values of each potential that was given."""
    given: list[str] = []
    for keyword, profiles in (("potentials", potentials), ("beta_potentials", beta_potentials)):
        for name, values in _named(prefix + keyword, profiles, '{"spin": 0.1}').items():
            if name not in conserved.charges:
                advice = "Give the Chain charges."
                raise InputError(
                    f"{prefix}{keyword} names {shown(name)}, which is not a charge of the chain. "
                    f"{suggestion(name, conserved.charges) if conserved.charges else advice}"
                )
            if name in given:
                raise InputError(f"{name!r} is in both potentials and beta_potentials. Keep one.")
            given.append(name)
            yield keyword, name, values


def checked_fields(
    system: System, beta: object, potentials: object, beta_potentials: object, prefix: str = ""
) -> Array:
    """β and −βμ over (charge, site). Each keyword that the user typed began with `prefix`."""
    conserved, sites = system.conserved, system.sites
    betas = per_site(f"{prefix}beta", beta, sites)
    system.energy.require_reachable(f"{prefix}beta", betas)
    if betas.any() and not conserved.has_energy:
        raise InputError(
            "A circuit has no energy, so beta must be 0. Give beta_potentials or a state, or "
            "prepare the state with a Chain, and give the circuit as its quench."
        )
    fields = np.zeros((len(conserved.names), sites))
    if conserved.has_energy:
        fields[0] = betas
    for keyword, name, profile in named_potentials(conserved, potentials, beta_potentials, prefix):
        row, label = conserved.names.index(name), f"{prefix}{keyword}[{name!r}]"
        values = per_site(label, profile, sites)
        if keyword == "potentials" and values.any() and not betas.any():
            raise InputError(f"{label} has no effect at β = 0. Give βμ, as beta_potentials.")
        fields[row] = -values * (betas if keyword == "potentials" else 1)
        in_energy = conserved.sizes[row] / system.energy.size
        system.energy.require_reachable(label, fields[row] * in_energy)
    return fields


def checked_observables(system: System, observables: object) -> dict[str, list[LocalOperator]]:
    checked = {}
    for name, terms in _named("observables", observables, '{"bond": "Z Z"}').items():
        if require_free_name("observable", name) in system.conserved.charges:
            raise InputError(f"{name!r} is a charge already. Give the observable another name.")
        checked[name] = system.observable(terms)
        if not all(is_hermitian(operator.matrix) for operator in checked[name]):
            raise InputError(f"The observable {name!r} is not Hermitian. Add its conjugate.")
    taken = [*system.conserved.names, *system.conserved.current_names, *checked, "log_z"]
    for name in set(taken) & {beside for each in taken for beside in names_beside(each)}:
        raise InputError(f"Results use the name {name!r} already. Choose another.")
    return checked


def _named(keyword: str, value: object, example: str) -> Mapping[Any, Any]:
    if value is not None and not isinstance(value, Mapping):
        raise InputError(
            f"{keyword} must map names to values, as in {example}, not {shown(value)}."
        )
    return value or {}


def checked_times(system: System, times: object) -> Array:
    system.energy.require_reachable("times", values := increasing_times(times))
    system.require_whole_cycles("times", values)
    return values


def checked_horizon(system: System, last_time: object, times: Array) -> float:
    horizon = float(times[-1]) if last_time is None else real_number("last_time", last_time)
    if horizon < times[-1]:
        raise InputError(f"times reach {times[-1]:g}, which is past last_time, {horizon:g}.")
    system.energy.require_reachable("last_time", horizon)
    return horizon


def checked_start(
    system: System, beta: object, potentials: object, beta_potentials: object
) -> tuple[OwnState | None, Array]:
    """A state of one's own with fields of zero, or no state and the fields to cool to."""
    if isinstance(beta, State):
        _require_alike("The state's chain", (inner := inner_state(beta)).solver.system, system)
        beta = inner.as_start()
    if system.is_unfolded and hasattr(beta, "get_B"):
        raise InputError(
            "The TeNPy model has its ring folded, and this chain has the sites in their own order, "
            'so the order of a TeNPy state is ambiguous. Build both with order="default".'
        )
    if (start := own_state(beta, system.energy)) and (potentials, beta_potentials) != (None, None):
        raise InputError("A state is given in place of beta, so leave out the potentials.")
    return start, checked_fields(system, 0 if start else beta, potentials, beta_potentials)


def checked_protocol(
    system: System,
    start: OwnState | None,
    times: object,
    quench: object,
    drive: object,
    baths: object,
) -> System:
    """The system that evolves and is measured. It is the given one if nothing happens to that."""
    evolving, cycle = system, None
    if quench is not None:
        if not isinstance(quench, Chain | Circuit):
            raise InputError(f"quench must be a Chain or a Circuit, not {shown(quench)}.")
        _require_alike("quench", evolving := system_of(quench), system)
        if system.cycle or (evolving.cycle and system.pairs):
            raise InputError(
                "A circuit can be the quench of a chain without long-range terms, and has none of "
                "its own. Give the state that prepare has made in place of beta."
            )
        if cycle := evolving.cycle:
            evolving = system
    if (cycle or system.cycle) and drive is not None:
        raise InputError("A circuit takes no drive. Leave it out.")
    coupled = coupled_baths(
        [] if baths is None else baths, evolving.conserved, bool(cycle or system.cycle)
    )
    if start is None and quench is None and drive is None and not coupled:
        return system
    driving = (
        None if drive is None else Driving(drive, evolving.energy, checked_times(evolving, times))
    )
    before = system.conserved if quench is not None and start is None else None
    dynamics = Dynamics(start, before, driving, coupled, cycle)
    require_followable(evolving, dynamics, checked_times(evolving, times)[-1])
    return evolving.under(dynamics)


def require_followable(system: System, dynamics: Dynamics, time: float) -> None:
    """Refuse a rate or an amplitude so large that the steps to this time would never end."""
    size, rates = system.energy.site_sizes.max(), {}
    if dynamics.jumps:
        rates["The baths' rate"] = fastest_rate(dynamics.jumps, system.sites)
    if drive := dynamics.drive:
        rates["The drive"] = drive.strength
    for name, rate in rates.items():
        system.energy.require_reachable(f"{name} times the last time", rate / size * time)


def protocol_settings(evolving: System, quench: Quench | None = None) -> dict[str, Any]:
    """With the keys of a study file. What is absent has no key."""
    dynamics, settings = evolving.dynamics, dict[str, Any]()
    settings |= {"beta": {"state": dynamics.start.settings}} if dynamics.start else {}
    settings |= {"quench": system_of(quench).settings()} if quench else {}
    settings |= {"drive": dynamics.drive.settings()} if dynamics.drive else {}
    return settings | ({"baths": [b.settings for b in dynamics.baths]} if dynamics.baths else {})


def _require_alike(name: str, other: System, system: System) -> None:
    def described(each: System) -> str:
        kind = "a ring" if each.cyclic else "an open chain"
        return f"{kind} of {each.sites} {each.site.name} sites with {each.site.dimension} states"

    if described(other) != described(system):
        raise InputError(f"{name} is {described(other)}, but chain is {described(system)}.")
