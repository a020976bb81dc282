"""Exact connected correlations ⟨A(n,t) B⟩, by full diagonalisation and by Wick's theorem.

This shares no code with the package.
"""

import numpy as np
import scipy.linalg
from scipy.stats import norm


def by_diagonalisation(exact, beta, times, probes, source, potential=0) -> np.ndarray:
    """Over (time, site), for an `ExactChain`. `potential` is the matrix Σ βμ(n) q(n)."""
    rho = scipy.linalg.expm(potential - exact.weighted(beta))
    rho /= np.trace(rho)
    connected = source @ rho - (source @ rho).trace() * rho
    later = (u @ connected @ u.conj().T for u in map(exact.propagator, times))
    return np.array([[probe.multiply(each.T).sum() for probe in probes] for each in later])


def spectral_lines(exact, beta: float, probes, source):
    """Frequencies, and weights over (site, line), whose Σ weight exp(−iωt) is the correlation."""
    energies, states = exact.spectrum
    filling = np.exp(-beta * (energies - energies[0]))
    filling /= filling.sum()
    perturbation = states.conj().T @ source @ states
    perturbation = (
        perturbation - np.diagonal(perturbation) @ filling * np.eye(len(perturbation))
    ) * filling
    weights = [((states.conj().T @ probe @ states).T * perturbation).ravel() for probe in probes]
    return np.subtract.outer(energies, energies).ravel(), np.array(weights)


def conductivity_by_diagonalisation(exact, beta: float, frequencies, deviation: float):
    """κ(ω) from lines that are broadened by a Gaussian, and its area without that."""
    current = sum(exact.currents)
    gaps, [weights] = spectral_lines(exact, beta, [current], current)
    weights = np.pi * beta**2 * weights.real / exact.sites

    def thermal(omega):
        halves = np.abs(beta * omega / 2) + 1e-12
        return np.tanh(halves) / halves

    peaks = sum(norm.pdf(np.subtract.outer(frequencies, s * gaps), 0, deviation) for s in (1, -1))
    return thermal(frequencies) * (peaks @ weights) / 2, thermal(gaps) @ weights


def by_wick(hopping: float, beta: np.ndarray, times, origin: int, mu: float = 0) -> dict:
    """For the open chain h(n) = hopping (c†(n) c(n+1) + h.c.), which is the XX chain at ½.

    "green" is ⟨c(n,t) c†(origin)⟩, and "density" the connected ⟨n(n,t) n(origin)⟩.
    """

    def hops(weights):
        return hopping * (np.diag(weights[:-1], 1) + np.diag(weights[:-1], -1))

    k, modes = np.linalg.eigh(hops(beta) - np.diag(beta * mu))
    filled = (modes / (np.exp(k) + 1) @ modes.T)[:, origin]
    empty = np.eye(len(beta))[origin] - filled
    propagators = np.array([scipy.linalg.expm(-1j * t * hops(np.ones(len(beta)))) for t in times])
    return {
        "green": propagators @ empty,
        "density": (propagators @ empty) * (propagators @ filled).conj(),
    }
