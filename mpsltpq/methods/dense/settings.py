"""The settings of `Dense`."""

from dataclasses import dataclass

from ...checks import one_of, positive_number
from ..protocol import Method, store


@dataclass(frozen=True, kw_only=True, repr=False)
class Dense(Method):
    """Dense state vectors: exact at any time, for up to about 26 spins.

    Args:
        recipe: "chebyshev" is accurate to rounding. "paper" cools by Taylor series and evolves
            by Runge–Kutta, as arXiv:2106.12777 does. It is far slower, and serves as a check.
        dt: The Runge–Kutta step of the "paper" recipe, or under a drive the time between the
            readings from which the work is summed. By default it follows the couplings.
    """

    recipe: str = "chebyshev"
    dt: float | None = None

    def __post_init__(self) -> None:
        one_of("recipe", self.recipe, ("chebyshev", "paper"))
        if self.dt is not None:
            store(self, dt=positive_number("dt", self.dt))
