"""Infinite chains of free fermions, as sums over momenta. Nothing here uses the package."""

import numpy as np
from scipy.special import entr, expit

MOMENTA = 2 * np.pi * (np.arange(4000) + 0.5) / 4000


def _band(temperatures, energies):
    beta = 1 / np.asarray(temperatures)[:, None]
    filled = expit(-beta * energies)
    return (
        beta,
        filled,
        {
            "free_energy": -np.mean(np.logaddexp(0, -beta * energies) / beta, axis=1),
            "heat_capacity": np.mean((beta * energies) ** 2 * filled * (1 - filled), axis=1),
            "entropy": np.mean(entr(filled) + entr(1 - filled), axis=1),
        },
    )


def hopping_chain(temperatures, potential, flavours=1):
    """With a hopping of 1. The Green function decays by the pole of the Fermi function."""
    energies = -2 * np.cos(MOMENTA)
    beta, filled, found = _band(temperatures, energies - potential)
    found |= {"energy": np.mean(energies * filled, axis=1), "particles": filled.mean(axis=1)}
    found = {name: flavours * values for name, values in found.items()}
    if flavours == 2:
        found["susceptibility"] = np.mean(beta * filled * (1 - filled), axis=1) / 2
    pole = np.arccos(-(potential + 1j * np.pi / beta[:, 0]) / 2)
    return found | {"correlation_length": 1 / np.abs(pole.imag)}


def transverse_ising(temperatures, field):
    """H = −Σ Z Z − h Σ X, whose magnetisation is ⟨X⟩."""
    half = np.sqrt(1 + field**2 - 2 * field * np.cos(MOMENTA))
    beta, _, found = _band(temperatures, 2 * half)
    slope, order = (field - np.cos(MOMENTA)) / half, np.tanh(beta * half)
    response = (1 - slope**2) * order / half + beta * slope**2 * (1 - order**2)
    return found | {
        "free_energy": found["free_energy"] - half.mean(),
        "energy": -np.mean(half * order, axis=1),
        "magnetization": np.mean(slope * order, axis=1),
        "susceptibility": response.mean(axis=1),
    }
