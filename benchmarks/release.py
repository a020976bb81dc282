"""Whole jobs, beside the last release. These parts need a git clone, and Linux."""

import io
import json
import os
import re
import subprocess
import sys
import tarfile
import tempfile
from pathlib import Path

import numpy as np

from .timing import report

RELEASE = "23fbda8"
ROOT = Path(__file__).parents[1]
PROGRAM = """
import json, re, sys, time, warnings
import numpy as np, psutil
import mpsltpq as lt

warnings.simplefilter("ignore")
ring = lambda n: (lt.models.dm_ising(n, cyclic=True), lt.profiles.sine(n, mean=1.5, amplitude=0.2))
step = lambda model, n: (model(n), lt.profiles.step(n, left=0.3, right=0.6))
heat = [lt.HeatBath("left", 0.4), lt.HeatBath("right", 0.8)]
found = {}
for name, last in ("first", "0.1"), ("seconds", sys.argv[2]):  # the first loads code and workers
    start = time.perf_counter()
    run = eval(sys.argv[1].replace("LAST", last))
    found[name] = time.perf_counter() - start
processes = [psutil.Process(), *psutil.Process().children(recursive=True)]
peaks = (re.search(r"VmHWM:\\s*(\\d+)", open(f"/proc/{p.pid}/status").read()) for p in processes)
found["MiB"] = sum(int(peak[1]) for peak in peaks if peak) / 1024
main = next(run[f"{n}_uncertainty"] for n in ("correlation", "energy", "variance") if n in run)
found["uncertainty"] = float((abs(main) ** 2).mean() ** 0.5)
print(json.dumps(found))
"""
SAMPLED = "samples=4, seed=1, workers=2"
# Each job, and its last time.
JOBS = {
    "Ensemble on a ring": ("lt.relax(*ring(32), [0, LAST], method=lt.Ensemble(), workers=1)", 20),
    "Ensemble on two cores": (
        "lt.relax(*ring(32), [0, LAST], method=lt.Ensemble(), workers=2)",
        20,
    ),
    "Ensemble in blocks": (
        "lt.relax(*step(lt.models.ladder, 24), [LAST], method=lt.Ensemble())",
        4,
    ),
    "MPS, compiled": (f"lt.relax(*ring(128), [0, LAST], method=lt.MPS(max_bond=24), {SAMPLED})", 4),
    "MPS on 48 sites": (
        "lt.relax(lt.models.dm_ising(48), lt.profiles.step(48, left=0.5, right=1.5), "
        "np.arange(LAST + 0.5), samples=8, seed=1)",
        4,
    ),
    "MPS at bond 128": (
        f"lt.relax(*step(lt.models.dm_ising, 48), [LAST], method=lt.MPS(max_bond=128), {SAMPLED})",
        3,
    ),
    "MPS": (f"lt.relax(*ring(32), [0, LAST], {SAMPLED})", 6),
    "MPS from a Néel state": (
        "lt.relax(lt.models.xxz(32, cyclic=True), lt.states.neel(32), [LAST], method=lt.MPS())",
        6,
    ),
    "Dense": (f"lt.relax(*ring(16), [0, LAST], method=lt.Dense(), {SAMPLED})", 40),
    "green_kubo": ("lt.green_kubo(ring(64)[0], 1.5, [LAST], method=lt.Ensemble())", 15),
    "green_kubo of Hubbard": (
        "lt.green_kubo(lt.models.hubbard(32, cyclic=True), 0.5, [LAST], method=lt.Ensemble())",
        2,
    ),
    "a step on 1,000 sites": (
        "lt.relax(*step(lt.models.dm_ising, 1000), [0, LAST], method=lt.Ensemble())",
        20,
    ),
    "correlations": (
        "lt.correlations(lt.models.xxz(40), 1, [LAST], 'Sz', 'Sz', "
        "method=lt.Ensemble(max_bond=32))",
        5,
    ),
    "a circuit": (
        "lt.counting(lt.models.fsim_circuit(30), 0, [int(LAST) + 1], 'spin', order=2, "
        "method=lt.Ensemble())",
        11,
    ),
    "a circuit by MPS": (
        "lt.relax(lt.models.xxz(24), 1, [int(LAST) + 1], quench=lt.models.fsim_circuit(24), "
        f"{SAMPLED})",
        11,
    ),
    "a cold equation of state": (
        "lt.equation_of_state(lt.models.dm_ising(32), [LAST], method=lt.Ensemble())",
        8,
    ),
    "ions": (
        "lt.correlations(lt.models.ion_chain(16), 0, [LAST], 'Sz', 'Sz', "
        "method=lt.Ensemble(max_bond=32), workers=1)",
        2,
    ),
    "steady_state": (
        "lt.steady_state(lt.models.dm_ising(8), heat, max_time=LAST, "
        "method=lt.Ensemble(max_bond=24))",
        1000,
    ),
}
RYDBERG = (
    "lt.relax(lt.models.rydberg({0}, v=24), lt.states.product([1] * {0}), "
    "np.linspace(0, LAST, 4), method=lt.MPS(max_bond=24))"
)
WIDE = "lt.relax(*step(lt.models.{}, {}), [LAST], method=lt.Ensemble(max_bond={}), workers=1)"
HARD_JOBS = {
    "16 Rydberg atoms": (RYDBERG.format(16), 3),
    "40 Rydberg atoms": (RYDBERG.format(40), 3),
    "Hubbard": (WIDE.format("hubbard", 16, 128), 3),
    "a ladder": (WIDE.format("ladder", 32, 128), 4),
    "spin 1": (WIDE.format("spin_one_heisenberg", 16, 96), 3),
}
FIRST = "lt.relax(*step(lt.models.{}, {}), [3], method=lt.{}, samples=2, seed=1, workers=1)"
FIRST_JOBS = {
    "MPS": FIRST.format("dm_ising", 48, "MPS(max_bond=32)"),
    "Ensemble": FIRST.format("dm_ising", 16, "Ensemble(max_bond=32)"),
    "Ensemble in blocks": FIRST.format("xxz", 16, "Ensemble(max_bond=32, symmetric=True)"),
}


