"""The methods by name, each with its solver."""

from collections.abc import Callable
from dataclasses import fields
from typing import Any

from ..model.system import System
from .dense.solver import Dense, DenseSolver
from .ensemble.solver import Ensemble, EnsembleSolver
from .interface import DEFAULT_CUTOFF, DEFAULT_TOLERANCE, Guide, Method, Purpose, Solver
from .mps.solver import MPS, MPSSolver

METHODS: dict[str, type[Method]] = {"mps": MPS, "dense": Dense, "ensemble": Ensemble}
_SOLVERS: dict[str, Callable[[Any, System, Purpose], Solver]] = {
    "mps": MPSSolver,
    "dense": DenseSolver,
    "ensemble": EnsembleSolver,
}


def solver_for(method: Method, system: System, purpose: Purpose = Purpose.DYNAMICS) -> Solver:
    return _SOLVERS[_name_of(method)](method, system, purpose)


def method_settings(method: Method) -> dict[str, Any]:
    """As a study file gives them. Where it runs is left out, as work may go on elsewhere."""
    own = {
        f.name: getattr(method, f.name)
        for f in fields(method)
        if f.name not in ("backend", "device")
    }
    if isinstance(given := own.get("tolerance"), Guide) and given == DEFAULT_TOLERANCE:
        own["tolerance"] = None  # as a number, it would end trust in a study that is run from this
    if isinstance(given := own.get("cutoff"), Guide) and given != DEFAULT_CUTOFF:
        own["cutoff"] = None  # the study has chosen it, and would again
    return {"name": _name_of(method)} | own


def _name_of(method: Method) -> str:
    return next(name for name, kind in METHODS.items() if isinstance(method, kind))
