"""Which quantities a profile moves at all, and which a symmetry holds at their equilibrium values.

Measured values cannot say: a signal that is swamped by errors looks just like none. So a strong
version of the profile is solved exactly on a patch of a few sites.
"""

import math
from collections.abc import Mapping, Sequence

import numpy as np

from ..arrays import Array
from .conserved import Conserved
from .local import LocalOperator

_PATCH_DIMENSION = 64
# In units of the size of each density, or of its inverse.
_STRENGTH, _TIME, _RESPONSE = 0.3, 0.7, 1e-9


def responding(
    conserved: Conserved,
    fields: Array,
    observables: Mapping[str, Sequence[LocalOperator]],
    evolves: bool,
) -> set[str]:
    """The names of the densities, currents and observables that leave equilibrium."""
    energy, mean = conserved.energy, fields.mean(axis=1, keepdims=True)
    watched = dict(zip(conserved.names, conserved.densities, strict=True)) | dict(observables)
    widest = max(op.span for operators in watched.values() for op in operators)
    width = min(energy.sites, max(widest, int(math.log(_PATCH_DIMENSION + 0.5, energy.dimension))))
    found: set[str] = set()
    for row in fields[np.ptp(fields, axis=1) > 0]:
        start = int(np.argmax(np.abs(np.diff(row)))) + 1 - width // 2
        start = min(max(start, 0), energy.sites - width)
        states = _patch_states(conserved, mean, fields - mean, start, width, evolves)
        for name, operators in watched.items():
            for matrix in _inside(operators, start, width, energy.dimension):
                values = np.einsum("kij,ji->k", states, matrix).real
                if np.ptp(values) > _RESPONSE * np.abs(matrix).max():
                    found.add(name)
    pairs = zip(conserved.names, conserved.current_names, conserved.currents, strict=True)
    for name, current, by_site in pairs:
        flows = any(part.matrix.any() for parts in by_site for part in parts)
        if evolves and name in found and flows:
            found.add(current)
    return found


def _patch_states(
    conserved: Conserved, mean: Array, profile: Array, start: int, width: int, evolves: bool
) -> Array:
    """Density matrices: of equilibrium, of the profile, and of that a little later."""
    sizes, energy = conserved.sizes[:, None], conserved.energy

    def spectrum(fields: Array) -> tuple[Array, Array]:
        return np.linalg.eigh(
            sum(_inside(conserved.weighted(fields), start, width, energy.dimension))
        )

    def gibbs(fields: Array) -> Array:
        levels, states = spectrum(fields)
        weights = np.exp(levels[0] - levels)
        return states * (weights / weights.sum()) @ states.conj().T

    warm = mean / max(1, np.abs(mean * sizes).max()) + 0 * profile
    strong = _STRENGTH * profile / np.abs(profile * sizes)[:, start : start + width].max()
    levels, states = spectrum(np.ones(energy.sites))
    step = states * np.exp(-1j * levels * evolves * _TIME / energy.size) @ states.conj().T
    first = gibbs(warm + strong)
    return np.array([gibbs(warm), first, step @ first @ step.conj().T])


def _inside(
    operators: Sequence[LocalOperator], start: int, width: int, dimension: int
) -> list[Array]:
    stop = start + width
    return [
        op.padded(start, stop, dimension) for op in operators if start <= op.start <= stop - op.span
    ]
