"""Noise-free local Gibbs values, for paired sampling to add back and for matching profiles."""

from typing import NamedTuple

import numpy as np

from ..arrays import Array
from ..model.energy import EnergyOperators
from ..tensor.traces import attach_traces, local_log_trace
from .base import DEFAULT_TOLERANCE
from .ensemble import Ensemble
from .operator_trains import identity_train, local_values, operator_tebd, ring_values
from .time_step import time_step

_BONDS = (8, 16, 32, 64, 128)
# The share of the allowed error that the gap to half the bond may reach.
_ERROR_SHARE = 0.1


class Equilibrium(NamedTuple):
    energy: Array
    current: Array
    log_z: float


class LocalGibbs:
    """Local Gibbs states of the finite chain or ring, at a bond that suits profiles like `beta`.

    The bond is doubled until the energies settle. `at_first` holds the values for `beta` itself.
    """

    def __init__(self, energy: EnergyOperators, beta: Array, allowed_error: float) -> None:
        self._energy = energy
        target = _ERROR_SHARE * min(allowed_error, DEFAULT_TOLERANCE * energy.size)
        dt = time_step(energy, None, 4, target / energy.size)
        coarse = None
        for max_bond in _BONDS:
            self._tebd = operator_tebd(energy, Ensemble(max_bond=max_bond), dt)
            fine = self.at(beta)
            gap = np.inf if coarse is None else float(np.abs(fine.energy - coarse.energy).max())
            coarse = fine
            if gap < target:
                break
        self.at_first, self.error = fine, gap

    def at(self, beta: Array) -> Equilibrium:
        layout = self._tebd.layout
        train = self._tebd.cooled(identity_train(layout), beta)
        operators = [*self._energy.densities, *self._energy.currents]
        if layout.kind == "loop":
            values, log_z = ring_values(train, layout, operators)
        else:
            attach_traces(train)
            values, log_z = local_values(train, layout, operators), local_log_trace(train)
        densities, currents = values.real.reshape(2, -1)
        return Equilibrium(densities, currents, log_z)
