"""Time steps for terms of any range: a few matrix product operators in turn, at complex times."""

from collections.abc import Callable, Iterable
from contextlib import AbstractContextManager
from functools import cached_property
from typing import Any

import numpy as np

from ..arrays import Array, in_double
from ..model.conserved import Conserved
from ..model.wide import (
    as_matrices,
    jump_maps,
    multiplications,
    similarity,
    summed_wide,
    unit_basis,
)
from ..tensor import automata
from ..tensor.automata import DONE, Automaton
from ..tensor.canonical import restore
from ..tensor.fitting import Fit
from ..tensor.threads import blas_threads, cores, flop_rate
from ..tensor.traces import attach_traces
from ..tensor.train import Train
from .stepper import Evolving, Stepper

# The shares of one step. They cancel the errors of any first-order formula up to this order. Of the
# solutions with seven shares, this had the least error on power laws.
_HALF = (
    0.14641045446929393 - 0.1689621261001174j,
    0.2611879374499485 + 0.13468203119452046j,
    -0.008718699572540336 + 0.25198087075478787j,
)
SHARES = {
    2: (0.5 + 0.5j, 0.5 - 0.5j),
    4: (*_HALF, 1 - 2 * sum(_HALF).real, *(share.conjugate() for share in reversed(_HALF))),
}
# An MPO costs about so many complex products of each tensor with its bond, and a little Python.
_PRODUCTS_PER_SITE, _SECONDS_PER_SITE = 6, 6e-4
# Below this many numbers in a tensor times an MPO, a second thread only waits.
_SMALLEST_THREADED = 50_000

# From the start and the size of a step, to the generator at each complex time since that start.
Generator = Callable[[float, float], Callable[[complex], Automaton]]


