"""Two standard junctions of the XXZ chain, at the default `Ensemble`, against published answers.

python -m validation.walls
"""

import numpy as np

import mpsltpq as lt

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
    for time, published in CROSSED.items():
        crossed = float((right["spin"].sel(time=time) - first).sum()) / height
        margin = float(right["spin_uncertainty"].sel(time=time).sum()) / height
        finding = f"t = {time}: {crossed:.4f} +- {margin:.2g} has crossed, against {published}"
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


def _report_trust(run, name, wanted):
    until = {
        each.removesuffix("_trusted"): run["time"].values[run[each].values].max(initial=0)
        for each in run.data_vars
        if each.endswith("_trusted")
    }
    note(", ".join(f"{each} is trusted to {time:g}" for each, time in until.items()))
    check(until[name] >= wanted, f"{name} is trusted to t = {until[name]:g}")


if __name__ == "__main__":
    main(spin_wall, energy_junction)
