"""Local weights on long, cold chains, the control variate for steep profiles, and the best start.

python -m validation.weights
"""

import time
import warnings
from functools import partial

import numpy as np

import mpsltpq as lt
from mpsltpq.analysis.inputs import within_tolerance
from mpsltpq.model.chain import system_of
from mpsltpq.running.refinement import suited_initial_bond

from .free_fermions import transverse_ising
from .report import ISING, check, main, note

SEEDS = (1, 2, 3)


def rms(values) -> float:
    return float(np.sqrt(np.mean(np.square(values))))


def sigmas(run, exact, name: str) -> np.ndarray:
    """Gaps in units of the error bar. It is NaN where a current is 0 by definition."""
    error = run[f"{name}_error"].values
    return (run[name].values - np.asarray(exact)) / np.where(error > 1e-12, error, np.nan)


def weighting(run) -> str:
    window, effective_samples = run.attrs["weight_window"], run.attrs["effective_samples"]
    return f"window {window}, {effective_samples:.1f} of {run.sizes['sample']} samples count"


def _cold_ising(sites: int, seed: int):
    beta, times = lt.profiles.step(sites, left=4, right=8), np.array([0, 2, 4, 6])
    method = lt.MPS(max_bond=16, initial_bond=4, companion=False)
    run = lt.relax(
        lt.Chain(sites, ISING), beta, times, method=method, samples=32, seed=seed, paired=False
    )
    return run, transverse_ising(0.25, 0.25, beta, times, cyclic=False)


def long_and_cold():
    """Ising chains with a step in β from 4 to 8, 32 unpaired samples, against free fermions."""
    short = [_cold_ising(40, seed) for seed in range(1, 13)]
    usual = rms([run["energy"].values - exact.energy for run, exact in short])
    note(f"40 sites, {len(short)} seeds: rms error {usual:.2e}, {weighting(short[0][0])}")
    for seed in SEEDS:
        run, exact = _cold_ising(1000, seed)
        error = rms(run["energy"].values - exact.energy)
        label = f"1,000 sites, seed {seed}"
        check(error < 1.3 * usual, f"{label}: {error / usual:.2f} times that, {weighting(run)}")
        last = np.flatnonzero(run["trusted"].values & within_tolerance(run))[-1]
        for name in ("energy", "current"):
            gaps = np.sqrt(np.nanmean(sigmas(run, getattr(exact, name), name) ** 2, axis=1))
            check(
                all(0.8 < gap < 1.3 for gap in gaps[[0, last]]),
                f"{name}: {gaps[0]:.2f} sigma rms at t = 0, and {gaps[last]:.2f} at "
                f"t = {run['time'].values[last]:g}",
            )
        gap = float(sigmas(run, exact.log_z, "log_z"))
        check(abs(gap) < 3, f"log Z is {gap:.1f} error bars of {run['log_z_error']:.2f} off")


def no_bias():
    """1,000 unpaired samples of the paper's chain of 48, from β = 4 and 6, against `Ensemble`."""
    chain, beta, times = lt.models.dm_ising(48), lt.profiles.step(48, left=4, right=6), [0, 4, 8]
    exact = lt.relax(chain, beta, times, method=lt.Ensemble(max_bond=96, dt=0.5))
    method = lt.MPS(max_bond=24, initial_bond=2, companion=False)
    run = lt.relax(chain, beta, times, method=method, samples=1000, seed=1, paired=False)
    note(f"{weighting(run)}; truncation_error {run['truncation_error'].values[-1]:.1e}")
    for name in ("energy", "current"):
        error = run[f"{name}_error"].mean().item()
        check(
            exact[f"{name}_uncertainty"].max() < error / 3,
            f"{name}: Ensemble is good to {exact[f'{name}_uncertainty'].max():.1e}, beside an "
            f"error bar of {error:.1e}",
        )
        gaps = np.sqrt(np.nanmean(sigmas(run, exact[name], name) ** 2, axis=1))
        check(np.all((gaps > 0.7) & (gaps < 1.3)), f"sigma rms at each time: {gaps.round(2)}")
    # One cell for all sites is what a small bias would show in.
    replicas = lt.coarse_grain(run, width=1e-3)["energy_replicas"].mean("site").values
    error = np.sqrt(999 * replicas.var(axis=0))
    gaps = (run["energy"] - exact["energy"]).mean("site").values / error
    plain = (run["sample_energy"].mean("sample") - exact["energy"]).mean("site").values / error
    check(
        np.all(np.abs(gaps) < 3),
        f"the mean energy is {gaps.round(1)} error bars off, and without weights {plain.round(1)}",
    )


