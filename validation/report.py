"""What the validation scripts share: the paper's profile, and a tally of checks."""

import sys
import warnings
from collections.abc import Callable

import numpy as np

import mpsltpq as lt

ISING = {"Z Z": 0.25, "X": 0.25}
_failures = []


def paper_beta(sites: int) -> np.ndarray:
    return lt.profiles.sine(sites, mean=1.5, amplitude=0.2)


def sine_amplitude(energy) -> np.ndarray:
    """The amplitude of the slowest mode of a ring, along the last axis."""
    sites = energy.shape[-1]
    return -2 * np.mean(np.asarray(energy) * np.sin(2 * np.pi * np.arange(sites) / sites), axis=-1)


def check(holds: bool, finding: str) -> None:
    print(f"{'ok  ' if holds else 'FAIL'} {finding}", flush=True)
    if not holds:
        _failures.append(finding)


def note(finding: str) -> None:
    print(f"     {finding}", flush=True)


def main(*parts: Callable[[], None]) -> None:
    """Run the parts named on the command line, or all. Exit with 1 if a check fails."""
    known = {part.__name__: part for part in parts}
    if unknown := set(sys.argv[1:]) - set(known):
        sys.exit(f"There is no part {min(unknown)!r}. Choose from {', '.join(known)}.")
    # The scripts run past the trusted time on purpose, and look at `trusted` themselves.
    warnings.filterwarnings("ignore", "The result can be trusted", lt.AccuracyWarning)
    for name in sys.argv[1:] or known:
        print(f"\n{name}: {known[name].__doc__}", flush=True)
        known[name]()
    sys.exit(bool(_failures))
