"""One cooling of the infinite chain, which is read at each temperature on its way."""

import math
from typing import Any

import numpy as np

from ...arrays import Array
from ...methods.ensemble.infinite import InfiniteSolver
from ...methods.ensemble.purification import InfiniteGibbs, Purification, Total
from ...methods.interface import SolverState
from ...running.tasks import States, Task
from ...tensor.threads import blas_threads
from ...uncertainty.convergence_runs import losses
from .field import Field

# β times the size of h(n). No heat capacity or susceptibility of a chain peaks far above this.
_HOT = 0.25


def with_warmer(betas: Array, size: float) -> Array:
    """These β in rising order, with more between them, so that none is over twice the one before.

    The added ones cost little, and show each variable's peak and how its errors have grown.
    """
    found = sorted(betas.tolist())
    for warmer, beta in zip([0, *found], found.copy(), strict=False):
        while (beta := beta / 2) > max(warmer, _HOT / size):
            found.append(beta)
    return np.sort(found)


class Cooling(Task):
    """The fields of its charges are β × `slopes` + `offsets`. All its readings are per site.

    One that is not `whole` serves a difference in the field, and reads only the magnetisation.
    """

    solver: InfiniteSolver

    def __init__(
        self,
        name: str,
        solver: InfiniteSolver,
        field: Field,
        betas: Array,
        potentials: tuple[Array, Array],
        period: int,
        whole: bool,
    ) -> None:
        self.name, self.solver, self.field, self.betas = name, solver, field, betas
        (slopes, offsets), self.period, self.whole = potentials, period, whole
        self.fields = np.outer(betas, slopes) + offsets
        self._weights = slopes + np.outer(1 / betas, offsets)
        self.grid, self.constants = {"beta": len(betas)}, {}
        scalars = ("log_z", "energy_variance", "magnetization", "variance", "correlation_length")
        self.readings = dict.fromkeys([*scalars, "truncation_error"], ())
        self.readings["densities"] = ("charge", "site")
        self._totals: dict[bytes, Total] = {}

    @property
    def sizes(self) -> dict[str, int]:
        return super().sizes | {"site": self.period}

    @property
    def effort(self) -> float:
        """A reading costs about as much as a step."""
        return self.betas[-1] / 2 + 2 * self.stops * self.solver.step

    def begin(self, start: SolverState) -> tuple[dict[str, Any], States]:
        return {}, (start,)

    def read(self, stop: int, states: States) -> tuple[dict[str, Any], States]:
        change = self.fields[stop] - (self.fields[stop - 1] if stop else 0)
        state = states[0].cooled(np.outer(change, np.ones(self.solver.system.sites)))
        assert isinstance(state, Purification)
        with blas_threads(1):
            readings = self._readings(InfiniteGibbs(state), self._weights[stop])
        return readings | losses([state]), (state,)

    def _readings(self, gibbs: InfiniteGibbs, weights: Array) -> dict[str, Any]:
        found: dict[str, Any] = dict.fromkeys(self.readings, 0.0) | {"log_z": gibbs.log_z}
        shape = (len(weights), self.period)
        found["densities"] = np.zeros(shape)
        if self.field.is_conserved:
            found["magnetization"], found["variance"] = gibbs.moments(self._total(None))
        elif self.field.parts:
            found["magnetization"] = gibbs.mean(self._total(None))
        if self.whole:
            each_alone = self.period * np.eye(math.prod(shape)).reshape(-1, *shape)
            found["densities"].flat = [gibbs.mean(self._total(own)) for own in each_alone]
            found["energy_variance"] = gibbs.moments(self._total(weights[:, None]))[1]
            found["correlation_length"] = gibbs.correlation_length
        return found

    def _total(self, weights: Array | None) -> Total:
        """Of the densities, with weights over (charge, site of a period). None is the field's."""
        key, solver = b"" if weights is None else weights.tobytes(), self.solver
        if key not in self._totals:
            parts = self.field.parts
            if weights is not None:
                repeats = solver.system.sites // weights.shape[1]
                parts = solver.conserved.weighted(np.tile(weights, repeats))
            self._totals[key] = Total.of(parts, solver, solver.cells)
        return self._totals[key]
