"""Current correlations as the response of an equilibrium state to a kick."""

from typing import Any

import numpy as np

from ...arrays import Array
from ...methods.protocol import DEFAULT_TOLERANCE, Solver, SolverState
from ...methods.time_step import time_step
from ...model.energy import sizes_of
from ...running.tasks import States, Timed
from ...tensor.trotter import fine_times
from ..shared.fluctuations import MATRIX, static_covariances, with_site_dims, with_site_means
from ..shared.histories import cooling_effort, log_weights_of

# Times the size of J(n). The response stands clear of truncation, and is linear to this share.
_KICK, NONLINEARITY = 0.03, 1e-3


class Kicks(Timed):
    """Kicked with exp(±εJ_b/2), two states' currents J_a differ by 2ε Re⟨δJ_a(t) δJ_b(0)⟩.

    `fields` holds one value for each charge. All values are per site, and connected within the
    sample. The rough correlation is from a smaller bond, or the same again if there is none.
    """

    name = "kicks"

    def __init__(self, solver: Solver, fields: Array, times: Array, local: bool) -> None:
        self.solver, self.fields, self.local = solver, fields, local
        # Half the default step resolves the fastest swing of a current: the integral is then good
        # to about 0.3% of its peak. On whole steps its last value can be 5% off.
        self.times = fine_times(times, time_step(solver.energy, None, 4, DEFAULT_TOLERANCE).dt / 2)
        self.grid = {"fine_time": len(self.times)}
        static = {"log_z": (), "density": ("charge",), "susceptibility": MATRIX, "overlap": MATRIX}
        self.constants = with_site_dims(static, local)
        self.readings = with_site_dims({"current": ("charge",), "correlation": MATRIX}, local)
        self.readings |= {"truncation_error": (), "rough_correlation": MATRIX}
        self._kicks = np.array(
            [_KICK / (sizes_of(j).max() or 1) for j in solver.conserved.currents]
        )

    @property
    def betas(self) -> Array:
        return self.fields[:1]

    @property
    def most_states(self) -> int:
        return 2 * len(self.fields)

    @property
    def effort(self) -> float:
        each = self.solver.effort_to_follow(self.times) + self.solver.least_effort
        return self.most_states * each + cooling_effort(self.fields)

    def begin(self, start: SolverState) -> tuple[dict[str, Any], States]:
        state = start.cooled(np.outer(self.fields, np.ones(self.solver.system.sites)))
        susceptibility, overlap = static_covariances(state)
        static = {
            "density": state.profiles[0],
            "susceptibility": susceptibility,
            "overlap": overlap,
        }
        return log_weights_of(state, self.local) | with_site_means(static, self.local), tuple(
            state.kicked(index, sign * kick)
            for index, kick in enumerate(self._kicks)
            for sign in (1, -1)
        )

    def read(self, stop: int, states: States) -> tuple[dict[str, Any], States]:
        currents = np.stack([state.profiles[1] for state in states], axis=1)
        rough = np.stack([state.rough_profiles[1] for state in states], axis=1)
        by_site = {"current": currents.mean(axis=1), "correlation": self._response(currents)}
        return with_site_means(by_site, self.local) | {
            "rough_correlation": self._response(rough).mean(axis=-1),
            "truncation_error": np.max([state.truncation_error for state in states]),
        }, states

    def _response(self, currents: Array) -> Array:
        """From currents over (charge, kicked state, site)."""
        return (currents[:, ::2] - currents[:, 1::2]) / (2 * self._kicks[:, None])
