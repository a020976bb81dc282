"""The paper's chain on 1,000 sites to t = 1,000, and its conductivity at a large bond.

python -m validation.long_haul
"""

import tempfile
import time
from contextlib import suppress
from pathlib import Path

import numpy as np
import psutil

import mpsltpq as lt

from .long_chains import correlated, ring, table
from .long_runs import Command
from .report import check, kept, main, note, quoted, save_figure

SITES, TIMES = 1000, [0, 1, 2, 5, 10, 20, 50, *range(100, 1001, 100)]
SECONDS_TO_KILL = 600
PLATEAUS = "plateau_conductivity", "plateau_diffusivity", "plateau_onsager"


def waves():
    """Ten waves round the ring, from 70 to 180 sites long."""
    angle = 2 * np.pi * np.arange(SITES) / SITES
    return 1.5 + 0.2 * np.sin(10 * angle + 4.4 * np.sin(angle))


def watched(folder, limit):
    """Run the study for so much processor time. Gives that time, and the resident size in MiB."""
    readings = []
    with Command(folder, "--workers=1") as run:
        process = psutil.Process(run.process.pid)
        while run.process.poll() is None and not (readings and readings[-1][0] > limit):
            with suppress(psutil.Error):
                readings.append((sum(process.cpu_times()[:2]), process.memory_info().rss / 2**20))
            time.sleep(0.2)
    return np.array(readings).T


def killed_and_resumed():
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        (folder / "study.toml").write_text(f"""
            chain = {{ model = "dm_ising", sites = {SITES}, cyclic = true }}
            method = {{ name = "ensemble", max_bond = 48 }}
            beta = {waves().tolist()}
            times = {TIMES}
        """)
        first = watched(folder, SECONDS_TO_KILL)
        assert not (folder / "study.nc").exists() and list(folder.glob("*.checkpoint/*.npz"))
        seconds, sizes = watched(folder, np.inf)
        return lt.load(folder / "study.nc").assign_attrs(
            seconds=first[0, -1] + seconds[-1],
            sizes=[max(first[1]), *map(max, np.array_split(sizes, 5))],
        )


def long_haul():
    """On one core, killed once and started again, against the heat equation with no fit."""
    run = kept("long_haul", killed_and_resumed)
    share = run["current_uncertainty"].max().item() / run.attrs["signal_current"]
    check(
        bool(run["trusted"].all()),
        f"trusted to t = {run['time'][run['trusted']].max().item()}; truncation_error "
        f"{run['truncation_error'].max().item():.1e}; the current is uncertain by {share:.1%}",
    )
    note(f"{run.attrs['seconds'] / 60:.0f} minutes of processor time, with what the kill lost")
    note(f"peak MiB before the kill, and in each fifth of the rest: {run.attrs['sizes'].round()}")
    coefficients = [correlated(beta) for beta in (1, 1.5, 2)]
    heat = lt.solve_hydrodynamics(run, table(), coefficients)
    amplitude = np.ptp(run["energy"].values[0]) / 2
    gaps = abs(heat["energy"] - run["energy"]).max("site").values / amplitude
    change = abs(run["energy"][-1] - run["energy"][0]).max().item() / amplitude
    check(
        gaps.max() < 0.02,
        f"the heat equation is within {gaps.max():.1%} of the amplitude on every site, and "
        f"{gaps[-1]:.1%} at the end. The energy changes by up to {change:.0%} of it",
    )
    best = kept("transport_1.5", lambda: lt.transport(ring(8), 1.5, accuracy=0.01, time_limit=300))
    gain = best["conductivity"].item() / coefficients[1]["plateau_conductivity"].item()
    scaled = [each.assign({name: gain * each[name] for name in PLATEAUS}) for each in coefficients]
    gap = abs(lt.solve_hydrodynamics(run, table(), scaled)["energy"] - run["energy"]).max().item()
    note(f"scaled to kappa {quoted(best, 'conductivity')}, it is within {gap / amplitude:.1%}")
    lt.plot.hydrodynamics(heat, times=[0, 200, 1000])
    save_figure("long_haul")


def precise_conductivity():
    """Green–Kubo at a bond that settles it."""
    run = correlated(1.5, 512, stop=90)
    share = (run["plateau_conductivity_uncertainty"] / run["plateau_conductivity"]).item()
    check(share < 0.03, f"beta 1.5: kappa {quoted(run, 'plateau_conductivity')}, or {share:.1%}")


if __name__ == "__main__":
    main(long_haul, precise_conductivity)
