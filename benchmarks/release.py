"""Whole jobs, beside the last release. This part needs a git clone."""

import io
import os
import subprocess
import sys
import tarfile
import tempfile
from pathlib import Path

import numpy as np

from .timing import report

RELEASE = "249503f"
ROOT = Path(__file__).parents[1]
PROGRAM = """
import sys, time, warnings
import numpy as np
import mpsltpq as lt

warnings.simplefilter("ignore")
ring = lambda n: (lt.models.dm_ising(n, cyclic=True), lt.profiles.sine(n, mean=1.5, amplitude=0.2))
step = lambda model, n: (model(n), lt.profiles.step(n, left=0.3, right=0.6))
heat = [lt.HeatBath("left", 0.4), lt.HeatBath("right", 0.8)]
eval(sys.argv[1].replace("LAST", "0.1"))  # imports, compiled code and workers
start = time.perf_counter()
eval(sys.argv[1].replace("LAST", sys.argv[2]))
print(time.perf_counter() - start)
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
    "MPS": (f"lt.relax(*ring(32), [0, LAST], {SAMPLED})", 6),
    "MPS from a Néel state": (
        "lt.relax(lt.models.xxz(32, cyclic=True), lt.states.neel(32), [LAST])",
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
    "steady_state": (
        "lt.steady_state(lt.models.dm_ising(8), heat, max_time=LAST, "
        "method=lt.Ensemble(max_bond=24))",
        1000,
    ),
}


def seconds_in(folder, job, last):
    line, own = [sys.executable, "-c", PROGRAM, job, str(last)], {"PYTHONPATH": str(folder)}
    return float(
        subprocess.check_output(line, cwd=folder, env=os.environ | own, stderr=subprocess.DEVNULL)
    )


def last_release(repeats=3):
    """Whole jobs with their uncertainties, by the last release and today's code in turn."""
    with tempfile.TemporaryDirectory() as old:
        archive = subprocess.check_output(["git", "archive", RELEASE, "mpsltpq"], cwd=ROOT)
        with tarfile.open(fileobj=io.BytesIO(archive)) as files:
            files.extractall(old, filter="data")
        for title, job in JOBS.items():
            turns = [[seconds_in(each, *job) for each in (old, ROOT)] for _ in range(repeats)]
            report(title, dict(zip((RELEASE, "now"), np.transpose(turns), strict=True)), "", {})
