"""`thermodynamics` against the Bethe ansatz, free fermions and quantum Monte Carlo.

python -m validation.thermodynamics [PART ...]
"""

import time

import numpy as np

import mpsltpq as lt
from tests.free_bands import hopping_chain, transverse_ising

from . import bethe, monte_carlo
from .report import check, main, save_figure

HEISENBERG = lt.models.xxz(8)
# At T = 0.1 in the fields 1 and 2, from the same integral equations on a finer grid.
IN_FIELDS = {
    "energy": [-0.500868, -0.745315],
    "heat_capacity": [0.088300, 0.070708],
    "magnetization": [0.133406, 0.427490],
    "susceptibility": [0.164562, 0.430871],
}


def timed(chain, temperatures, **options):
    start = time.perf_counter()
    table = lt.thermodynamics(chain, temperatures, **options)
    return table, f"in {time.perf_counter() - start:.0f} s, by {table.attrs['method']}"


def compare(table, name, exact, share, blur=0.0):
    """`blur` is the error of the exact values themselves."""
    gaps, sizes = np.abs(table[name].values - exact), np.abs(exact)
    worst = np.max(gaps / np.maximum(sizes, sizes.max() / 20))
    sigmas = np.max(gaps / np.hypot(table[f"{name}_uncertainty"].values, blur))
    check(
        worst <= share and sigmas <= 3, f"{name}: within {worst:.2g}, and {sigmas:.2g} times its ±"
    )


def heisenberg():
    """Down to J/20, at the peaks, and in a field. The integral equations are good to 1e-5."""
    table, how = timed(HEISENBERG, np.geomspace(0.05, 5, 40))
    check(table["trusted"].all(), f"40 temperatures {how}")
    exact = bethe.Values(*np.transpose([bethe.heisenberg(t) for t in table["temperature"].values]))
    for name in ("susceptibility", "heat_capacity", "energy"):
        compare(table, name, getattr(exact, name), 0.005, 1e-5)
    lt.plot.thermodynamics(table)
    save_figure("heisenberg_thermodynamics")

    peaks, how = timed(HEISENBERG, [0.640851, 0.48028], accuracy=1e-5)
    gaps = peaks["susceptibility"][0] / 0.146926 - 1, peaks["heat_capacity"][1] / 0.349712 - 1
    check(np.abs(gaps).max() < 1e-5, f"the peaks are within {np.abs(gaps).max():.2g}, {how}")

    table, how = timed(HEISENBERG, [0.1], fields=[1, 2])
    check(table["trusted"].all(), f"two fields {how}")
    for name, values in IN_FIELDS.items():
        compare(table, name, np.array(values), 0.005, 1e-5)


def haldane():
    """χ goes as exp(−gap/T)/√T. The gap is 0.41048, from the abstract of cond-mat/9911047."""
    temperatures = np.array([0.1, 0.08, 0.0625])
    table, how = timed(lt.models.spin_one_heisenberg(8), temperatures, accuracy=0.02)
    gap = -np.polyfit(1 / temperatures, np.log(table["susceptibility"] * temperatures**0.5), 1)[0]
    check(abs(gap / 0.41048 - 1) < 0.05, f"the gap is {gap:.4f}, {how}")


def ladder(rungs=24):
    """Its mean heat capacity between each two temperatures, against Monte Carlo on 24 rungs."""
    ends = np.array([0.1, 0.15, 0.22, 0.33, 0.5, 0.75, 1.1, 1.6])
    temperatures = np.interp(np.arange(0, len(ends) - 0.9, 0.5), np.arange(len(ends)), ends)
    table, how = timed(lt.models.ladder(8), temperatures, accuracy=0.05)
    own = table["heat_capacity"].values
    means = (own[:-2:2] + 4 * own[1::2] + own[2::2]) / 6

    sites = 2 * rungs
    bonds = [(n, (n + 2) % sites) for n in range(sites)] + [(n, n + 1) for n in range(0, sites, 2)]
    energies, errors = np.transpose([monte_carlo.energy(bonds, 1 / t, 400_000, 1) for t in ends])
    gap = np.abs(means - np.diff(energies) / np.diff(ends)).max() / own.max()
    noise = np.max(np.hypot(errors[1:], errors[:-1]) / np.diff(ends)) / own.max()
    check(gap < 0.02, f"within {gap:.2%} of its peak, with noise of {noise:.2%}, {how}")


def free_fermions():
    """Hopping with one flavour and with two, and the Ising chain in a transverse field."""
    temperatures = np.geomspace(0.1, 4, 7)
    jobs = {
        "one flavour": (lt.models.t_v(8, v=0), temperatures, 1),
        "Hubbard at U = 0": (lt.models.hubbard(8, u=0), temperatures[3:], 2),
    }
    for title, (chain, own, flavours) in jobs.items():
        table, how = timed(chain, own, potentials={"particles": 0.4})
        check(table["trusted"].all(), f"{title}, {how}")
        for name, exact in hopping_chain(own, 0.4, flavours).items():
            compare(table, name, exact, 0.05 if name == "correlation_length" else 0.005)
    table, how = timed(lt.Chain(4, {"Z Z": -1}), temperatures, fields=0.9, field_on="X")
    check(table["trusted"].all(), f"the transverse-field Ising chain, {how}")
    for name, exact in transverse_ising(temperatures, 0.9).items():
        compare(table, name, exact, 0.005)


if __name__ == "__main__":
    main(heisenberg, haldane, ladder, free_fermions)
