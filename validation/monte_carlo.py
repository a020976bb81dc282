"""The energy of a bipartite spin-1/2 Heisenberg magnet, by stochastic series expansion.

The method is Sandvik's. Each operator is ¼ − S·S on one bond, and loops flip them whole.
"""

import numba
import numpy as np

_BINS = 20


def energy(bonds, beta, sweeps, seed):
    """Per site and with its standard error, for a coupling of 1 on each of these pairs."""
    bonds = np.asarray(bonds)
    orders = _orders(bonds, beta, sweeps + sweeps // 10, np.random.default_rng(seed))[
        -sweeps:
    ].reshape(_BINS, -1)
    means = (len(bonds) / 4 - orders.mean(axis=1) / beta) / (bonds.max() + 1)
    return means.mean(), means.std(ddof=1) / np.sqrt(_BINS)


@numba.njit
def _orders(bonds, beta, sweeps, rng):
    """The number of operators after each sweep. A place holds −1, or 2 × bond + (1 if it flips)."""
    sites, length = bonds.max() + 1, int(1.3 * beta * len(bonds)) + 60
    spins, string = rng.integers(0, 2, sites), np.full(length, -1)
    count, orders, weight = 0, np.zeros(sweeps), beta * len(bonds) / 2
    for sweep in range(sweeps):
        for place in range(length):
            if string[place] < 0:
                bond = int(rng.random() * len(bonds))
                is_opposite = spins[bonds[bond, 0]] != spins[bonds[bond, 1]]
                if is_opposite and rng.random() * (length - count) < weight:
                    string[place], count = 2 * bond, count + 1
            elif string[place] % 2:
                spins[bonds[string[place] // 2, 0]] ^= 1
                spins[bonds[string[place] // 2, 1]] ^= 1
            elif rng.random() * weight < length - count + 1:
                string[place], count = -1, count - 1
        _flip_loops(bonds, spins, string, rng)
        orders[sweep] = count
    return orders


@numba.njit
def _flip_loops(bonds, spins, string, rng):
    """Legs 0 and 1 of an operator come before it in imaginary time, and legs 2 and 3 after."""
    links, first, last = (
        np.full(4 * len(string), -1),
        np.full(len(spins), -1),
        np.full(len(spins), -1),
    )
    for place in np.flatnonzero(string >= 0):
        for side in range(2):
            site, leg = bonds[string[place] // 2, side], 4 * place + side
            if last[site] < 0:
                first[site] = leg
            else:
                links[leg], links[last[site]] = last[site], leg
            last[site] = leg + 2
    for site in np.flatnonzero(first >= 0):
        links[first[site]], links[last[site]] = last[site], first[site]

    flipped = np.zeros(len(links), np.int64)
    for start in range(0, len(links), 2):
        leg, flips = start, int(links[start] >= 0 and rng.random() < 0.5)
        while links[leg] >= 0:
            string[leg // 4] ^= flips
            flipped[leg] = flipped[leg ^ 1] = flips
            following, links[leg], links[leg ^ 1] = links[leg ^ 1], -1, -1
            leg = following
    for site in range(len(spins)):
        spins[site] ^= flipped[first[site]] if first[site] >= 0 else rng.integers(0, 2)
