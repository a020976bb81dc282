"""Pictures of results. Each function takes matplotlib axes, and a still one returns them."""

from ._animation import animation
from ._convergence import convergence
from ._entropy import entropy_production, fluctuation_theorem
from ._equilibrium import equation_of_state, green_kubo, onsager
from ._layout import one_column
from ._observables import observables
from ._protocols import exchange, steady_state
from ._relaxation import relaxation
from ._scan import scan
from ._spectra import correlations, optical_conductivity, structure_factor
from ._transport import fourier_conductivity, hydrodynamics, local_temperature

__all__ = [
    "animation",
    "convergence",
    "correlations",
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
]
