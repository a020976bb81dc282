"""`Ensemble` at hydrodynamic times.

python -m validation.ensemble
"""

import numpy as np

import mpsltpq as lt
from mpsltpq.analysis.inputs import within_tolerance

from .free_fermions import transverse_ising
from .report import ISING, check, main, note, paper_beta, sine_amplitude


def _check_trust(run, errors, bond):
    trusted, allowed = within_tolerance(run), run.attrs["allowed_error"]
    times, accurate = run["time"].values, np.logical_and.accumulate(errors <= allowed)
    check(
        errors[trusted].max() <= allowed,
        f"bond {bond}: largest site error {errors.max():.1e}, estimated "
        f"{run['truncation_error'].max():.1e}; in tolerance to t = {times[trusted][-1]:g} of "
        f"{times[accurate][-1]:g}, with at worst "
        f"{errors[trusted].max() / allowed:.2f} of the tolerance",
    )


def ring_of_20():
    """The paper's ring against 4 paired dense vectors, to t = 100."""
    chain, beta, times = lt.models.dm_ising(20, cyclic=True), paper_beta(20), np.arange(0, 101, 10)
    dense = lt.relax(chain, beta, times, method=lt.Dense(), samples=4, seed=1, paired=True)
    exact = sine_amplitude(dense["energy"])
    note(f"dense error bar {dense['energy_error'].mean():.1e}, amplitudes {exact.round(5)}")
    for bond in (16, 32, 64):
        run = lt.relax(chain, beta, times, method=lt.Ensemble(max_bond=bond))
        _check_trust(run, np.abs(run["energy"] - dense["energy"]).max("site").values, bond)
    gap = np.abs(sine_amplitude(run["energy"]) - exact).max() / exact[0]
    check(gap < 0.02, f"bond 64: the sine mode is within {gap:.2%} of its first amplitude")


def short_loops():
    """How far an infinite chain with period N is from the ring, over the first amplitude."""
    times, paper = np.array([0, 5, 10, 20, 40]), lt.models.dm_ising(2).terms
    for name, terms, sites, samples in (
        ("paper", paper, 10, 512),
        ("paper", paper, 12, 256),
        ("paper", paper, 16, 24),
        ("Ising", ISING, 10, 512),
    ):
        chain, beta = lt.Chain(sites, terms, cyclic=True), paper_beta(sites)
        options = {"samples": samples, "seed": 1, "paired": True}
        exact = sine_amplitude(lt.relax(chain, beta, times, method=lt.Dense(), **options)["energy"])
        run = lt.relax(chain, beta, times, method=lt.Ensemble(companion=False))
        gaps = np.abs(sine_amplitude(run["energy"]) - exact) / exact[0]
        listed = ", ".join(f"{gap:.1%} at {time}" for gap, time in zip(gaps, times, strict=True))
        note(f"{name}, N = {sites}: {listed}")


def free_fermions():
    """The Ising ring of 64, to t = 100."""
    chain, beta, times = lt.Chain(64, ISING, cyclic=True), paper_beta(64), np.arange(0, 101, 5)
    exact = transverse_ising(0.25, 0.25, beta, times, cyclic=True).energy
    for bond in (16, 24, 32, 64):
        run = lt.relax(chain, beta, times, method=lt.Ensemble(max_bond=bond))
        errors = np.abs(run["energy"].values - exact).max(axis=1)
        _check_trust(run, errors, bond)
    gap = errors.max() / sine_amplitude(exact[0])
    check(gap < 0.03, f"bond 64: every site is within {gap:.2%} of the first amplitude")


def stability():
    """Long and cold runs of the paper's chain at bond 64."""
    for sites, cyclic, mean, stop in (
        (32, True, 5, 500),
        (256, True, 1.5, 200),
        (256, False, 1.5, 200),
    ):
        chain = lt.models.dm_ising(sites, cyclic=cyclic)
        beta = lt.profiles.sine(sites, mean=mean, amplitude=0.2)
        run = lt.relax(chain, beta, np.linspace(0, stop, 11), method=lt.Ensemble(companion=False))
        energy = run["energy"].values
        drift = np.abs(energy.mean(axis=1) - energy[0].mean()).max()
        # The ends of an open chain have their own equilibrium values.
        bulk = energy if cyclic else energy[:, 12:-12]
        zigzag = np.abs(np.diff(bulk, n=4, axis=1)).max() / 16
        check(
            drift < 1e-4 and zigzag < 1e-4,
            f"{'ring' if cyclic else 'open'} {sites}, mean beta {mean}, to t = {stop}: energy per "
            f"site moves by {drift:.1e}, and the largest zigzag is {zigzag:.1e}",
        )


if __name__ == "__main__":
    main(ring_of_20, short_loops, free_fermions, stability)
