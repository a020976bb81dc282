"""Checks of the physical arguments that studies share."""

from collections.abc import Mapping
from typing import Any

from ..arrays import Array
from ..checks import flag, increasing_times, per_site, shown, suggestion
from ..errors import InputError
from ..methods.base import Method, Solver
from ..methods.mps import MPS
from ..model.chain import Chain
from ..model.charges import require_free_name
from ..model.local import LocalOperator, is_hermitian


def checked_method(method: object) -> Method:
    if method is None:
        return MPS()
    if not isinstance(method, Method):
        raise InputError(
            f"method must be MPS(), Dense() or Ensemble(), with its brackets, not {shown(method)}."
        )
    return method


def solver_for(chain: object, method: object) -> Solver:
    if not isinstance(chain, Chain):
        raise InputError(f"chain must be a Chain, not {shown(chain)}.")
    return checked_method(method)._solver(chain)


def checked_beta(solver: Solver, beta: object, name: str = "beta") -> Array:
    profile = per_site(name, beta, solver.chain.sites)
    solver.require_reachable(name, profile)
    return profile


def checked_fields(
    solver: Solver, beta: object, potentials: object, beta_potentials: object
) -> tuple[Array, dict[str, Any]]:
    """β and −βμ over (charge, site), and the same as keywords for the record."""
    conserved = solver.conserved
    fields = conserved.fields(checked_beta(solver, beta))
    given: list[str] = []
    for keyword, profiles in (("potentials", potentials), ("beta_potentials", beta_potentials)):
        for name, profile in _named(keyword, profiles, '{"spin": 0.1}').items():
            if name not in conserved.charges:
                advice = (
                    suggestion(name, conserved.charges)
                    if conserved.charges
                    else "Give the Chain charges."
                )
                raise InputError(
                    f"{keyword} names {shown(name)}, which is not a charge of the chain. {advice}"
                )
            if name in given:
                raise InputError(f"{name!r} is in both potentials and beta_potentials. Keep one.")
            given.append(name)
            row, label = conserved.names.index(name), f"{keyword}[{name!r}]"
            values = per_site(label, profile, solver.chain.sites)
            if keyword == "potentials" and values.any() and not fields[0].any():
                raise InputError(f"{label} has no effect at β = 0. Give βμ, as beta_potentials.")
            fields[row] = -values * (fields[0] if keyword == "potentials" else 1)
            solver.require_reachable(label, fields[row] * conserved.sizes[row] / conserved.sizes[0])
    recorded = {name: -fields[conserved.names.index(name)] for name in given}
    return fields, {"beta": fields[0]} | ({"beta_potentials": recorded} if recorded else {})


def checked_observables(chain: Chain, observables: object) -> dict[str, list[LocalOperator]]:
    checked = {}
    for name, terms in _named("observables", observables, '{"bond": "Z Z"}').items():
        if require_free_name("observable", name) in chain.charges:
            raise InputError(f"{name!r} is a charge already. Give the observable another name.")
        checked[name] = chain._observable(terms)
        if not all(is_hermitian(operator.matrix) for operator in checked[name]):
            raise InputError(f"The observable {name!r} is not Hermitian. Add its conjugate.")
    return checked


def _named(keyword: str, value: object, example: str) -> Mapping[Any, Any]:
    if value is not None and not isinstance(value, Mapping):
        raise InputError(
            f"{keyword} must map names to values, as in {example}, not {shown(value)}."
        )
    return value or {}


def checked_times(solver: Solver, times: object) -> Array:
    values = increasing_times(times)
    solver.require_reachable("times", values)
    return values


def checked_pairing(solver: Solver, paired: object) -> bool:
    wanted = solver.paired_by_default if paired is None else flag("paired", paired)
    return wanted and solver.sampled
