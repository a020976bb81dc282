"""Whole jobs with default settings, beside the first release. This part needs a git clone."""

import io
import json
import os
import subprocess
import sys
import tarfile
import tempfile
from pathlib import Path

import numpy as np

from .timing import report

FIRST_RELEASE = "93e35c5"
ROOT = Path(__file__).parents[1]
# It is run by both versions, so it uses only what the first one had.
PROGRAM = """
import json, sys, time, warnings
import numpy as np
import mpsltpq as lt

warnings.simplefilter("ignore")
model, sites, times, method, options = json.loads(sys.argv[1])
if model == "paper":
    chain = lt.models.dm_ising(sites, cyclic=True)
    beta = lt.profiles.sine(sites, mean=1.5, amplitude=0.2)
else:
    chain, beta = getattr(lt.models, model)(sites), lt.profiles.step(sites, left=0.3, right=0.6)
method = getattr(lt, method.pop("name"))(**method)
lt.relax(chain, 0 * beta, [0], method=method, progress=False, **options)  # imports and workers
start = time.perf_counter()
run = lt.relax(chain, beta, times, method=method, progress=False, **options)
found = {name: run[name].values.tolist() for name in ("energy", "current", "trusted")}
print(json.dumps(found | {"seconds": time.perf_counter() - start}))
"""
ENSEMBLE = {"name": "Ensemble"}
WIDE = {
    name: (name, 24, [0, 1, 2, 3, 4])
    for name in ("hubbard", "ladder", "j1_j2", "spin_one_heisenberg")
}


def timed(folder, job, method, **options):
    line = [sys.executable, "-c", PROGRAM, json.dumps([*job, method, options])]
    own = os.environ | {"PYTHONPATH": str(folder)}
    return json.loads(
        subprocess.run(line, cwd=folder, env=own, check=True, capture_output=True).stdout
    )


def compared(job, method, reference=None, repeats=3, **options):
    with tempfile.TemporaryDirectory() as old:
        archive = subprocess.check_output(["git", "archive", FIRST_RELEASE, "mpsltpq"], cwd=ROOT)
        with tarfile.open(fileobj=io.BytesIO(archive)) as files:
            files.extractall(old, filter="data")
        first = {
            key: value
            for key, value in method.items()
            if method["name"] != "MPS" or key != "companion"
        }
        versions = {"now": (ROOT, job, method), "first release": (old, job, first)}
        turns = [
            {name: timed(*each, **options) for name, each in versions.items()}
            for _ in range(repeats)
        ]
    runs = turns[-1]
    seconds = {name: np.array([turn[name]["seconds"] for turn in turns]) for name in runs}
    report(f"{job[0]}, {method['name']}, {options}", seconds, "", {})
    best = reference and timed(ROOT, job, reference)
    for name, run in runs.items() if best else ():
        errors = (
            np.sqrt(np.mean(np.subtract(run[v], best[v]) ** 2)) for v in ("energy", "current")
        )
        print(
            f"{name}: trusted to {job[2][max(sum(run['trusted']) - 1, 0)]}; rms errors of energy "
            "and current:",
            *(f"{each:.2e}" for each in errors),
        )


def wide_cells():
    """Ensemble on 24 sites to t = 4, on two cores. Errors are from bond 256."""
    for job in WIDE.values():
        compared(job, ENSEMBLE, ENSEMBLE | {"max_bond": 256, "companion": False}, workers=2)


def first_release():
    """The paper's ring. `MPS` runs without companions, which the first release did not have."""
    ring = ("paper", 32, list(range(0, 101, 20)))
    compared(ring, ENSEMBLE, workers=1)
    compared(ring, ENSEMBLE, ENSEMBLE | {"max_bond": 112, "companion": False}, workers=2)
    sampled = {"samples": 4, "seed": 1, "paired": False, "workers": 2}
    for bond, sites in ((24, 128), (64, 48), (128, 24)):
        method = {"name": "MPS", "max_bond": bond, "companion": False}
        compared(("paper", sites, [0, 4, 8]), method, **sampled)
    compared(("paper", 18, [0, 10]), {"name": "Dense"}, **sampled)
