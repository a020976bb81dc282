"""Noise-free local Gibbs values, for paired sampling to add back and for matching profiles."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ...arrays import Array
from ...model.conserved import Conserved
from ...model.local import LocalOperator
from ...tensor.traces import attach_traces, local_log_trace
from ..protocol import DEFAULT_TOLERANCE
from ..time_step import time_step
from .operator_trains import identity_train, local_values, operator_tebd, ring_values
from .settings import Ensemble

# The last is tried only where it is exact.
_BONDS = (8, 16, 32, 64, 128, 256)
# The share of the allowed error that the gap to half the bond may reach.
_ERROR_SHARE = 0.1


class Equilibrium(NamedTuple):
    profiles: Array  # over (density or current, charge, site)
    log_z: float
    observed: Array  # the values of any further operators
    ring_error: float

    @property
    def densities(self) -> Array:
        return self.profiles[0]


class LocalGibbs:
    """Local Gibbs states of the finite chain or ring, at a bond that suits fields like these.

    The bond is doubled until the densities settle. `at_first` holds the values for these fields.
    """

    def __init__(
        self,
        conserved: Conserved,
        fields: Array,
        allowed_error: float,
        further: Sequence[LocalOperator] = (),
    ) -> None:
        self._conserved, self._further, energy = conserved, further, conserved.energy
        target = _ERROR_SHARE * min(allowed_error, DEFAULT_TOLERANCE * energy.size)
        dt = time_step(energy, None, 4, target / energy.size).dt
        coarse = None
        for max_bond in _BONDS:
            tebd = operator_tebd(conserved, Ensemble(max_bond=max_bond), dt)
            exact = tebd.layout.is_exact(max_bond)
            if max_bond == _BONDS[-1] and not exact:
                break
            self._tebd = tebd
            fine = self.at(fields)
            gap = (
                np.inf
                if coarse is None
                else conserved.as_energy(fine.profiles[0] - coarse.profiles[0])
            )
            self.at_first, self.error, coarse = fine, 0 if exact else gap + fine.ring_error, fine
            if self.error < target:
                break

    def at(self, fields: Array) -> Equilibrium:
        layout, conserved = self._tebd.layout, self._conserved
        train = self._tebd.cooled(identity_train(layout), fields)
        operators, count = [*conserved.measured, *self._further], len(conserved.measured)
        ring_error = 0.0
        if layout.kind == "loop":
            values, log_z = ring = ring_values(train, layout, operators)
        if layout.kind != "loop" or conserved.energy.site.is_fermionic:
            attach_traces(train)
            values, log_z = local_values(train, self._tebd, operators), local_log_trace(train)
            if layout.kind == "loop":
                # A closed loop is a ring of spins. It is as far from the infinite chain as one of
                # fermions is, so it can give the error of taking that chain.
                ring_error = conserved.as_energy(conserved.shaped((ring[0] - values)[:count])[0])
        return Equilibrium(conserved.shaped(values[:count]), log_z, values[count:].real, ring_error)
