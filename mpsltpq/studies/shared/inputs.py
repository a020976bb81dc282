"""Checks of the physical arguments that studies share."""

from collections.abc import Iterator, Mapping
from typing import Any, TypeAlias

from ...arrays import Array
from ...checks import flag, increasing_times, per_site, shown, suggestion
from ...errors import InputError
from ...estimates.variables import names_beside
from ...methods.protocol import Solver
from ...model.charges import require_free_name
from ...model.conserved import Conserved
from ...model.local import LocalOperator, is_hermitian
from ...model.system import System
from ...model.terms import Terms

Observables: TypeAlias = Mapping[str, str | Terms]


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
    fields = conserved.fields(per_site(f"{prefix}beta", beta, sites))
    system.energy.require_reachable(f"{prefix}beta", fields[0])
    for keyword, name, profile in named_potentials(conserved, potentials, beta_potentials, prefix):
        row, label = conserved.names.index(name), f"{prefix}{keyword}[{name!r}]"
        values = per_site(label, profile, sites)
        if keyword == "potentials" and values.any() and not fields[0].any():
            raise InputError(f"{label} has no effect at β = 0. Give βμ, as beta_potentials.")
        fields[row] = -values * (fields[0] if keyword == "potentials" else 1)
        system.energy.require_reachable(
            label, fields[row] * conserved.sizes[row] / conserved.sizes[0]
        )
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


def checked_times(solver: Solver, times: object) -> Array:
    values = increasing_times(times)
    solver.energy.require_reachable("times", values)
    return values


def checked_pairing(solver: Solver, paired: object) -> bool:
    return solver.paired_by_default if paired is None else flag("paired", paired)
