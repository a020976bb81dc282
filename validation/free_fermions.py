"""Exact local Gibbs dynamics at any length: the transverse-field Ising and the hopping chain.

With Majorana operators a, X(n) = i a(2n) a(2n+1) and Z(n) Z(n+1) = i a(2n+1) a(2n+2). Every h(n),
and so K and the currents, is then ¼ a·M·a for a Hermitian matrix M of size 2N, and commutators of
operators are commutators of their matrices. This shares no code with the package.

A ring is taken in its antiperiodic sector alone. What that leaves out falls as exp(−N/ξ), with ξ
the thermal correlation length, and is below rounding on the rings that we compare.
"""

from typing import NamedTuple

import numpy as np
import scipy.linalg
import scipy.sparse


class Exact(NamedTuple):
    energy: np.ndarray  # (time, site)
    current: np.ndarray  # (time, site)
    log_z: float


def transverse_ising(
    coupling: float, field: float, beta: np.ndarray, times: np.ndarray, cyclic: bool
) -> Exact:
    """The answer for the terms {"Z Z": coupling, "X": field}."""
    sites = len(beta)
    densities = [_density(n, sites, coupling, field, cyclic) for n in range(sites)]
    currents = [1j * (densities[n - 1] @ h - h @ densities[n - 1]) for n, h in enumerate(densities)]
    k, k_modes = np.linalg.eigh(sum(b * h for b, h in zip(beta, densities, strict=True)).toarray())
    covariance = k_modes * np.tanh(k / 2) @ k_modes.conj().T
    frequencies, modes = np.linalg.eigh(sum(densities).toarray())
    values = []
    for time in times:
        propagator = modes * np.exp(-1j * frequencies * time) @ modes.conj().T
        later = propagator @ covariance @ propagator.conj().T
        values.append([-m.multiply(later.T).sum().real / 4 for m in densities + currents])
    energy, current = np.split(np.array(values), 2, axis=1)
    return Exact(energy, current, float(np.logaddexp(k / 2, -k / 2).sum() / 2))


def _density(n: int, sites: int, coupling: float, field: float, cyclic: bool):
    upper = scipy.sparse.lil_array((2 * sites, 2 * sites), dtype=complex)
    upper[2 * n, 2 * n + 1] = 2j * field
    if n < sites - 1:
        upper[2 * n + 1, 2 * n + 2] = 2j * coupling
    elif cyclic:
        upper[2 * n + 1, 0] = -2j * coupling
    return (upper + upper.conj().T).tocsr()


def hopping_chain(beta: np.ndarray, mu: np.ndarray, times: np.ndarray, cyclic: bool) -> dict:
    """Energy, particles and their currents over (time, site), for h(n) = −c†(n) c(n+1) + h.c."""
    sites = len(beta)
    unit = np.eye(sites)
    numbers = [np.outer(row, row) for row in unit]
    hops = [
        -np.outer(unit[n], unit[(n + 1) % sites]) * (cyclic or n < sites - 1) for n in range(sites)
    ]
    energies = [hop + hop.T for hop in hops]
    operators = {"energy": energies, "particles": numbers}
    for name, densities in (("current", energies), ("particles_current", numbers)):
        operators[name] = [
            1j * (energies[n - 1] @ q - q @ energies[n - 1]) for n, q in enumerate(densities)
        ]
    k, modes = np.linalg.eigh(np.tensordot(beta, energies, 1) - np.diag(beta * mu))
    occupation = modes / (np.exp(k) + 1) @ modes.T
    propagators = [scipy.linalg.expm(-1j * time * sum(energies)) for time in times]
    later = np.array([u @ occupation @ u.conj().T for u in propagators])
    return {
        name: np.einsum("nij,tji->tn", matrices, later).real for name, matrices in operators.items()
    }
