"""The methods by name, each with its solver."""

from collections.abc import Callable
from dataclasses import fields
from typing import Any, NamedTuple

from ..model.system import System
from .dense.settings import Dense
from .dense.solver import DenseSolver
from .ensemble.settings import Ensemble
from .ensemble.solver import EnsembleSolver
from .mps.settings import MPS
from .mps.solver import MPSSolver
from .protocol import Method, Purpose, Solver


class Entry(NamedTuple):
    settings: type[Method]
    solver: Callable[[Any, System, Purpose], Solver]


METHODS = {
    "mps": Entry(MPS, MPSSolver),
    "dense": Entry(Dense, DenseSolver),
    "ensemble": Entry(Ensemble, EnsembleSolver),
}


def solver_for(method: Method, system: System, purpose: Purpose = Purpose.DYNAMICS) -> Solver:
    return METHODS[_name_of(method)].solver(method, system, purpose)


def method_settings(method: Method) -> dict[str, Any]:
    """As a study file gives them."""
    return {"name": _name_of(method)} | {f.name: getattr(method, f.name) for f in fields(method)}


def _name_of(method: Method) -> str:
    return next(name for name, entry in METHODS.items() if isinstance(method, entry.settings))
