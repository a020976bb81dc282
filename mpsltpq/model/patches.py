"""A few neighbouring sites, cut out of the chain and solved exactly.

That tells which quantities a profile moves at all, and which a symmetry holds at their equilibrium
values. Measured values cannot say: a signal that is swamped by errors looks just like none.
It also tells how far in frequency the spectrum of an operator reaches.
"""

import math
from collections.abc import Mapping, Sequence

import numpy as np
from scipy.special import softmax

from ..arrays import Array
from .conserved import Conserved
from .local import LocalOperator
from .long_range import LongRangeOperator
from .protocols.dissipation import with_string

_PATCH_DIMENSION, _STATES_FOR_LINES = 64, 256
# In units of the size of each density, or of its inverse.
_STRENGTH, _TIME, _RESPONSE = 0.3, 0.7, 1e-9


def inside(operators: Sequence[LocalOperator], patch: range, dimension: int) -> list[Array]:
    """The operators that lie within the patch, as matrices on all of it."""
    fitting = (op for op in operators if patch.start <= op.start and op.stop <= patch.stop)
    return [op.padded(patch.start, patch.stop, dimension) for op in fitting]


def _on_patch(operators: Sequence[LocalOperator], patch: range, dimension: int) -> Array:
    return sum(inside(operators, patch, dimension), np.zeros((dimension ** len(patch),) * 2))


def patch_gibbs(conserved: Conserved, fields: Array, patch: range) -> Array:
    generator = _on_patch(conserved.weighted(fields, patch), patch, conserved.energy.dimension)
    levels, states = np.linalg.eigh(generator)
    weights = np.exp(levels[0] - levels)
    return states * (weights / weights.sum()) @ states.conj().T


def responding(
    conserved: Conserved,
    fields: Array,
    observables: Mapping[str, Sequence[LocalOperator]],
    evolves: bool,
) -> set[str]:
    """The names of the densities, currents and observables that leave equilibrium."""
    energy, mean = conserved.energy, fields.mean(axis=1, keepdims=True)
    watched = dict(zip(conserved.names, conserved.densities, strict=True)) | dict(observables)
    if energy.pairs:
        watched["energy"] = energy.near
    widest = max((op.span for operators in watched.values() for op in operators), default=1)
    width = min(energy.sites, max(widest, int(math.log(_PATCH_DIMENSION + 0.5, energy.dimension))))
    found: set[str] = set()
    for row in fields[np.ptp(fields, axis=1) > 0]:
        start = int(np.argmax(np.abs(np.diff(row)))) + 1 - width // 2
        start = min(max(start, 0), energy.sites - width)
        patch = range(start, start + width)
        states = _patch_states(conserved, mean, fields - mean, patch, evolves)
        if energy.pairs:
            watched["energy"] = energy.weighted(np.ones(energy.sites), patch)
        for name, operators in watched.items():
            for matrix in inside(operators, patch, energy.dimension):
                values = np.einsum("kij,ji->k", states, matrix).real
                if np.ptp(values) > _RESPONSE * np.abs(matrix).max():
                    found.add(name)
    pairs = zip(conserved.names, conserved.current_names, conserved.currents, strict=True)
    for name, current, by_site in pairs:
        flows = energy.pairs or any(part.matrix.any() for parts in by_site for part in parts)
        if evolves and name in found and flows:
            found.add(current)
    return found


def _patch_states(
    conserved: Conserved, mean: Array, profile: Array, patch: range, evolves: bool
) -> Array:
    """Density matrices: of equilibrium, of the profile, and of that a little later."""
    sizes, energy = conserved.sizes[:, None], conserved.energy
    warm = mean / max(1, np.abs(mean * sizes).max()) + 0 * profile
    strong = _STRENGTH * profile / np.abs(profile * sizes)[:, patch].max()
    hamiltonian = _on_patch(energy.weighted(np.ones(energy.sites), patch), patch, energy.dimension)
    levels, states = np.linalg.eigh(hamiltonian)
    step = states * np.exp(-1j * levels * evolves * _TIME / energy.size) @ states.conj().T
    level, first = (patch_gibbs(conserved, fields, patch) for fields in (warm, warm + strong))
    return np.array([level, first, step @ first @ step.conj().T])


def weight_beyond(
    conserved: Conserved, source: LocalOperator, fields: Array, frequency: float
) -> float:
    """The share of the spectrum of ⟨B†(t) B⟩ at |ω| above this. `fields` is over the charges."""
    energy = conserved.energy
    site, dimension = energy.site, energy.dimension
    if isinstance(source, LongRangeOperator):  # its own terms swing about as fast as any part of it
        middle = range(energy.sites // 2 - 1, energy.sites // 2 + 1)
        held = inside(energy.weighted(np.ones(energy.sites), middle), middle, dimension)
        source = LocalOperator(middle.start, 2, np.sum(held, axis=0))
    width = max(min(int(math.log(_STATES_FOR_LINES + 0.5, dimension)), energy.sites), source.span)
    first = source.start - (width - source.span) // 2
    first = first if energy.cyclic else min(max(first, 0), energy.sites - width)

    patch = range(first, first + width)

    def within(weights: Array) -> Array:
        parts = conserved.weighted(np.outer(weights, np.ones(energy.sites)), patch)
        moved = (p.moved((p.start - first) % energy.sites + first - p.start) for p in parts)
        return _on_patch(list(moved), patch, dimension)

    energies, states = np.linalg.eigh(within(np.eye(len(fields))[0]))
    matrix = with_string(source, first, site).padded(first, first + width, dimension)
    matrix = states.conj().T @ matrix @ states
    chances = softmax(-np.sum(states.conj() * (within(fields) @ states), axis=0).real)
    weights = np.abs(matrix - (chances @ matrix.diagonal()) * np.eye(len(matrix))) ** 2 * chances
    outside = np.abs(energies[:, None] - energies) > frequency
    return float(weights[outside].sum() / max(weights.sum(), 1e-300))
