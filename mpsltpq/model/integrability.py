"""Whether an infinite chain conserves any sum of local operators but its energy and on-site ones.

Only such a quantity can keep a current from decaying. An integrable chain has one whose terms are
as long as its energy current's. It is sought among all strings of site operators up to that length.
A string is the number whose digits are its operators, of which 0 is the identity.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import lsmr

from ..arrays import Array
from .energy import unwrapped
from .local import LocalOperator
from .long_range import coefficients, unit_basis
from .system import System

# Past so many entries the search would take minutes, and it stays with shorter strings.
_MOST_ENTRIES, _MOST_ITERATIONS = 3e7, 20_000
# A quantity that changes at a rate below this share of the couplings is conserved to rounding.
_CONSERVED, _ROUNDING = 1e-7, 1e-12


class _Sums(NamedTuple):
    """Operators as sums of strings: for each term its operator, its string and its weight."""

    owners: Array
    strings: Array
    weights: Array


def has_further_charges(ring: System) -> bool:
    """For the infinite chain or circuit that repeats this ring."""
    base, period = ring.site.dimension**2, ring.period
    margin = ring.cycle.depth if ring.cycle else ring.energy.span - 1
    lengths = range(3, 2 * max(margin, 1) + 2)
    within_reach = (n for n in lengths if period * base ** (n + 2 * margin) <= _MOST_ENTRIES)
    return any(_conserves_more(ring, length, margin) for length in (2, *within_reach))


def _conserves_more(ring: System, length: int, margin: int) -> bool:
    """In strings of this length, which can grow by `margin` sites on either side."""
    base, period = ring.site.dimension**2, ring.period
    strings = np.arange(base**length)
    strings = strings[strings % base > 0]  # the first site, which is the last digit, is acted on
    sums = _Sums(np.arange(len(strings)), strings * base**margin, np.ones(len(strings)))
    change = _in_a_cycle if ring.cycle else _rate
    parts = [change(ring, sums, first - margin, length + 2 * margin) for first in range(period)]
    matrix = _by_string(parts, len(strings), base, margin)
    is_wide = np.tile(strings >= base, period)
    if not ring.cycle:  # the energy is ruled out by asking for no overlap with its wider terms
        energy = np.concatenate([_wide_energy(ring, n, strings) for n in range(period)])
        matrix = sparse.vstack([matrix, sparse.csr_array(energy[None])], "csr")
    # What least squares cannot take out of a random sum is conserved.
    start = np.random.default_rng(0).normal(size=len(is_wide))
    tight = {"atol": 1e-15, "btol": 1e-15, "conlim": 0, "maxiter": _MOST_ITERATIONS}
    left = start - lsmr(matrix, matrix @ start, **tight)[0]
    size = np.linalg.norm(left[is_wide])
    return bool(size > 1e-4 and np.linalg.norm(matrix @ left) < _CONSERVED * size)


def _rate(ring: System, sums: _Sums, start: int, sites: int) -> _Sums:
    """i[H, ·] over the size of h(n), for strings on so many sites from `start` on."""
    energy, found = ring.energy, []
    for h in (unwrapped(energy.densities, n) for n in range(start, start + sites)):
        if h.stop <= start + sites:
            commutator = partial(_commutator, h.matrix / energy.size)
            found.append(_mapped(sums, h.moved(-start), ring.site.dimension, commutator))
    return _Sums(*map(np.concatenate, zip(*found, strict=True)))


def _in_a_cycle(ring: System, sums: _Sums, start: int, sites: int) -> _Sums:
    """U† · U less the operator itself."""
    assert ring.cycle
    later, turns = sums, range(start // ring.sites, (start + sites) // ring.sites + 1)
    for gate in ring.cycle.gates(-1):
        for own in (gate.moved(turn * ring.sites - start) for turn in turns):
            if own.start >= 0 and own.stop <= sites:
                later = _mapped(later, own, ring.site.dimension, partial(_conjugated, own.matrix))
    both = zip(later, sums._replace(weights=-sums.weights), strict=True)
    return _Sums(*map(np.concatenate, both))


def _commutator(matrix: Array, operators: Array) -> Array:
    return 1j * (matrix @ operators - operators @ matrix)


def _conjugated(matrix: Array, operators: Array) -> Array:
    return matrix @ operators @ matrix.conj().T


def _mapped(
    sums: _Sums, where: LocalOperator, dimension: int, action: Callable[[Array], Array]
) -> _Sums:
    """After a linear action on the sites of an operator."""
    basis, base = unit_basis(dimension), dimension**2
    for _ in range(where.span - 1):  # each later site is a higher digit
        basis = np.einsum("aij,bkl->baikjl", basis, unit_basis(dimension))
        basis = basis.reshape(-1, *[math.prod(basis.shape[2:4])] * 2)
    table = np.tensordot(basis.conj(), action(basis), ((1, 2), (1, 2))).real / basis.shape[1]
    place = base**where.start
    digits = sums.strings // place % len(table)
    found = sparse.csc_array(table * (np.abs(table) > _ROUNDING))[:, digits].tocoo()
    strings = sums.strings[found.col] + (found.row - digits[found.col]) * place
    terms = found.data * sums.weights[found.col], (sums.owners[found.col], strings)
    merged = sparse.coo_array(terms, (sums.owners.max() + 1, strings.max(initial=0) + 1))
    merged.sum_duplicates()
    return _Sums(merged.row, merged.col.astype(np.int64), merged.data)


def _by_string(parts: list[_Sums], count: int, base: int, margin: int) -> sparse.csr_array:
    """Over (string, operator), from a part for each first site. Strings repeat with the period."""
    keys, columns, period = [], [], len(parts)
    for first, part in enumerate(parts):
        strings, sites = part.strings.copy(), np.full(len(part.strings), first - margin)
        while (idle := (strings % base == 0) & (strings > 0)).any():
            strings[idle] //= base
            sites += idle
        keys.append(strings * period + sites % period)
        columns.append(part.owners + first * count)
    rows = np.unique(np.concatenate(keys), return_inverse=True)[1]
    entries = np.concatenate([part.weights for part in parts]), (rows, np.concatenate(columns))
    return sparse.csr_array(entries, (rows.max(initial=0) + 1, period * count))


def _wide_energy(ring: System, first: int, strings: Array) -> Array:
    """The weights in H of the strings that begin on this site and act on more than one."""
    dimension, energy = ring.site.dimension, ring.energy
    weights = np.zeros(max(strings.max() + 1, dimension ** (2 * energy.span)))
    for before in range(energy.span):
        h = unwrapped(energy.densities, first - before)
        own = coefficients(h.matrix, dimension).T.ravel().real[:: dimension ** (2 * before)]
        weights[: len(own)] += own
    return weights[strings] * (strings >= dimension**2) / energy.size
