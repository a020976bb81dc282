"""Runs that are killed, and runs of very many samples.

python -m validation.long_runs
"""

import os
import signal
import subprocess
import sys
import tempfile
import time
import tracemalloc
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

import numpy as np

import mpsltpq as lt

from .report import check, main

_METHODS = {
    "mps": (12, 'name = "mps"\nmax_bond = 12'),
    "dense": (14, 'name = "dense"'),
    "ensemble": (12, 'name = "ensemble"\nmax_bond = 24'),
}


def study_text(method: str, stop: int = 24) -> str:
    sites, settings = _METHODS[method]
    return f"""
        samples = 4
        seed = 1
        chain = {{ model = "dm_ising", sites = {sites}, cyclic = true }}
        beta = {{ profile = "sine", mean = 1.5, amplitude = 0.2 }}
        times = {{ stop = {stop}, step = 4 }}
        [method]
        {settings}
    """


def wait_for(condition, seconds=120, pause=0.01):
    deadline = time.monotonic() + seconds
    while not (found := condition()):
        if time.monotonic() > deadline:
            raise TimeoutError
        time.sleep(pause)
    return found


class Command:
    """`mpsltpq run study.toml`, in a process group of its own that ends with the block."""

    def __init__(self, folder: Path, *options: str):
        line = [sys.executable, "-m", "mpsltpq", "run", "study.toml", *options]
        pipes = {"stdout": subprocess.DEVNULL, "stderr": subprocess.PIPE, "text": True}
        self.process = subprocess.Popen(line, cwd=folder, start_new_session=True, **pipes)

    def __enter__(self):
        return self

    def __exit__(self, *details):
        if self.process.poll() is None:
            self.signal_group(signal.SIGKILL)
        self.finish()

    def signal_group(self, number):
        with suppress(ProcessLookupError):
            os.killpg(self.process.pid, number)

    def finish(self):
        errors = self.process.communicate(timeout=300)[1]
        return self.process.returncode, errors


class Outcome(NamedTuple):
    identical: bool
    kills: int
    during_writes: int
    litter: list[str]


def killed_and_resumed(
    folder: Path, method: str, kills: int, stop: int = 24, workers=(1,)
) -> Outcome:
    """Each run is killed a seeded while after it first saves, and every second one mid-write."""
    (folder / "study.toml").write_text(study_text(method, stop))
    with Command(folder, "--workers=1", "--output=whole.nc") as whole:
        assert whole.finish()[0] == 0
    work, rng, killed, caught = folder / "study.nc.checkpoint", np.random.default_rng(1), 0, 0

    def saved():
        return {(path.name, path.stat().st_mtime_ns) for path in work.glob("*.npz")}

    def writing(process):
        """Freeze the run, and let it go on unless a file is half written."""
        process.send_signal(signal.SIGSTOP)
        os.waitpid(process.pid, os.WUNTRACED)
        return list(work.glob(".*.partial")) or process.send_signal(signal.SIGCONT)

    for number in range(kills):
        before = saved()
        with Command(folder, f"--workers={rng.choice(workers)}", "--interval=0.001") as run:
            wait_for(lambda before=before: saved() != before, pause=0.002)
            time.sleep(rng.uniform(0, 0.1))
            if number % 2:
                wait_for(lambda run=run: writing(run.process), pause=0.0005)
            run.process.kill()  # its workers must notice, and end by themselves
            killed += run.finish()[0] == -signal.SIGKILL
        caught += bool(list(work.glob(".*.partial")))
    with Command(folder, "--workers=1") as last:
        assert last.finish()[0] == 0
    identical = lt.load(folder / "study.nc").identical(lt.load(folder / "whole.nc"))
    litter = sorted(set(os.listdir(folder)) - {"study.toml", "study.nc", "whole.nc"})
    return Outcome(identical, killed, caught, litter)


def kills():
    """SIGKILL at 20 seeded moments, with one worker or two, and the same command again."""
    for method, stop in (("mps", 100), ("dense", 200), ("ensemble", 400)):
        with tempfile.TemporaryDirectory() as folder:
            outcome = killed_and_resumed(Path(folder), method, 20, stop, workers=(1, 2))
        check(
            outcome.identical and outcome.kills == 20 and not outcome.litter, f"{method}: {outcome}"
        )


def many_samples():
    """The coordinator's processor time and memory, with two workers and a checkpoint."""

    def run(samples):
        with tempfile.TemporaryDirectory() as folder:
            options = {"samples": samples, "seed": 1, "workers": 2, "checkpoint": folder}
            return lt.relax(
                lt.models.dm_ising(6), 1, np.linspace(0, 1, 11), method=lt.Dense(), **options
            )

    run(10)
    costs = {}
    for samples in (1000, 10_000):
        start = time.process_time()
        run(samples)
        costs[samples] = 1e3 * (time.process_time() - start) / samples
    check(
        costs[10_000] < 1.5 * costs[1000],
        f"{costs[1000]:.2f} ms for each of 1,000 samples, and {costs[10_000]:.2f} for 10,000",
    )
    tracemalloc.start()
    size = run(10_000).nbytes
    peak = tracemalloc.get_traced_memory()[1]
    check(peak < 4 * size, f"{peak / 1e6:.1f} MB at the peak, for a result of {size / 1e6:.1f} MB")


if __name__ == "__main__":
    main(kills)
