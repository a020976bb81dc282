"""Quantum hydrodynamics on long chains, from local thermal pure quantum states.

The names in `__all__` are the public interface. Every submodule is private.
"""

from importlib import import_module
from typing import TYPE_CHECKING

from .version import __version__

if TYPE_CHECKING:
    from . import plot
    from .analysis.coarse_grain import coarse_grain
    from .analysis.fourier_conductivity import fourier_conductivity
    from .analysis.local_temperature import local_temperature
    from .analysis.solve_hydrodynamics import solve_hydrodynamics
    from .errors import AccuracyWarning, InputError, NumericalError
    from .files.merge import merge
    from .files.results import load, save
    from .methods.dense import Dense
    from .methods.ensemble import Ensemble
    from .methods.mps import MPS
    from .model import models, profiles
    from .model.chain import Chain
    from .sampling.checkpoints import Checkpoint
    from .studies.convergence import convergence
    from .studies.cross_validate import cross_validate
    from .studies.entropy_production import entropy_production
    from .studies.equation_of_state import equation_of_state
    from .studies.fluctuation_theorem import fluctuation_theorem
    from .studies.green_kubo import green_kubo
    from .studies.prepare import prepare
    from .studies.relax import relax

__all__ = [
    "MPS",
    "AccuracyWarning",
    "Chain",
    "Checkpoint",
    "Dense",
    "Ensemble",
    "InputError",
    "NumericalError",
    "__version__",
    "coarse_grain",
    "convergence",
    "cross_validate",
    "entropy_production",
    "equation_of_state",
    "fluctuation_theorem",
    "fourier_conductivity",
    "green_kubo",
    "load",
    "local_temperature",
    "merge",
    "models",
    "plot",
    "prepare",
    "profiles",
    "relax",
    "save",
    "solve_hydrodynamics",
]

# Each name is imported on first use, so the command line and the workers start quickly.
_MODULES = {"models": "model.models", "plot": "plot", "profiles": "model.profiles"}
_HOMES = {
    "AccuracyWarning": "errors",
    "Chain": "model.chain",
    "Checkpoint": "sampling.checkpoints",
    "Dense": "methods.dense",
    "Ensemble": "methods.ensemble",
    "InputError": "errors",
    "MPS": "methods.mps",
    "NumericalError": "errors",
    "coarse_grain": "analysis.coarse_grain",
    "convergence": "studies.convergence",
    "cross_validate": "studies.cross_validate",
    "entropy_production": "studies.entropy_production",
    "equation_of_state": "studies.equation_of_state",
    "fluctuation_theorem": "studies.fluctuation_theorem",
    "fourier_conductivity": "analysis.fourier_conductivity",
    "green_kubo": "studies.green_kubo",
    "load": "files.results",
    "local_temperature": "analysis.local_temperature",
    "merge": "files.merge",
    "prepare": "studies.prepare",
    "relax": "studies.relax",
    "save": "files.results",
    "solve_hydrodynamics": "analysis.solve_hydrodynamics",
}


def __getattr__(name: str) -> object:
    if name in _MODULES:
        return import_module(f".{_MODULES[name]}", __name__)
    if name in _HOMES:
        return getattr(import_module(f".{_HOMES[name]}", __name__), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
