"""The state that `prepare` returns."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING

import numpy as np

from ..arrays import Array
from ..checks import one_of, real_number, whole_number
from ..errors import InputError, NumericalError
from ..methods.interface import SolverState
from ..methods.memory import require_memory
from ..model.local import is_hermitian
from ..model.terms import Terms
from ..uncertainty.convergence_runs import losses, measures_errors, truncation_error
from ..uncertainty.estimate import noise_free
from ..uncertainty.trust import Quantity, trust_of_run
from .tasks import checked_seed

if TYPE_CHECKING:
    from quimb.tensor import MatrixProductState


class State:
    """A local thermal state at one time. It never changes: `evolve` returns a new one.

    Its values have no ±, so reading one raises a `NumericalError` once the state is not `trusted`.
    With `companion=False` it gives them all the same.
    """

    def __init__(self, inner: SolverState, *rough: SolverState, earlier: float = 0.0) -> None:
        self._inner, self._solver, self._rough, self._earlier = inner, inner.solver, rough, earlier

    @property
    def _sound(self) -> SolverState:
        if measures_errors(self._solver) and not self.trusted:
            raise NumericalError(
                f"The state has outgrown its bond by time {self.time:g}: truncation_error is "
                f"{self.truncation_error:.2g}, above the allowed {self._solver.allowed_error:.2g}. "
                "Raise max_bond. To read it all the same, give its method companion=False."
            )
        return self._inner

    @property
    def time(self) -> float:
        """The time since the state was prepared."""
        return self._inner.time

    @property
    def log_z(self) -> float:
        """The state's estimate of log Tr exp(−K): for a pure state, its log squared norm."""
        return self._sound.log_z

    @property
    def truncation_error(self) -> float:
        """An estimate of the largest error that the finite bond has put into a site's energy."""
        rough = losses(self._rough) if self._rough else None
        return float(
            np.maximum(truncation_error(self._solver, losses([self._inner]), rough), self._earlier)
        )

    @property
    def trusted(self) -> bool:
        """By the rule of every study, for values that have no signal to be judged against."""
        error = np.asarray(self.truncation_error)
        energy = Quantity(noise_free(np.zeros(())).shifted({"truncation": error}), (), signal=0.0)
        return bool(trust_of_run(self._solver, {"energy": energy}, error, in_time=False)["energy"])

    def evolve(self, time: float) -> State:
        """The state after a further `time` under H. A negative time runs backwards."""
        time = real_number("time", time)
        self._solver.energy.require_reachable("time", time)
        self._solver.system.require_whole_cycles("time", time)
        if self._solver.is_pure:
            return State(self._inner.evolved(time))
        state = self
        for duration in self._solver.stages(time):
            own, *rough = (each.evolved(duration) for each in (state._inner, *state._rough))
            own.require_sound()
            state = State(own, *rough, earlier=state.truncation_error)
        state._inner.time = self.time + time  # the sum of the stages has their rounding
        return state

    def energy(self) -> Array:
        """⟨h(n)⟩ for every site."""
        return self.density("energy")

    def density(self, charge: str) -> Array:
        """The density of one of the chain's charges, for every site."""
        return self._sound.profiles[0, self._index(charge)].copy()

    def current(self, charge: str = "energy") -> Array:
        """⟨J(n)⟩ for every site: the current of energy, or of a charge, from site n−1 into n."""
        return self._sound.profiles[1, self._index(charge)].copy()

    def expect(self, terms: str | Terms) -> Array:
        """The expectation of a word such as "Z Z", or of a sum of terms, at every starting site.

        As in h(n), a term that runs off an open end counts as 0. The values are complex only if
        the operator is not Hermitian.
        """
        operators = self._solver.system.observable(terms)
        values = self._sound.expectations(operators)
        return values.real if all(is_hermitian(op.matrix) for op in operators) else values

    def entanglement(self) -> Array:
        """The von Neumann entropy of a pure state at each cut, in nats. Entry n is that of the
        sites 0 to n.
        """
        return self._sound.entanglement()

    def sample(self, shots: int, *, seed: int | None = None) -> Array:
        """Snapshots of all sites, as whole numbers over (shot, site).

        Each is the number of the site's basis state, as in `states.product`: 0 is spin up or
        empty. One lTPQ state gives its own shots, which are not those of the Gibbs state.
        """
        count = whole_number("shots", shots, 1)
        needed = 16 * count * self._solver.system.sites
        require_memory(needed, f"{count:,} shots", "Ask for fewer at a time.")
        return self._sound.shots(count, np.random.default_rng(checked_seed(seed)))

    def to_dense(self) -> Array:
        """The normalised vector, or the density matrix of a mixed state.

        Site 0 is the most significant, and spin up comes first.
        """
        return self._sound.to_dense()

    def to_mps(self) -> MatrixProductState:
        """The normalised state as a quimb MPS, in site order."""
        return self._sound.to_mps()

    def _index(self, charge: str) -> int:
        conserved = self._solver.conserved
        if charge == "energy" and not conserved.has_energy:
            raise InputError("A circuit has no energy. Name a charge, or use expect().")
        return conserved.names.index(one_of("charge", charge, conserved.names))

    def __repr__(self) -> str:
        error = "unknown" if math.isnan(self.truncation_error) else f"{self.truncation_error:.1e}"
        return (
            f"<{type(self._solver.method).__name__} state on {self._solver.system.sites} sites: "
            f"time {self.time:g}, log_z {self._inner.log_z:.6g}, truncation_error {error}>"
        )


def inner_state(state: State) -> SolverState:
    return state._sound
