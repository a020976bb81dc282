"""Junctions of the XXZ chain, against published answers.

python -m validation.walls
"""

import time
import warnings
from itertools import product

import numpy as np

import mpsltpq as lt

from .free_fermions import hopping_chain
from .report import check, kept, main, note

# The spin that has crossed, over the difference between the two sides, at each time. From the data
# for 400 sites of Ljubotina, Žnidarič and Prosen, as the repository yourball/pde-many-body has it.
CROSSED = {5: 0.7677, 10: 1.2036, 20: 1.8175, 50: 3.0133}
# The energy current at the joint, from our own solution of generalised hydrodynamics.
JOINT_CURRENT = 0.03644


def spin_wall():
    """Δ = 2 on 80 sites at infinite temperature, with a step in βμ of ±0.04."""
    chain, step = lt.models.xxz(80, delta=2), {"spin": lt.profiles.step(80, left=0.04, right=-0.04)}
    times = np.arange(0, 51, 5)
    run = kept(
        "spin_wall", lambda: lt.relax(chain, 0, times, beta_potentials=step, method=lt.Ensemble())
    )
    first = run["spin"].isel(time=0)
    height, right = float(first[0] - first[-1]), run.isel(site=slice(40, None))
    for t, published in CROSSED.items():
        crossed = float((right["spin"].sel(time=t) - first).sum()) / height
        margin = float(right["spin_uncertainty"].sel(time=t).sum()) / height
        finding = f"t = {t}: {crossed:.4f} +- {margin:.2g} has crossed, against {published}"
        check(abs(crossed - published) < 2 * margin + 1e-4, finding)
    _report_trust(run, "spin", 50)


def energy_junction():
    """Δ = 0.5 on 64 sites, with its halves at β = 0.5 and 1.5."""
    chain, beta = lt.models.xxz(64, delta=0.5), lt.profiles.step(64, left=0.5, right=1.5)
    times = np.arange(0, 25, 4)
    run = kept("energy_junction", lambda: lt.relax(chain, beta, times, method=lt.Ensemble()))
    joint = run.sel(time=24, site=32)
    current, margin = float(joint["current"]), float(joint["current_uncertainty"])
    finding = f"t = 24: the current is {current:.5f} +- {margin:.2g}, against {JOINT_CURRENT}"
    check(abs(current - JOINT_CURRENT) < 2 * margin, finding)
    _report_trust(run, "energy", 24)


def cold_junctions():
    """Heisenberg chains of 80 sites with halves at β and 2β, by each method and by the plain call.

    Conformal field theory gives the current πc(T_L² − T_R²)/12, once a first wave has left.
    """
    chain, times = lt.models.xxz(80, delta=1), [0, 14]
    calls = {
        "Ensemble(max_bond=48)": {"method": lt.Ensemble(max_bond=48)},
        "MPS(max_bond=24)": {"method": lt.MPS(max_bond=24), "samples": 8, "seed": 1},
        "the plain call": {"time_limit": 60, "seed": 1},
    }
    for beta, (name, options) in product((4, 12, 30), calls.items()):
        profile, began = lt.profiles.step(80, left=beta, right=2 * beta, width=4), time.monotonic()
        with warnings.catch_warnings(action="ignore", category=lt.AccuracyWarning):
            run = lt.relax(chain, profile, times, **options)
        joint, exact = run.isel(time=-1, site=40), np.pi / 16 / beta**2
        value, margin = (float(joint[n]) / exact for n in ("current", "current_uncertainty"))
        note(
            f"β = {beta} and {2 * beta}, {name}: {value:.3f} +- {margin:.2g} of that, in "
            f"{time.monotonic() - began:.0f} s, by {run.attrs['method']}"
        )


def coldest_junction():
    """16 sites of free fermions with halves at β = 30 and 60, where the true error is known."""
    chain, times = lt.models.t_v(16, t=0.5, v=0), np.array([0, 3, 6, 9])
    beta = np.asarray(lt.profiles.step(16, left=30, right=60, width=2))
    exact = hopping_chain(beta / 2, 0 * beta, times / 2, cyclic=False)["current"] / 4
    for method, options in ((lt.Ensemble(max_bond=48), {}), (lt.MPS(max_bond=16), {"samples": 32})):
        began = time.monotonic()
        with warnings.catch_warnings(action="ignore", category=lt.AccuracyWarning):
            run = lt.relax(chain, beta, times, method=method, seed=1, **options)
        error = np.abs(run.get("current_raw", run["current"]) - exact).max().item()
        margin, peak = run["current_uncertainty"].max().item(), np.abs(exact).max()
        check(
            error < 2 * margin,
            f"{method!r} is off by {error / peak:.2g} +- {margin / peak:.2g} of the peak current, "
            f"in {time.monotonic() - began:.0f} s",
        )


def _report_trust(run, name, wanted):
    until = {
        each.removesuffix("_trusted"): run["time"].values[run[each].values].max(initial=0)
        for each in run.data_vars
        if each.endswith("_trusted")
    }
    note(", ".join(f"{each} is trusted to {last:g}" for each, last in until.items()))
    check(until[name] >= wanted, f"{name} is trusted to t = {until[name]:g}")


if __name__ == "__main__":
    main(spin_wall, energy_junction, cold_junctions, coldest_junction)
