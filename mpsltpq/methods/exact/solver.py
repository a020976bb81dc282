"""The solver of `Exact`, with its limits and its cost."""

from functools import cached_property
from typing import Any

import numpy as np

from ...arrays import Arrays
from ...errors import InputError
from ...model.system import System
from ...tensor.threads import FLOP_RATE
from .. import vectors
from ..ensemble.operator_basis import as_matrix
from ..interface import Purpose, Resolution, Solver
from ..memory import require_memory
from ..settings import Exact
from .propagators import REACH, TERMS, Propagators, factor_of
from .state import ExactState

# Past the first even the sparse matrices are slow to build. Past the second, diagonalising one
# sector takes minutes, and past the third so does each unit of time with baths.
_MOST_STATES, _LARGEST_SECTOR, _MOST_WITH_BATHS = 2**16, 2**13, 2**11
# The matrices of a state's size that cooling and reading hold, and the terms that a series holds.
_MATRICES_IN_MEMORY, _TERMS_IN_MEMORY = 6, 9
# Over the cube of a sector's size, for real matrices: the flops of its eigenvectors, and those of
# reaching a time and reading it. A sparse product waits for memory, at so many for each entry.
_FLOPS_TO_DIAGONALISE, _FLOPS_TO_READ, _FLOPS_PER_ENTRY = 16, 10, 100


class ExactSolver(Solver):
    method: Exact

    def __init__(
        self, method: Exact, system: System, purpose: Purpose, resolution: Resolution
    ) -> None:
        super().__init__(method, system, purpose, resolution)
        self.sampled, dynamics = False, self.dynamics
        most = _MOST_WITH_BATHS if dynamics.jumps else _MOST_STATES
        if system.sites * np.log(system.site.dimension) > np.log(most + 0.5):
            raise InputError(
                f"Exact takes up to {most:,} states{' with baths' * bool(dynamics.jumps)}, and "
                f"{system.sites:,} sites have more. Leave method out."
            )
        self.sizes = np.array([len(states) for states in self.propagators.sectors.states], float)
        if self.sizes.max() > _LARGEST_SECTOR:
            raise InputError(
                f"Exact takes up to {_LARGEST_SECTOR:,} states in a sector of the charges, and "
                f"this chain has {self.sizes.max():,.0f}. Leave method out."
            )
        held = _MATRICES_IN_MEMORY + _TERMS_IN_MEMORY * (not dynamics.is_closed)
        self.memory = held * 16 * float(np.sum(self.sizes**2))
        require_memory(self.memory, f"Exact on {system.sites} sites", "Leave method out.")
        self.step = 1.0 if system.cycle else self.energy.settling_time

    def __getstate__(self) -> dict[str, Any]:
        """A worker makes the large matrices again sooner than it would be sent them."""
        return {name: value for name, value in vars(self).items() if name != "propagators"}

    @cached_property
    def propagators(self) -> Propagators:
        return Propagators(self.system)

    def start(self, rng: np.random.Generator) -> ExactState:
        own, states = self.dynamics.start, self.propagators.sectors.states
        if own is None:
            units = {(n, n): np.eye(len(each)) for n, each in enumerate(states)}
            return ExactState(self, self.propagators, units, 0.0).normalised()
        whole = vectors.whole_vector(vectors.tensors_of(own))
        factor = factor_of(as_matrix(whole, self.energy.dimension)) if own.mixed else whole[:, None]
        blocks = {(n, 0): factor[each] for n, each in enumerate(states) if factor[each].any()}
        return ExactState(self, self.propagators, blocks, 0.0).normalised(keeps_norm=False)

    def unpacked(self, arrays: Arrays) -> ExactState:
        places = map(tuple, arrays["places"].tolist())
        blocks = {place: arrays[f"block{i}"] for i, place in enumerate(places)}
        return ExactState(
            self, self.propagators, blocks, float(arrays["log_z"]), float(arrays["time"])
        )

    def stages(self, time: float) -> list[float]:
        """Eigenvectors reach any time at once."""
        is_at_once = self.dynamics.is_closed and not self.system.cycle
        return [time] * bool(time) if is_at_once else super().stages(time)

    def flops(self, time: float, readings: int) -> float:
        """Of cooling one state, evolving it for so long, and reading it so often."""
        parts: list[Any] = [*self.energy.weighted(np.ones(self.system.sites)), *self.energy.pairs]
        is_complex = any(each.matrix.imag.any() for each in parts)
        cubes = np.sum(self.sizes**3) * (3 if is_complex else 1)
        found = cubes * (2 * _FLOPS_TO_DIAGONALISE + readings * _FLOPS_TO_READ)
        entries = _FLOPS_PER_ENTRY * np.sum(self.sizes**2) * self.system.sites
        if self.system.cycle:
            layers = len(self.system.cycle.layers) + TERMS * bool(self.dynamics.jumps)
            return float(found + entries * time * layers)
        if not self.dynamics.is_closed:
            bound = 2 * self.energy.site_sizes.sum() * (2 if self.dynamics.jumps else 1)
            found += entries * TERMS * (time * bound / REACH + readings / 2)
        return float(found)

    def seconds_for(self, effort: float, time: float, readings: int) -> float:
        return self.flops(time, readings) / FLOP_RATE
