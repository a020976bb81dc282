"""The parts of a Hamiltonian that can be large without making its dynamics hard."""

import math
from collections.abc import Collection
from contextlib import suppress
from dataclasses import replace
from functools import lru_cache

import numpy as np

from ..arrays import Array
from ..errors import InputError
from .conserved import Charge
from .energy import EnergyOperators, spread
from .local import LocalOperator
from .pairs import spreads_of
from .protocols.dynamics import Dynamics

_ROUNDING = 1e-12


@lru_cache(maxsize=4)
def conserved_fields(energy: EnergyOperators) -> tuple[str, ...]:
    """The words on one site whose sum over the chain commutes with every h(n)."""
    found = []
    for term in (each for each in energy.terms if each.span == 1 and each.couplings.mean()):
        with suppress(InputError):
            Charge(term.word, {term.word: 1}, energy)
            found.append(term.word)
    return tuple(found)


def commutes_with(dynamics: Dynamics, field: Array) -> bool:
    """Whether this matrix on every site commutes with any drive, baths and counting field too.

    A jump may change the field's total by one definite amount, since its phase does not count.
    """
    least = _ROUNDING * np.abs(field).max()

    def shift(matrix: Array) -> float:
        """The ω in [field, matrix] = ω matrix, or NaN if there is none."""
        total = field
        while len(total) < len(matrix):
            total = np.kron(total, np.eye(len(field))) + np.kron(np.eye(len(total)), field)
        change = total @ matrix - matrix @ total
        omega = np.vdot(matrix, change).real / (np.vdot(matrix, matrix).real or 1)
        left_over = np.abs(change - omega * matrix).max()
        return omega if left_over <= least * np.abs(matrix).max() else math.nan

    channels = dynamics.drive.channels if dynamics.drive else ()
    kept = [*dynamics.counting_field, *(part.matrix for each in channels for part in each.parts)]
    is_kept = all(abs(shift(matrix)) <= least for matrix in kept)
    return is_kept and all(math.isfinite(shift(jump.matrix)) for jump in dynamics.jumps)


def uniform_field(energy: EnergyOperators, words: Collection[str]) -> list[LocalOperator]:
    """On each site: these terms, with their mean couplings."""
    matrix = sum(term.couplings.mean() * term.matrix for term in energy.terms if term.word in words)
    return [LocalOperator(n, 1, np.asarray(matrix)) for n in range(energy.sites)]


@lru_cache(maxsize=4)
def without_field(energy: EnergyOperators, words: tuple[str, ...]) -> EnergyOperators:
    """Less its `uniform_field`, unless nothing would be left."""
    terms = [
        replace(term, couplings=term.couplings - term.couplings.mean() * (term.word in words))
        for term in energy.terms
    ]
    geometry = energy.sites, energy.site, energy.cyclic, energy.span
    with suppress(InputError):
        rest = EnergyOperators(terms, *geometry, energy.pairs) if words else energy
        return rest if rest.size > _ROUNDING * energy.size else energy
    return energy


def off_diagonal_size(energy: EnergyOperators) -> float:
    """The largest size of what h(n) has beside its diagonal. All the rest commutes."""

    def beside(matrix: Array) -> Array:
        return matrix - np.diag(matrix.diagonal())

    squares = np.array([spread(beside(h.matrix)) ** 2 for h in energy.near])
    if pairs := energy.pairs:
        sizes = spreads_of([beside(t.matrix) for t in pairs], [t.couplings for t in pairs])
        squares += np.sum(sizes**2, axis=1)
    return float(np.sqrt(squares.max()))
