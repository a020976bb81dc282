"""Pictures of results. Each function takes and returns matplotlib axes."""

from ._convergence import convergence
from ._relaxation import relaxation

__all__ = ["convergence", "relaxation"]