def heisenberg():
    """The equation of state of the Heisenberg ring of 256, from 24 samples."""
    chain, betas = lt.models.xxz(256, delta=1, cyclic=True), [0.5, 1, 2, 4]
    # No correlation reaches round a ring of 64, so that has the same values per site.
    shorter = lt.equation_of_state(
        lt.models.xxz(64, delta=1, cyclic=True), betas, method=lt.Ensemble()
    )
    exact = shorter.assign(log_z=4 * shorter["log_z"])
    method = lt.MPS(max_bond=32, initial_bond=4)
    for seed in SEEDS:
        table = lt.equation_of_state(chain, betas, method=method, samples=24, seed=seed)
        check(table.attrs["effective_samples"] > 12, f"seed {seed}: {weighting(table)}")
        for name in ("energy", "heat_capacity", "entropy", "log_z"):
            gaps = ((table[name] - exact[name]) / table[f"{name}_uncertainty"]).values
            check(
                np.abs(gaps).max() < 3,
                f"{name}: {gaps.round(1)} uncertainties off; at β = 4 it is "
                f"{table[name].values[-1]:.5g} +- {table[f'{name}_uncertainty'].values[-1]:.2g}",
            )
        gap = rms(sigmas(table, exact["energy"].values[:, None], "site_energy"))
        check(0.8 < gap < 1.3, f"site_energy: {gap:.2f} sigma rms")


def steep():
    """The paper's ring of 64 with a step in β from 0.2 to 3, paired and not, on one core."""
    chain, beta = lt.models.dm_ising(64, cyclic=True), lt.profiles.step(64, left=0.2, right=3)
    options = {"method": lt.MPS(max_bond=32, initial_bond=4), "samples": 48, "workers": 1}
    for times in ([0, 2, 4], np.arange(0, 4.1, 0.5)):
        exact = lt.relax(chain, beta, times, method=lt.Ensemble(dt=0.5))
        runs, seconds = [], []
        for paired in (False, True):
            began = time.process_time()
            runs.append(lt.relax(chain, beta, times, seed=1, paired=paired, **options))
            seconds.append(time.process_time() - began)
        cost = seconds[1] / seconds[0]
        note(f"{len(times)} times: pairing takes {cost:.2f} times as long, {weighting(runs[1])}")
        for name in ("energy", "current"):
            plain, paired = ((run[f"{name}_error"] ** 2).mean("time").values for run in runs)
            gain, worst = plain.sum() / paired.sum() / cost, np.min(plain / paired) / cost
            gap = rms((runs[1][name] - exact[name]) / runs[1][f"{name}_uncertainty"])
            finding = f"{name}: {gain:.3g} times less variance at equal time, {worst:.2g} at worst"
            # At the step itself, the control variate of a current only about pays for its time.
            check(gain >= 10 and worst >= 1, finding) if name == "energy" else note(finding)
            check(worst * cost >= 1, f"for each sample the worst site gains {worst * cost:.2g}")
            check(gap < 1.3, f"it is {gap:.2f} uncertainties off, rms")


def starts():
    """The error of the current against `initial_bond`, from 12 unpaired samples at bond 32."""
    models = {"paper": lt.models.dm_ising, "xxz": partial(lt.models.xxz, delta=0.5)}
    for name, sites, beta, last in (
        ("paper", 32, 0.5, 2),
        ("paper", 128, 0.5, 2),
        ("paper", 32, 0.5, 5),
        ("paper", 32, 5, 5),
        ("xxz", 32, 1, 1),
        ("xxz", 32, 5, 4),
    ):
        job = models[name](sites), lt.profiles.step(sites, left=beta, right=1.2 * beta), [last]
        exact, errors, trusted = lt.relax(*job, method=lt.Ensemble(max_bond=32)), {}, []
        advised = suited_initial_bond(system_of(job[0]).conserved, 32, job[1], last)
        for start in sorted({2, 4, 8, 16, advised}):
            method = lt.MPS(max_bond=32, initial_bond=start, companion=False)
            run = lt.relax(*job, method=method, samples=12, seed=1, paired=False)
            errors[start] = rms(run["current"] - exact["current"])
            trusted += [start] * bool(within_tolerance(run).all())
        listed = ", ".join(f"{s}: {e:.1e}{'*' * (s not in trusted)}" for s, e in errors.items())
        check(
            advised in trusted and errors[advised] < 1.5 * min(map(errors.get, trusted)),
            f"{name}, {sites} sites, β = {beta}, t = {last}: {advised} is advised. {listed}",
        )
    note("* is past the tolerance")


def cost():
    """The time and the storage of a sample of the paper's chain, with each kind of weights."""
    method, seconds = lt.MPS(max_bond=32, companion=False), {"global": [], "local": []}
    options = {"method": method, "samples": 4, "seed": 1, "paired": False, "workers": 1}
    for weights in [*seconds] * 5:
        began = time.process_time()
        lt.relax(lt.models.dm_ising(128), 1.5, [0, 2, 4], weights=weights, **options)
        seconds[weights].append(time.process_time() - began)
    ratio = min(seconds["local"]) / min(seconds["global"])
    check(ratio < 1.05, f"local weights take {ratio:.3f} times as long")
    short, long = (lt.relax(lt.models.dm_ising(n), 1.5, [0], **options).nbytes for n in (100, 400))
    check(long < 4.01 * short, f"four times the sites take {long / short:.2f} times the bytes")


if __name__ == "__main__":
    warnings.filterwarnings("ignore", "A worker stopped")
    main(long_and_cold, no_bias, heisenberg, steep, starts, cost)
