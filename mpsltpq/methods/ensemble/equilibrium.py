"""Noise-free local Gibbs values, for paired sampling to add back and for matching profiles."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from ...arrays import Array
from ...model.conserved import Conserved
from ...model.local import LocalOperator
from ...model.protocols.dynamics import PLAIN
from ...tensor.traces import attach_traces, local_log_trace
from ...tensor.trotter import coarse_gain
from ..protocol import DEFAULT_TOLERANCE
from ..tebd import Tebd
from ..time_step import time_step
from ..train_settings import layout_for
from .operator_trains import (
    OPERATOR_CUTOFF,
    identity_train,
    local_values,
    operator_symmetry,
    operator_tebd,
    ring_values,
)
from .settings import Ensemble

# The last is tried only where it is exact.
_BONDS = (8, 16, 32, 64, 128, 256)
MOST_ROUNDS = len(_BONDS)
# The shares of the allowed error, and of the signal, that the gap to half the bond may reach.
_ERROR_SHARE, _SIGNAL_SHARE = 0.1, 0.01
# In units of the size of h(n). Rounding lies not far below.
_FINEST_TARGET = 1e-10
# A cooled train converges so fast in its bond that its error is a small part of that gap.
SHARE_OF_COOLED_GAP = 0.25


class Equilibrium(NamedTuple):
    profiles: Array  # over (density or current, charge, site)
    log_z: float
    observed: Array  # the values of any further operators

    @property
    def densities(self) -> Array:
        return self.profiles[0]

    def gap_from(self, other: "Equilibrium", share: float = 1.0) -> "Equilibrium":
        pairs: Iterable[Any] = zip(self, other, strict=True)
        return Equilibrium(*(share * (a - b) for a, b in pairs))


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

    The bond is doubled until the densities settle within `target`, which is an energy. `at_first`
    holds the values for these fields. Each state is `quickly_cooled` further by the fields `then`,
    if there are any. `advance` is called after each of the `rounds` that this takes.
    """

    def __init__(
        self,
        conserved: Conserved,
        fields: Array,
        target: float,
        further: Sequence[LocalOperator] = (),
        then: Array | None = None,
        advance: Callable[[int], object] = lambda count: None,
    ) -> None:
        self._conserved, self._fields, self._further, self._then = conserved, fields, further, then
        tolerance = target / conserved.energy.size
        dt = time_step(conserved.energy, None, 4, tolerance).dt
        cutoff, coarse = min(OPERATOR_CUTOFF, (tolerance / 100) ** 2), None
        for max_bond in _BONDS:
            method = Ensemble(max_bond=max_bond, cutoff=cutoff)
            symmetry = operator_symmetry(
                conserved, PLAIN, method, layout_for(conserved.energy, 2, max_bond)
            )
            tebd = operator_tebd(conserved, method, dt, symmetry=symmetry)
            exact = tebd.layout.is_exact(max_bond)
            if max_bond == _BONDS[-1] and not exact:
                break
            self._tebd = tebd
            self.at_first, self._as_ring = self._read(tebd, fields, with_ring=True)
            self.rounds = _BONDS.index(max_bond) + 1
            advance(1)
            self._rough = self.at_first if exact or coarse is None else coarse
            gap, ring_gap = (
                conserved.as_energy(self.at_first.densities - other.densities)
                for other in (self._rough, self._as_ring)
            )
            self.error = gap + ring_gap
            # No bond mends what a ring of fermions differs by.
            if exact or (coarse is not None and gap < max(target - ring_gap, ring_gap / 10)):
                break
            coarse = self.at_first

    def at(self, fields: Array) -> Equilibrium:
        return self._read(self._tebd, fields)[0]

    @cached_property
    def shifts(self) -> dict[str, Equilibrium]:
        """What each kind of error may have done to `at_first`."""
        coarse = self._read(replace(self._tebd, coarse=True), self._fields)[0]
        shifts = {"trotter": coarse.gap_from(self.at_first, 1 / (coarse_gain(4) - 1))}
        if self._rough is not self.at_first:
            shifts["truncation"] = self._rough.gap_from(self.at_first, SHARE_OF_COOLED_GAP)
        if self._as_ring is not self.at_first:
            shifts["ring"] = self._as_ring.gap_from(self.at_first)
        return shifts

    def _read(
        self, tebd: Tebd, fields: Array, with_ring: bool = False
    ) -> tuple[Equilibrium, Equilibrium]:
        """The values, and again with what wraps round a loop of fermions, which is never closed."""
        conserved, train = (
            self._conserved,
            tebd.cooled(tebd.in_blocks(identity_train(tebd.layout)), fields),
        )
        if self._then is not None:
            train = tebd.quickly_cooled(train, self._then)
        train = train.dense()
        operators, count = [*conserved.measured, *self._further], len(conserved.measured)

        def named(values: Array, log_z: float) -> Equilibrium:
            return Equilibrium(conserved.shaped(values[:count]), log_z, values[count:].real)

        is_loop = tebd.layout.kind == "loop"
        if is_loop and not conserved.energy.site.is_fermionic:
            own = named(*ring_values(train, tebd, operators))
            return own, own
        attach_traces(train)
        own = named(local_values(train, tebd, operators), local_log_trace(train))
        return own, named(*ring_values(train, tebd, operators)) if is_loop and with_ring else own