class MpoSteps(Stepper):
    """For an open train that has one site in each cell."""

    def cooled(self, train: Train, fields: Array) -> Train:
        if before := self.system.dynamics.before:
            return self._transformed(train, before, fields / 2, -1.0, self.resolution.cooling_dt)
        return self._transformed(train, self.system.conserved, fields / 2, -1.0, self.resolution.dt)

    def rotated(self, train: Train, weights: Array) -> Train:
        return self._transformed(train, self.system.conserved, weights, -1j, self.resolution.dt)

    def _transformed(
        self, train: Train, conserved: Conserved, weights: Array, rate: complex, dt: float
    ) -> Train:
        duration, faintness = self.strength(conserved, weights)
        rows, fitted = conserved.fields(weights) / (duration or 1), self.resolution.couplings
        members = zip(conserved.families, rows, strict=True)
        whole = automata.summed(*(automata.weighted(f.automaton(fitted), w) for f, w in members))
        whole, constant = automata.connected(whole)
        generator = self._acting(whole, rate)
        fit = Fit(self.resolution.max_bond, self.resolution.cutoff * faintness)
        sizes = self.steps(dt)(duration).sizes()
        train = self._stepped(train, fit, lambda *_: lambda _: generator, sizes)
        return self._canonical(self._times(train, rate * duration * constant))

    def kicked(self, train: Train, index: int, strength: float) -> Train:
        generator = self._acting(self._total_currents(index), strength / 2)
        fit = Fit(self.resolution.max_bond, self.resolution.cutoff)
        with self._threads(generator):
            train = fit.applied(automata.first_order_exponential(generator, 1), train)
            return self._canonical(fit.real_part(train) if self.form.sides == 2 else train)

    def _total_currents(self, index: int) -> Automaton:
        if index not in self._currents:
            conserved = self.system.conserved
            parts = conserved.energy.wide_currents(conserved.families[index])
            current = summed_wide([part for own in parts for part in own])
            assert current
            self._currents[index] = current.automaton(self.resolution.couplings)
        return self._currents[index]

    @cached_property
    def _currents(self) -> dict[int, Automaton]:
        return {}

    def evolved(self, state: Evolving, time: float) -> Evolving:
        sizes = self.steps(self.resolution.dt)(time).sizes()
        train = self._stepped(state.train, self._fit, self._generator, sizes, state.time)
        if self.form.sides == 2:
            attach_traces(train, keeps_reserved=True)
        return Evolving(train, 0.0, state.time + time)

    def settled(self, state: Evolving) -> Train:
        return state.train.copy() if self.form.sides == 2 else self._canonical(state.train)

    def seconds_to_evolve(self, time: float) -> float:
        layout, width = self.form.layout, max(map(len, self._fixed))
        cubes = np.power(layout.bond_dimensions(self.resolution.max_bond), 3.0).sum()
        flops = 8 * _PRODUCTS_PER_SITE * cubes * layout.dimension * width
        each = flops / flop_rate() + _SECONDS_PER_SITE * layout.sites
        return each * len(SHARES[self.resolution.order]) * time / self.resolution.dt

    @cached_property
    def _fit(self) -> Fit:
        guards = None
        if self.form.sides == 2:
            own = self.system.energy.family.automaton(self.resolution.couplings)
            guards = [np.delete(np.delete(t, DONE, 0), DONE, 1) for t in automata.connected(own)[0]]
        return Fit(self.resolution.max_bond, self.resolution.cutoff, guards)

    @cached_property
    def _fixed(self) -> Automaton:
        """The generator of real time, without the drive. A constant only turns the phase."""
        system = self.system
        own = automata.connected(system.energy.family.automaton(self.resolution.couplings))[0]
        if tilt := system.dynamics.tilt:
            own = [tensor @ similarity(each) for tensor, each in zip(own, tilt, strict=True)]
        parts = [self._acting(own, -1j)]
        if system.dynamics.jumps and self.form.sides == 2:
            maps = jump_maps(system.dynamics.jumps, system.sites, system.site)
            parts.append([tensor.swapaxes(2, 3) for tensor in maps])
        return automata.summed(*parts)

    @cached_property
    def _driven(self) -> list[Automaton]:
        drive = self.system.dynamics.drive
        families = [each.operator.family for each in drive.channels] if drive else []
        return [self._acting(automata.connected(f.automaton())[0], -1j) for f in families]

    def _generator(self, start: float, size: float) -> Callable[[complex], Automaton]:
        """To the fourth order, only the mean and the slope of an amplitude over a step count."""
        if not (drive := self.system.dynamics.drive):
            return lambda _: self._fixed
        areas, tilts = drive.moments(start, size)

        def at(time: complex) -> Automaton:
            amplitudes = areas / size + 12 * tilts / size**3 * (time - size / 2)
            return automata.summed(self._fixed, *map(automata.weighted, self._driven, amplitudes))

        return at

    def _acting(self, operator: Automaton, rate: complex) -> Automaton:
        """rate × operator on a pure state, and with its adjoint from the right on a mixed one."""
        dimension = self.system.site.dimension
        scaled = automata.weighted(operator, rate)
        if self.form.sides == 1:
            return as_matrices(scaled, unit_basis(dimension))
        left = as_matrices(scaled, multiplications(dimension))
        return automata.summed(left, [tensor.conj() for tensor in left])

    def _stepped(
        self, train: Train, fit: Fit, generator: Generator, sizes: Iterable[float], time: float = 0
    ) -> Train:
        shares, train = np.array(SHARES[self.resolution.order]), train.converted(in_double)
        for size in sizes:
            at = generator(time, size)
            with self._threads(at(0)):
                for share, middle in zip(shares, shares.cumsum() - shares / 2, strict=True):
                    step = automata.first_order_exponential(at(middle * size), share * size)
                    train = fit.applied(step, train, max(abs(share * size), self.shortest_step))
                train = fit.real_part(train) if self.form.sides == 2 else train
            time += size
        return train

    def _threads(self, generator: Automaton) -> AbstractContextManager[Any]:
        size = self.resolution.max_bond**2 * self.form.layout.dimension * max(map(len, generator))
        return blas_threads(cores() if size > _SMALLEST_THREADED else 1)

    def _times(self, train: Train, exponent: complex) -> Train:
        train.log_scale += self.form.sides * exponent.real
        if exponent.imag and self.form.sides == 1:
            train.tensors[0] = train.tensors[0] * np.exp(1j * exponent.imag)
        return train

    def _canonical(self, train: Train) -> Train:
        with blas_threads(1):
            restore(train := train.copy())
        return train
