"""What jump operators do to states and to densities."""

from collections.abc import Sequence

import numpy as np

from ...arrays import Array
from ..energy import EnergyOperators
from ..local import LocalOperator, is_hermitian, is_odd, traceless
from ..sites import Site


def with_string(jump: LocalOperator, start: int, site: Site) -> LocalOperator:
    """From `start` on, with the Jordan–Wigner string that an odd jump has on the added sites."""
    added = jump.start - start
    string = site.parity(added) if is_odd(jump, site) else np.ones(site.dimension**added)
    return LocalOperator(start, jump.span + added, np.kron(np.diag(string), jump.matrix))


def decay_operators(jumps: Sequence[LocalOperator]) -> list[LocalOperator]:
    """L†L for each jump."""
    return [LocalOperator(j.start, j.span, j.matrix.conj().T @ j.matrix) for j in jumps]


def fastest_rate(jumps: Sequence[LocalOperator], sites: int) -> float:
    """A bound on the jumps per unit time that touch any one site."""
    sums: dict[tuple[int, int], Array] = {}
    for each in decay_operators(jumps):
        sums[each.start, each.stop] = sums.get((each.start, each.stop), 0) + each.matrix
    rates = np.zeros(sites)
    for (start, stop), matrix in sums.items():
        rates[np.arange(start, stop) % sites] += np.linalg.norm(matrix, 2)
    return float(rates.max())


def inflows(
    jumps: Sequence[LocalOperator], densities: Sequence[LocalOperator], energy: EnergyOperators
) -> list[list[LocalOperator]]:
    """The parts of Σ L† c(n) L − ½{L†L, c(n)}: what the jumps put into each site per unit time."""
    found: list[list[LocalOperator]] = [[] for _ in densities]
    for jump in jumps:
        for n in range(jump.start - energy.span + 1, jump.stop):
            density = densities[n % energy.sites]
            moved = jump.moved(density.start - n)
            if (energy.cyclic or n >= 0) and density.stop > moved.start:
                found[density.start].append(_inflow(moved, density, energy.site))
    return found


def _inflow(jump: LocalOperator, density: LocalOperator, site: Site) -> LocalOperator:
    start, stop = min(jump.start, density.start), max(jump.stop, density.stop)
    own = with_string(jump, start, site).padded(start, stop, site.dimension)
    held, back = density.padded(start, stop, site.dimension), own.conj().T
    decay = back @ own
    return LocalOperator(start, stop - start, back @ held @ own - (decay @ held + held @ decay) / 2)


def as_random_unitary(jump: LocalOperator, site: Site) -> tuple[float, LocalOperator] | None:
    """The rate and the on-site unitary of a jump that only dephases, or None for any other."""
    if jump.span > 1 or is_odd(jump, site):
        return None
    matrix = jump.matrix
    if is_hermitian(matrix):  # a constant in such a jump does nothing
        matrix = matrix - np.linalg.eigvalsh(matrix)[[0, -1]].mean() * np.eye(len(matrix))
    decay = matrix.conj().T @ matrix
    rate = float(decay[0, 0].real)
    if np.abs(traceless(decay)).max() > 1e-12 * rate:
        return None
    return rate, LocalOperator(jump.start, 1, matrix / np.sqrt(rate or 1))
