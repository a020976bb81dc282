"""Noise-free local Gibbs values, for paired sampling to add back and for matching profiles."""

import math
from collections.abc import Callable

import numpy as np

from ..arrays import Array, Arrays
from ..methods.interface import Purpose, Solver, SolverState
from ..methods.settings import DEFAULT_TOLERANCE, Ensemble
from ..model.conserved import Conserved
from ..model.system import System
from ..running.progress import progress_bar
from ..running.resolve.solvers import layout_for, least_bond, solver_for
from ..running.resolve.studies import exact_gibbs_solver
from ..uncertainty.convergence_runs import convergence_runs, moved
from ..uncertainty.estimate import Estimate, noise_free

# The last is tried only where it is exact.
_BONDS = (8, 16, 32, 64, 128, 256)
# The shares of the allowed error, and of the signal, that the gap to half the bond may reach.
_ERROR_SHARE, _SIGNAL_SHARE = 0.1, 0.01
# In units of the size of h(n). Rounding lies not far below.
_FINEST_TARGET = 1e-10


def target_for(conserved: Conserved, allowed_error: float, signal: float = np.inf) -> float:
    """The accuracy that equilibrium values need beside a signal this large, as an energy."""
    size = conserved.energy.size
    tolerance = min(allowed_error / size, DEFAULT_TOLERANCE)
    needed = _SIGNAL_SHARE * tolerance / DEFAULT_TOLERANCE * signal
    return min(_ERROR_SHARE * tolerance * size, rounded_target(conserved, needed))


def rounded_target(conserved: Conserved, target: float) -> float:
    """Down to a power of 2, so that a little noise in a signal changes nothing."""
    size = conserved.energy.size
    return size * float(2 ** np.floor(np.log2(max(target / size, _FINEST_TARGET))))


class LocalGibbs:
    """Local Gibbs states of the finite chain or ring, at a bond that suits fields like these.

    The bond is doubled until the densities settle within `target`, which is an energy. A short
    chain is traced in full instead. Each state is `quickly_cooled` further by the fields `then`, if
    there are any. `first` is that of these fields.
    """

    def __init__(
        self,
        system: System,
        fields: Array,
        target: float,
        then: Array | None = None,
        progress: bool | None = False,
    ) -> None:
        self._fields, self._then, energy = fields, then, system.energy
        if then is None and (exact := exact_gibbs_solver(system)):
            self._solver, self.error = exact, 0.0
            self.first = self.at(fields)
            return
        tolerance, before, as_energy = target / energy.size, None, system.conserved.as_energy
        cutoff = min(Ensemble.default_cutoff, (tolerance / 100) ** 2)
        bonds = _BONDS if layout_for(energy, 2, _BONDS[-1]).is_exact(_BONDS[-1]) else _BONDS[:-1]
        # Only ρ itself can take the very gates by which a pure state is cooled further.
        profile = (fields, np.zeros(1)) if then is None else None
        with progress_bar("equilibrium", len(bonds), progress) as advance:
            for count, bond in enumerate(bonds, start=1):
                method = Ensemble(max_bond=bond, cutoff=cutoff, tolerance=tolerance)
                self._solver = solver_for(
                    method, system.left_alone, Purpose.EQUILIBRIUM, profile=profile
                )
                self.first, is_exact = self.at(fields), self._solver.holds_any_state
                own, ring = self.first.profiles[0], self._ring.profiles[0]
                gap = 0.0 if is_exact else math.inf if before is None else as_energy(own - before)
                # No bond mends what a ring of fermions differs by.
                self.error, before = gap + (ring_gap := as_energy(own - ring)), own
                if gap < max(target - ring_gap, ring_gap / 10):
                    advance(1 + len(bonds) - count)
                    break
                advance(1)

    @property
    def _ring(self) -> SolverState:
        return self.first.as_ring() if self._solver.resolution.is_infinite else self.first

    def at(self, fields: Array, solver: Solver | None = None) -> SolverState:
        state = (solver or self._solver).start(np.random.default_rng(0)).cooled(fields)
        return state if self._then is None else state.quickly_cooled(self._then)

    def estimates(self, read: Callable[[SolverState], Arrays]) -> dict[str, Estimate]:
        """What is read from `first`, with its errors."""
        others, states = convergence_runs(self._solver, is_quick=True), {"": self.first}
        for each in others:
            states[each.name] = self.at(self._fields, each.solver) if each.solver else self._ring
        values = {name: read(state) for name, state in states.items()}
        own, runs = values[""], {}
        for name, state in states.items():  # a purification's error follows from what it has lost
            runs[name] = values[name] | {"truncation_error": np.array([state.discarded])}
        by_part = {each.part: moved(own, runs, each) for each in others}
        return {
            name: noise_free(value).shifted({p: m[name] - value for p, m in by_part.items()})
            for name, value in own.items()
        }


def thermal_wrap(ring: System, fields: Array) -> float:
    """About the share by which a ring's local Gibbs state differs from the infinite chain's."""
    method = Ensemble(max_bond=least_bond(ring.energy), symmetric=False)
    solver = solver_for(method, ring, Purpose.CORRELATION)
    if not solver.resolution.is_infinite:
        return 0.0
    state = solver.start(np.random.default_rng(0)).cooled(fields)
    gap = ring.conserved.as_energy((closed := state.as_ring()).profiles[0] - state.profiles[0])
    return max(abs(closed.log_z - state.log_z), gap / ring.energy.size)
