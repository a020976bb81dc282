"""What the validation scripts share: the paper's profile, kept runs, and a tally of checks.

Runs and figures go to results/validation. With --reuse, runs that are there are not done again.
"""

import sys
import warnings
from collections.abc import Callable
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

import mpsltpq as lt

ISING = {"Z Z": 0.25, "X": 0.25}
FOLDER = Path("results/validation")
_failures, _fresh = [], set()


def paper_beta(sites: int) -> np.ndarray:
    return lt.profiles.sine(sites, mean=1.5, amplitude=0.2)


def sine_amplitude(energy) -> np.ndarray:
    """The amplitude of the slowest mode of a ring, along the last axis."""
    sites = energy.shape[-1]
    return -2 * np.mean(np.asarray(energy) * np.sin(2 * np.pi * np.arange(sites) / sites), axis=-1)


def kept(name: str, compute: Callable):
    """A run, computed once and saved."""
    path = FOLDER / f"{name}.nc"
    if name not in _fresh and not ("--reuse" in sys.argv and path.exists()):
        FOLDER.mkdir(parents=True, exist_ok=True)
        lt.save(compute(), path, overwrite=True)
        _fresh.add(name)
    return lt.load(path)


def save_figure(name: str) -> None:
    FOLDER.mkdir(parents=True, exist_ok=True)
    plt.savefig(FOLDER / f"{name}.png", dpi=150)
    plt.close()


def quoted(result, name: str) -> str:
    return f"{result[name].item():.4g} +- {result[f'{name}_uncertainty'].item():.2g}"


def check(holds: bool, finding: str) -> None:
    print(f"{'ok  ' if holds else 'FAIL'} {finding}", flush=True)
    if not holds:
        _failures.append(finding)


def note(finding: str) -> None:
    print(f"     {finding}", flush=True)


def main(*parts: Callable[[], None]) -> None:
    """Run the parts named on the command line, or all. Exit with 1 if a check fails."""
    known = {part.__name__: part for part in parts}
    named = [word for word in sys.argv[1:] if word not in ("--reuse", "--quick")]
    if unknown := set(named) - set(known):
        sys.exit(f"There is no part {min(unknown)!r}. Choose from {', '.join(known)}.")
    # The scripts run past the trusted time on purpose, and look at `trusted` themselves.
    warnings.filterwarnings(
        "ignore", "The result can be trusted|There is no plateau|The signal of", lt.AccuracyWarning
    )
    for name in named or known:
        print(f"\n{name}: {known[name].__doc__}", flush=True)
        known[name]()
    sys.exit(bool(_failures))
