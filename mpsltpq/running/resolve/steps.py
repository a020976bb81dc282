"""What the time steps leave out, and where they are short."""

import math
from copy import copy
from dataclasses import replace

import numpy as np

from ...arrays import Array
from ...methods.interface import Purpose, Solver
from ...methods.settings import (
    DEFAULT_TOLERANCE,
    MPS,
    TensorMethod,
)
from ...methods.time_step import step_for_system, time_step
from ...model.energy import EnergyOperators
from ...model.long_range import CouplingFit
from ...model.protocols.dynamics import PLAIN, Dynamics
from ...model.stiffness import commutes_with, conserved_fields, off_diagonal_size, without_field
from ...model.system import System
from ...tensor.trotter import fine_times
from ..request import Request

# Long-range terms are held to this share of the tolerance. A tenth of it costs one more MPO state.
_SHARE_FOR_COUPLINGS = 0.5
# A propagator keeps a small bond until its terms off the diagonal have turned by about this angle.
# Fewer steps than the least do not repay making it, and a run must be saved after the most.
_MERGED_PHASE, _LEAST_MERGED, _MOST_MERGED = 0.3, 4, 256
# The spline through the readings of a drive's power needs so many on either side of a pulse.
_READINGS_BESIDE_PULSE = 2
# To apply a field apart costs up to half a step, so it must make the steps this much longer.
_LONGER = 2


def coupling_fit(
    tolerance: float | None, energy: EnergyOperators, fields: tuple[str, ...]
) -> CouplingFit:
    share = _SHARE_FOR_COUPLINGS * without_field(energy, fields).size / energy.size
    return CouplingFit(share * min(tolerance or math.inf, DEFAULT_TOLERANCE))


def exact_fields(system: System, purpose: Purpose, request: Request) -> tuple[str, ...]:
    if (saved := request.saved_choice("exact_fields")) is not None:
        return tuple(saved)
    has_steps = purpose.evolves and not system.cycle
    return stiff_fields(system.energy, system.dynamics) if has_steps else ()


def stiff_fields(energy: EnergyOperators, dynamics: Dynamics = PLAIN) -> tuple[str, ...]:
    """Its conserved fields, if they are what sets the step."""
    matrices = {term.word: term.matrix for term in energy.terms}
    words = tuple(w for w in conserved_fields(energy) if commutes_with(dynamics, matrices[w]))
    rest = without_field(energy, words)
    return words if words and time_step(rest) >= _LONGER * time_step(energy) else ()


def idle_steps(
    method: TensorMethod, system: System, fields: tuple[str, ...], request: Request
) -> int:
    """The steps to take as one while a drive is off. A `dt` of the user's holds throughout."""
    if not system.dynamics.drive or (method.dt and not request["accuracy"]):
        return 1
    idle, tolerance = copy(system), method.tolerance or DEFAULT_TOLERANCE
    idle.dynamics = replace(system.dynamics, drive=None)
    on, off = (step_for_system(s, None, method.order, tolerance, fields)[0] for s in (system, idle))
    return max(1, int(off / on))


def merged_steps(method: TensorMethod, system: System, dt: float) -> int:
    """The steps that one power of the step's MPO covers."""
    energy = system.energy
    if not (isinstance(method, MPS) and energy.is_long_range and system.dynamics.conserves):
        return 1
    longest = _MERGED_PHASE / max(off_diagonal_size(energy), 1e-300)
    if longest < _LEAST_MERGED * max(dt, time_step(energy)):
        return 1
    return 2 ** int(math.log2(min(longest / dt, _MOST_MERGED)))


def reading_times(solver: Solver, times: Array, fewest: int, skips_idle: bool) -> Array:
    """Under a drive: these times, and those of the readings from which the work is summed."""
    own, drive = getattr(solver.method, "dt", None), solver.dynamics.drive
    step = own or step_for_system(solver.system, None, 4, DEFAULT_TOLERANCE)[0] / 2
    grid, margin = fine_times(times, step, fewest), _READINGS_BESIDE_PULSE * step
    if not (drive and skips_idle):
        return grid
    # Nothing past the next of `times` counts, so that later times only add readings.
    ahead = np.minimum(grid + margin, times[np.searchsorted(times, grid)])
    return grid[drive.is_on(grid - margin, ahead) | np.isin(grid, [0, *times])]
