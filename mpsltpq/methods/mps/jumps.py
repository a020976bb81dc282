"""Quantum trajectories of an MPS, whose random numbers are the same at any resolution.

Each jump L is proposed at the rate ‖L†L‖, and taken with the chance ⟨L†L⟩ / ‖L†L‖. That gives it
its true rate. In between, the state evolves with H − (i/2) Σ L†L.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np
import scipy.linalg

from ...errors import InputError
from ...model.local import LocalOperator, is_odd
from ...model.protocols.dissipation import as_random_unitary, decay_operators
from ...model.system import System
from ...tensor.layout import Layout
from ...tensor.matrix_product import MatrixProduct
from ..tensor_solver import Evolving, TensorSolver
from . import representation

# Time is cut into blocks with this many proposals on average, each with a random stream of its own.
_PER_BLOCK = 16


class Jumps:
    """One that only dephases is a unitary. It is always taken, and is not among the `decays`."""

    def __init__(self, system: System, layout: Layout) -> None:
        self._rates, self._jumps, self._is_sure = [], [], []
        self.decays = list[LocalOperator]()
        for jump in system.dynamics.jumps:
            if layout.kind == "loop" and (jump.span > 1 or is_odd(jump, system.site)):
                raise InputError(
                    "On a long ring, MPS takes only jumps on one site that are even in fermions. "
                    "Leave method out, or leave the chain open."
                )
            unitary, size = as_random_unitary(jump, system.site), np.linalg.norm(jump.matrix, 2)
            rate, scaled = unitary or (size**2, jump.scaled(1 / size))
            self._rates.append(rate)
            self._jumps.append(scaled)
            self._is_sure.append(bool(unitary))
            self.decays += [] if unitary else decay_operators([jump])

    def evolved(
        self, solver: TensorSolver, states: Sequence[Evolving], duration: float, seed: int
    ) -> list[Evolving]:
        """All states take the jumps of the first, and keep the norms that this leaves them."""
        if not solver.system.cycle:
            return self._through(solver, states, states[0].time + duration, seed)
        for _ in range(round(duration)):  # the baths then act for the time that the cycle stood for
            turned = [solver.stepper.evolved(each, 1)._replace(time=each.time) for each in states]
            states = self._through(solver, turned, states[0].time + 1, seed)
        return list(states)

    def _through(
        self, solver: TensorSolver, states: Sequence[Evolving], end: float, seed: int
    ) -> list[Evolving]:
        for time, index, threshold in self._proposals(states[0].time, end, seed):
            drifted = (self._drifted(solver, each, time) for each in states)
            now = [solver.stepper.settled(each).on_host() for each in drifted]
            jump, is_taken = self._jumps[index], self._is_sure[index]
            for mps in now if self.decays else ():
                solver.canonicalise(mps)
            if not is_taken:
                [chance], _ = representation.measure(solver, now[0], decay_operators([jump]))
                is_taken = threshold < chance.real
            now = [self._jumped(solver, mps, index) for mps in now] if is_taken else now
            states = [Evolving(mps, 0.0, time) for mps in now]
        return [self._drifted(solver, each, end)._replace(time=end) for each in states]

    def _drifted(self, solver: TensorSolver, state: Evolving, end: float) -> Evolving:
        if not solver.system.cycle:
            return solver.stepper.evolved(state, end - state.time)
        exponents: dict[int, LocalOperator] = {}
        for each in self.decays:  # they are all on single sites, and may not commute
            before = exponents.get(each.start, each.scaled(0))
            exponents[each.start] = replace(each, matrix=before.matrix + each.matrix)
        damping = (
            replace(each, matrix=scipy.linalg.expm((state.time - end) / 2 * each.matrix))
            for each in exponents.values()
        )
        mps = solver.stepper.settled(state).on_host()
        return Evolving(representation.on_single_sites(solver, mps, damping), 0.0, end)

    def _jumped(self, solver: TensorSolver, mps: MatrixProduct, index: int) -> MatrixProduct:
        jump = self._jumps[index]
        if jump.span > 1 or is_odd(jump, solver.energy.site):
            changed = representation.applied(solver, dense := mps.dense(), jump)
            return changed if dense is mps else solver.in_blocks(changed)
        mps = representation.on_single_sites(solver, mps, [jump])
        if not self._is_sure[index]:
            solver.canonicalise(mps)
        return mps

    def _proposals(self, start: float, end: float, seed: int) -> Iterator[tuple[float, int, float]]:
        """Each is a time, a jump, and the threshold that its chance must pass."""
        if not (total := np.sum(self._rates)):
            return
        length, shares = _PER_BLOCK / total, np.divide(self._rates, total)
        for block in range(math.floor(start / length), math.floor(end / length) + 1):
            rng = np.random.default_rng([seed, block])
            times = length * (block + np.sort(rng.random(rng.poisson(_PER_BLOCK))))
            drawn = times, rng.choice(len(shares), len(times), p=shares), rng.random(len(times))
            for proposal in zip(*(each.tolist() for each in drawn), strict=True):
                if start < proposal[0] < end:
                    yield proposal