def measured_in(folder, job, last, **environment):
    """The seconds, the peak memory of all processes, and the rms uncertainty."""
    line = [sys.executable, "-c", PROGRAM, job, str(last)]
    own = {"PYTHONPATH": str(folder), **environment}
    return json.loads(
        subprocess.check_output(line, cwd=folder, env=os.environ | own, stderr=subprocess.DEVNULL)
    )


def released():
    """The folder of the last release. It is kept, with what numba has compiled there."""
    if not (folder := ROOT / "results" / f"release-{RELEASE}").exists():
        archive = subprocess.check_output(["git", "archive", RELEASE, "mpsltpq"], cwd=ROOT)
        with tarfile.open(fileobj=io.BytesIO(archive)) as files:
            files.extractall(folder, filter="data")
    return folder


def compared(title, rivals, last, seconds):
    """Each rival is a folder and a job. They take up to three turns, or so many seconds."""
    turns = []
    while len(turns) < 3 and sum(each["seconds"] for t in turns for each in t) < seconds:
        turns.append([measured_in(*each, last) for each in rivals.values()])
    both = dict(zip(rivals, zip(*turns, strict=True), strict=True))
    times = {name: np.array([t["seconds"] for t in own]) for name, own in both.items()}
    report(title, times, "uncertainty", {name: own[0]["uncertainty"] for name, own in both.items()})
    print("peak MiB:", *(f"{own[-1]['MiB']:.0f}" for own in both.values()), flush=True)


def last_release(seconds=20, jobs=JOBS):
    """Whole jobs with their uncertainties, by the last release and today's code in turn."""
    for title, (job, last) in jobs.items():
        compared(title, {RELEASE: (released(), job), "now": (ROOT, job)}, last, seconds)


def hard_chains():
    """Stiff chains and wide cells, by the last release and today's code in turn."""
    last_release(jobs=HARD_JOBS)


def workers(seconds=10, jobs=JOBS | HARD_JOBS):
    """All of those jobs with one worker, and with the default."""
    bare = {re.sub(r", workers=\d", "", job): (title, last) for title, (job, last) in jobs.items()}
    for job, (title, last) in bare.items():
        rivals = {"workers=1": (ROOT, f"{job[:-1]}, workers=1)"), "default": (ROOT, job)}
        compared(title, rivals, last, seconds)


def first_run():
    """The seconds that a job's first run takes beyond its second, with nothing compiled yet."""
    for title, job in FIRST_JOBS.items():
        seconds = {}
        for name, folder in {RELEASE: released(), "now": ROOT}.items():
            with tempfile.TemporaryDirectory() as empty:
                found = measured_in(folder, job, 0, NUMBA_CACHE_DIR=empty)
            seconds[name] = np.array([found["first"] - found["seconds"]])
        report(title, seconds, "", {})
