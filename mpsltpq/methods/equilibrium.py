"""Noise-free equilibrium values, for paired sampling to add back."""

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
    error: float  # an estimate of the largest error in a site's energy


def equilibrium(energy: EnergyOperators, beta: float, allowed_error: float) -> Equilibrium:
    """The Gibbs state of the finite chain or ring, at a bond that is doubled until it settles."""
    target = _ERROR_SHARE * min(allowed_error, DEFAULT_TOLERANCE * energy.size)
    dt = time_step(energy, None, 4, target / energy.size)
    coarse = _at_bond(energy, beta, _BONDS[0], dt)
    for max_bond in _BONDS[1:]:
        fine = _at_bond(energy, beta, max_bond, dt)
        coarse = fine._replace(error=float(np.abs(fine.energy - coarse.energy).max()))
        if coarse.error < target:
            break
    return coarse


def _at_bond(energy: EnergyOperators, beta: float, max_bond: int, dt: float) -> Equilibrium:
    tebd = operator_tebd(energy, Ensemble(max_bond=max_bond), dt)
    train = tebd.cooled(identity_train(tebd.layout), np.full(energy.sites, beta))
    operators = [*energy.densities, *energy.currents]
    if tebd.layout.kind == "loop":
        values, log_z = ring_values(train, tebd.layout, operators)
    else:
        attach_traces(train)
        values, log_z = local_values(train, tebd.layout, operators), local_log_trace(train)
    densities, currents = values.real.reshape(2, -1)
    return Equilibrium(densities, currents, log_z, np.inf)
