"""Sampled MPS results on 64 sites and more, against free fermions and against `Ensemble`.

python -m validation.sampling
"""

import numpy as np

import mpsltpq as lt
from mpsltpq.analysis.inputs import within_tolerance

from .free_fermions import hopping_chain, transverse_ising
from .report import ISING, check, main, note, paper_beta


def sigmas(run, exact, name) -> np.ndarray:
    """Gaps in units of the error bar, while truncation_error is within the tolerance."""
    keep = within_tolerance(run)[:, None] & (run[f"{name}_error"].values > 0)
    return (run[name].values - np.asarray(exact))[keep] / run[f"{name}_error"].values[keep]


def _within_error_bars(label, run, energy, current):
    z = np.r_[sigmas(run, energy, "energy"), sigmas(run, current, "current")]
    rms, last = np.sqrt(np.mean(z**2)), run["time"][within_tolerance(run)].values[-1]
    check(
        0.75 < rms < 1.3 and np.abs(z).max() < 6,
        f"{label}: sound to t = {last:g}, error bar {run['energy_error'].mean():.1e}, gaps of "
        f"{rms:.2f} sigma rms and {np.abs(z).max():.1f} at most, "
        f"{np.mean(np.abs(z) < 1):.0%} in one",
    )


def free_fermions():
    """Ising chains of 64, 16 paired samples, default settings."""
    beta, times = paper_beta(64), np.arange(0, 13, 3)
    for cyclic in (False, True):
        run = lt.relax(lt.Chain(64, ISING, cyclic=cyclic), beta, times, samples=16, seed=1)
        exact = transverse_ising(0.25, 0.25, beta, times, cyclic)
        _within_error_bars("ring" if cyclic else "open", run, exact.energy, exact.current)
        gap = float((run["log_z"] - exact.log_z) / run["log_z_error"])
        check(abs(gap) < 4, f"log Z is {gap:.1f} sigma off")


def coverage():
    """The share of values within one error bar: Ising ring of 64, 20 seeds of 24 samples."""
    chain, beta, times = lt.Chain(64, ISING, cyclic=True), paper_beta(64), np.array([0, 1.5])
    exact = transverse_ising(0.25, 0.25, beta, times, cyclic=True)
    method = lt.MPS(max_bond=16, initial_bond=4)
    for paired in (False, True):
        runs = [
            lt.relax(chain, beta, times, method=method, samples=24, seed=seed, paired=paired)
            for seed in range(20)
        ]
        for name in ("energy", "current"):
            z = np.concatenate([sigmas(run, getattr(exact, name), name) for run in runs])
            share = np.mean(np.abs(z) < 1)
            check(0.63 < share < 0.72, f"{name}, paired={paired}: {share:.1%} of {len(z)} values")


def pairing():
    """The variance with and without pairing, for the paper's sine on its ring of 64."""
    job = lt.models.dm_ising(64, cyclic=True), paper_beta(64), [0, 2, 4]
    options = {"method": lt.MPS(max_bond=32, initial_bond=4, companion=False), "seed": 1}
    plain, paired = (
        (lt.relax(*job, samples=48, paired=paired, **options)["energy_error"] ** 2).mean("time")
        for paired in (False, True)
    )
    gain, worst = float(plain.sum() / paired.sum()), float((plain / paired).min())
    check(gain >= 100 and worst >= 1, f"{gain:.3g} times less variance, and {worst:.3g} at worst")


def against_ensemble():
    """The paper's ring of 128, by two methods that share no truncation and no sampling."""
    chain, beta, times = lt.models.dm_ising(128, cyclic=True), paper_beta(128), np.arange(0, 9, 2)
    exact = lt.relax(chain, beta, times, method=lt.Ensemble())
    run = lt.relax(chain, beta, times, samples=16, seed=1)
    check(bool(within_tolerance(exact).all()), "Ensemble is within the tolerance throughout")
    _within_error_bars("MPS", run, exact["energy"], exact["current"])


def fermion_steps():
    """Hopping fermions on 100 sites, with a step in both β and μ."""
    beta, mu, times = np.repeat([0.4, 0.8], 50), np.repeat([0.5, -0.2], 50), [0, 1, 2]
    chain, options = lt.models.t_v(100, v=0), {"potentials": {"particles": mu}, "seed": 1}
    run = lt.relax(
        chain, beta, times, method=lt.MPS(max_bond=48, initial_bond=4), samples=12, **options
    )
    for name, exact in hopping_chain(beta, mu, times, cyclic=False).items():
        rms = np.sqrt(np.mean(sigmas(run, exact, name) ** 2))
        check(0.75 < rms < 1.4, f"MPS, {name}: {rms:.2f} sigma rms")
    times = np.arange(0, 11, 2)
    run = lt.relax(chain, beta, times, method=lt.Ensemble(max_bond=48), **options)
    note(
        f"Ensemble is within the tolerance to t = {run['time'][within_tolerance(run)].values[-1]:g}"
    )
    for name, exact in hopping_chain(beta, mu, times, cyclic=False).items():
        gap = np.abs(run[name].values - exact)[within_tolerance(run)].max()
        check(gap < run.attrs["allowed_error"], f"Ensemble, {name}: {gap:.1e} at most until then")


if __name__ == "__main__":
    main(free_fermions, coverage, pairing, against_ensemble, fermion_steps)
