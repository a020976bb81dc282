"""Exponentials on the whole basis: by eigenvectors for a constant generator, or by series."""

from collections.abc import Callable
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np
import scipy.linalg
from scipy import sparse

from ...arrays import Array
from ...model.conserved import Conserved
from ...model.protocols.dissipation import decay_operators
from ...model.system import System
from ..dense.propagators import taylor_terms
from .sectors import Blocks, Sectors, Sparse, times

# The longest step of a series, times the bound on its generator, and the terms that it then takes.
REACH, TERMS = 6.0, 35
_KEPT_SPECTRA = 3


class Spectrum(NamedTuple):
    """Of a Hermitian operator, in each sector."""

    levels: list[Array]
    vectors: list[Array]


class Propagators:
    """The large matrices of one system, each made when it is first needed."""

    def __init__(self, system: System) -> None:
        self._sites, self._conserved = system.sites, system.conserved
        self._dynamics, self._is_circuit = system.dynamics, bool(system.cycle)
        self.sectors, self._spectra = Sectors(system), dict[object, Spectrum]()

    def generator(self, conserved: Conserved, fields: Array) -> Sparse:
        """K for these fields."""
        pairs = zip(conserved.densities, conserved.fields(fields), strict=True)
        return self.sectors.summed(
            density.scaled(field)
            for densities, row in pairs
            for density, field in zip(densities, row, strict=True)
            if field
        )

    @cached_property
    def hamiltonian(self) -> Spectrum:
        return self.diagonalised(self.generator(self._conserved, np.ones(self._sites)))

    def spectrum(self, conserved: Conserved, fields: Array) -> tuple[Spectrum, float]:
        """That of K over a factor, and the factor. So a list of β needs only one."""
        fields = conserved.fields(fields)
        factor = float(fields.flat[np.abs(fields).argmax()])
        direction = (fields / factor).round(14) + 0
        is_energy = conserved is self._conserved and conserved.has_energy
        if is_energy and np.array_equal(direction, conserved.fields(np.ones(self._sites))):
            return self.hamiltonian, factor
        key = id(conserved), direction.tobytes()
        return self.remembered(key, partial(self.generator, conserved, direction)), factor

    def remembered(self, key: object, generator: Callable[[], Sparse]) -> Spectrum:
        spectra = self._spectra
        found = spectra.pop(key, None) or self.diagonalised(generator())
        if len(spectra) >= _KEPT_SPECTRA:
            spectra.pop(next(iter(spectra)), None)
        spectra[key] = found
        return found

    def diagonalised(self, matrix: Sparse) -> Spectrum:
        blocks, found = self.sectors.split(matrix), Spectrum([], [])
        for n, states in enumerate(self.sectors.states):
            own = blocks[n, n].toarray() if (n, n) in blocks else np.zeros((len(states),) * 2)
            levels, modes = np.linalg.eigh(own)
            found.levels.append(levels)
            found.vectors.append(modes)
        return found

    @cached_property
    def _flows(self) -> tuple[list[Sparse], Sparse | None, float]:
        """−iH − ½ΣL†L and −iV for each drive, the map ρ → ΣLρL†, and a bound on their sum."""
        sectors, dynamics = self.sectors, self._dynamics
        channels = dynamics.drive.channels if dynamics.drive else []
        # The baths of a circuit act between its cycles, when nothing else does.
        hamiltonian = sectors.summed([] if self._is_circuit else self._conserved.densities[0])
        flows = [hamiltonian, *(sectors.summed(each.parts) for each in channels)]
        unit = sparse.csr_array(sparse.identity(sectors.length))
        flows = [-1j * (each - each.diagonal().mean() * unit) for each in flows]
        flows[0] = flows[0] - sectors.summed(decay_operators(dynamics.jumps)) / 2
        heights = [1, *(max(map(abs, each.amplitude.extremes)) for each in channels)]
        bound = np.dot(heights, [abs(each).sum(axis=1).max() for each in flows])
        if not dynamics.jumps:
            return flows, None, float(bound)
        jumps = map(sectors.whole, dynamics.jumps)
        return flows, sum(sparse.kron(each, each.conj(), "csr") for each in jumps), 2 * float(bound)

    def flowed(self, blocks: Blocks, time: float, end: float) -> Blocks:
        """A factor under the drive and the baths."""
        flows, jumps, _ = self._flows
        if jumps is None:
            found = {}
            for (n, column), block in blocks.items():
                states = self.sectors.states[n]
                actions = [partial(times, each[states][:, states]) for each in flows]
                found[n, column] = self._summed(actions, block.astype(complex), time, end)
            return found
        [factor] = blocks.values()
        return {(0, 0): factor_of(self.flowed_matrix(factor @ factor.conj().T, time, end))}

    def flowed_matrix(self, hermitian: Array, time: float, end: float) -> Array:
        """By the Lindblad equation."""
        flows, jumps, _ = self._flows

        def from_both_sides(flow: Sparse, rho: Array) -> Array:
            half = flow @ rho
            return half + half.conj().T

        def undriven(rho: Array) -> Array:
            return from_both_sides(flows[0], rho) + (jumps @ rho.ravel()).reshape(rho.shape)

        driven = [partial(from_both_sides, each) for each in flows[1:]]
        return self._summed([undriven, *driven], hermitian, time, end)

    def _summed(self, actions: list[Any], state: Array, time: float, end: float) -> Array:
        channels = self._dynamics.drive.channels if self._dynamics.drive else []
        while time < end:
            pieces = [each.amplitude.polynomial(time) for each in channels]
            later = min(end, time + REACH / self._flows[2], *(last for _, last in pieces))
            driven = list(zip([powers for powers, _ in pieces], actions[1:], strict=True))
            state, time = (
                np.asarray(sum(taylor_terms(state, actions[0], driven, later - time))),
                later,
            )
        return state


def factor_of(rho: Array) -> Array:
    """A with A A† = ρ, by Cholesky's method with pivots, which stops at the rank of ρ."""
    triangle, pivots, rank, _ = scipy.linalg.get_lapack_funcs("pstrf", (rho,))(rho, lower=True)
    return np.tril(triangle)[np.argsort(pivots), :rank]
