"""Time steps for terms of any range: a few matrix product operators in turn, at complex times."""

from collections.abc import Callable, Iterable
from contextlib import AbstractContextManager
from dataclasses import replace
from functools import cached_property
from itertools import groupby
from typing import Any

import numpy as np
import scipy.linalg

from ..arrays import Array, in_double
from ..model.conserved import Conserved
from ..model.long_range import (
    Family,
    as_matrices,
    jump_maps,
    multiplications,
    summed_long_range,
    unit_basis,
)
from ..tensor import mpos
from ..tensor.fitting import Fit
from ..tensor.matrix_product import MatrixProduct
from ..tensor.mpos import DONE, MPO
from ..tensor.powers import Powers
from ..tensor.threads import FLOP_RATE, blas_threads, cores
from ..tensor.traces import attach_traces
from .ensemble.operator_basis import counting_map
from .tensor_solver import SHORTEST_COUNTED_STEP, Evolving, Stepper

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
# Below this many numbers in a tensor times an MPO, a second thread gains little, or even loses.
_SMALLEST_THREADED = 80_000
# What a power of the step lacks adds up, and so does what the many steps in its place would drop.
# So their cutoff is tighter by this factor. A coarse schedule has three sizes of step.
_TIGHTER, _KEPT_POWERS = 0.01, 4

# From the start and the size of a step, to the generator at each complex time since that start.
Generator = Callable[[float, float], Callable[[complex], MPO]]


