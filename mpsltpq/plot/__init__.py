"""Pictures of results. Each function takes matplotlib axes, and a still one returns them."""

from ._coefficients import transport
from ._correlators import correlators
from ._counting import counting
from ._equilibrium import (
    entropy_production,
    equation_of_state,
    fluctuation_theorem,
    green_kubo,
    onsager,
    thermodynamics,
)
from ._layout import one_column
from ._relaxation import animation, observables, relaxation
from ._scan import convergence, scan
from ._spectra import correlations, optical_conductivity, structure_factor
from ._transport import (
    exchange,
    fourier_conductivity,
    hydrodynamics,
    local_temperature,
    steady_state,
)

__all__ = [
    "animation",
    "convergence",
    "correlations",
    "correlators",
    "counting",
    "entropy_production",
    "equation_of_state",
    "exchange",
    "fluctuation_theorem",
    "fourier_conductivity",
    "green_kubo",
    "hydrodynamics",
    "local_temperature",
    "observables",
    "one_column",
    "onsager",
    "optical_conductivity",
    "relaxation",
    "scan",
    "steady_state",
    "structure_factor",
    "thermodynamics",
    "transport",
]