class MpoSteps(Stepper):
    """For an open MPS that has one site in each cell."""

    def cooled(self, mps: MatrixProduct, fields: Array) -> MatrixProduct:
        conserved, dt = self.cooling
        return self._transformed(mps, conserved, fields / 2, -1.0, dt)

    def rotated(self, mps: MatrixProduct, weights: Array) -> MatrixProduct:
        return self._transformed(mps, self.system.conserved, weights, -1j, self.resolution.dt)

    def _transformed(
        self, mps: MatrixProduct, conserved: Conserved, weights: Array, rate: complex, dt: float
    ) -> MatrixProduct:
        duration, faintness = self.strength(conserved, weights)
        rows, fitted = conserved.fields(weights) / (duration or 1), self.resolution.couplings
        members = zip(conserved.families, rows, strict=True)
        whole = mpos.summed(*(mpos.weighted(f.mpo(fitted), w) for f, w in members))
        whole, constant = mpos.connected(whole)
        generator = self._acting(whole, rate)
        fit = Fit(self.schmidt_truncation(faintness))
        sizes = self.steps(dt)(duration).sizes()
        mps = self._stepped(mps, fit, lambda *_: lambda _: generator, sizes)
        return self._canonical(self._times(mps, rate * duration * constant))

    def perturbed(self, mps: MatrixProduct, index: int, strength: float) -> MatrixProduct:
        generator = self._acting(self._total_currents(index), strength / 2)
        fit = Fit(self.schmidt_truncation())
        with self._threads(generator):
            mps = fit.applied(mpos.first_order_exponential(generator, 1), mps)
            return self._canonical(fit.real_part(mps) if self.solver.sides == 2 else mps)

    def _total_currents(self, index: int) -> MPO:
        if index not in self._currents:
            conserved = self.system.conserved
            parts = conserved.energy.long_range_currents(conserved.families[index])
            current = summed_long_range([part for own in parts for part in own])
            assert current
            self._currents[index] = current.mpo(self.resolution.couplings)
        return self._currents[index]

    @cached_property
    def _currents(self) -> dict[int, MPO]:
        return {}

    def evolved(self, state: Evolving, time: float) -> Evolving:
        sizes = self.schedule(state.time, time).sizes()
        if self.resolution.merged_steps > 1:
            mps = self._by_powers(state.mps, sizes)
        else:
            mps = self._stepped(state.mps, self._fit, self._generator, sizes, state.time)
        if self.field:
            turn = scipy.linalg.expm(-1j * time * self.field[0].matrix)
            gate = self.solver.represent(turn)
            mps = replace(mps, tensors=[gate @ tensor for tensor in mps.tensors])
        if self.resolution.protected:
            attach_traces(mps, keeps_reserved=True)
        return Evolving(mps, 0.0, state.time + time)

    def _by_powers(self, mps: MatrixProduct, sizes: Iterable[float]) -> MatrixProduct:
        # A state loses energy at the pace of its strongest terms, however long the step.
        longest, mps = 1 / self.stepped.size, mps.converted(in_double)
        for size, equal in groupby(sizes):
            with self._threads(self._fixed):
                steps = len(list(equal))
                powers = list(self._powers(float(f"{size:.12g}")).covering(steps))
                for count, power in powers:
                    mps = self._fit.applied(power, mps, min(count * abs(size), longest))
            if not powers:
                fit = Fit(self.schmidt_truncation(_TIGHTER))
                mps = self._stepped(mps, fit, self._generator, [size] * steps)
        return mps

    def _powers(self, size: float) -> Powers:
        if (powers := self._known_powers.get(size)) is None:
            if len(self._known_powers) >= _KEPT_POWERS:
                self._known_powers.clear()
            shares, own = SHARES[self.resolution.order], self.resolution
            factors = [mpos.first_order_exponential(self._fixed, each * size) for each in shares]
            powers = Powers(factors, own.merged_steps, _TIGHTER * own.cutoff)
            self._known_powers[size] = powers
        return powers

    @cached_property
    def _known_powers(self) -> dict[float, Powers]:
        return {}

    def settled(self, state: Evolving) -> MatrixProduct:
        return state.mps.copy() if self.solver.sides == 2 else self._canonical(state.mps)

    def seconds_to_evolve(self, time: float) -> float:
        layout, width = self.solver.layout, max(map(len, self._fixed))
        cubes = np.power(layout.bond_dimensions(self.resolution.max_bond), 3.0).sum()
        flops = 8 * _PRODUCTS_PER_SITE * cubes * layout.dimension * width
        each = flops / FLOP_RATE + _SECONDS_PER_SITE * layout.sites
        steps = time / self.resolution.dt / self.resolution.merged_steps
        return each * len(SHARES[self.resolution.order]) * steps

    @cached_property
    def _fit(self) -> Fit:
        protections = None
        if self.resolution.protected:
            own = self.system.energy.family.mpo(self.resolution.couplings)
            protections = [
                np.delete(np.delete(t, DONE, 0), DONE, 1) for t in mpos.connected(own)[0]
            ]
        return Fit(self.solver.truncation, protections)

    @cached_property
    def _fixed(self) -> MPO:
        """The generator of real time, without the drive. A constant only turns the phase."""
        system = self.system
        own = mpos.connected(system.energy.family.mpo(self.resolution.couplings))[0]
        parts = [self._acting(own, -1j)]
        if self.field:
            field = Family(system.sites, system.site, self.field, (), system.energy.size)
            parts.append(self._acting(mpos.connected(field.mpo())[0], 1j))
        if decays := self.solver.decays:
            rate = max(float(np.linalg.norm(each.matrix, 2)) for each in decays)
            damping = Family(system.sites, system.site, decays, (), rate).mpo()
            parts.append(self._acting(mpos.connected(damping)[0], -0.5))
        if system.dynamics.jumps and self.solver.sides == 2:
            flows = jump_maps(system.dynamics.jumps, system.sites, system.site)
            parts.append([tensor.swapaxes(2, 3) for tensor in flows])
        whole, maps = mpos.summed(*parts), system.dynamics.counting_field
        if not maps:
            return whole
        maps = maps if self.solver.sides == 1 else list(map(counting_map, maps))
        return [m @ t @ np.linalg.inv(m) for m, t in zip(maps, whole, strict=True)]

    @cached_property
    def _driven(self) -> list[MPO]:
        drive = self.system.dynamics.drive
        families = [each.operator.family for each in drive.channels] if drive else []
        return [self._acting(mpos.connected(f.mpo())[0], -1j) for f in families]

    def _generator(self, start: float, size: float) -> Callable[[complex], MPO]:
        """To the fourth order, only the mean and the slope of an amplitude over a step count."""
        if not (drive := self.system.dynamics.drive):
            return lambda _: self._fixed
        areas, factors = drive.moments(start, size)

        def at(time: complex) -> MPO:
            amplitudes = areas / size + 12 * factors / size**3 * (time - size / 2)
            return mpos.summed(self._fixed, *map(mpos.weighted, self._driven, amplitudes))

        return at

    def _acting(self, operator: MPO, rate: complex) -> MPO:
        """rate × operator on a pure state, and with its adjoint from the right on a mixed one."""
        dimension = self.system.site.dimension
        scaled = mpos.weighted(operator, rate)
        if self.solver.sides == 1:
            return as_matrices(scaled, unit_basis(dimension))
        left = as_matrices(scaled, multiplications(dimension))
        return mpos.summed(left, [tensor.conj() for tensor in left])

    def _stepped(
        self,
        mps: MatrixProduct,
        fit: Fit,
        generator: Generator,
        sizes: Iterable[float],
        time: float = 0,
    ) -> MatrixProduct:
        shares, mps = np.array(SHARES[self.resolution.order]), mps.converted(in_double)
        shortest = SHORTEST_COUNTED_STEP / self.system.energy.site_sizes.max()
        for size in sizes:
            at = generator(time, size)
            with self._threads(at(0)):
                for share, middle in zip(shares, shares.cumsum() - shares / 2, strict=True):
                    step = mpos.first_order_exponential(at(middle * size), share * size)
                    mps = fit.applied(step, mps, max(abs(share * size), shortest))
                mps = mps if self.solver.is_complex else fit.real_part(mps)
            time += size
        return mps

    def _threads(self, generator: MPO) -> AbstractContextManager[Any]:
        size = self.resolution.max_bond**2 * self.solver.layout.dimension * max(map(len, generator))
        return blas_threads(cores() if size > _SMALLEST_THREADED else 1)

    def _times(self, mps: MatrixProduct, exponent: complex) -> MatrixProduct:
        mps.log_scale += self.solver.sides * exponent.real
        if exponent.imag and self.solver.sides == 1:
            mps.tensors[0] = mps.tensors[0] * np.exp(1j * exponent.imag)
        return mps

    def _canonical(self, mps: MatrixProduct) -> MatrixProduct:
        mps = mps.copy()
        self.solver.canonicalise(mps)
        return mps
