"""Timing rivals in turn, so that a drift in the machine's speed touches all of them alike."""

import time

import numpy as np

import mpsltpq as lt


def paper(sites, cyclic=False):
    """The paper's chain and profile."""
    beta = lt.profiles.sine(sites, mean=1.5, amplitude=0.2)
    return lt.models.dm_ising(sites, cyclic=cyclic), beta


def in_turn(rivals, repeats):
    """Each rival does its set-up, and returns the work to time. Gives seconds and last results."""
    seconds, results = {name: [] for name in rivals}, {}
    for _ in range(repeats):
        for name, set_up in rivals.items():
            work = set_up()
            start = time.perf_counter()
            results[name] = work()
            seconds[name].append(time.perf_counter() - start)
    return {name: np.array(runs) for name, runs in seconds.items()}, results


def report(title, seconds, measure, accuracy):
    """Each ratio is to the first row, as the median over the turns."""
    first = next(iter(seconds.values()))
    print(f"\n{title:44}   seconds: median (range)   ratio  {measure}")
    for name, runs in seconds.items():
        spread = f"({runs.min():.3g}-{runs.max():.3g})"
        row = f"{name:44} {np.median(runs):9.3g} {spread:>15} {np.median(runs / first):7.2f}"
        print(f"{row}  {accuracy[name]:.4g}" if name in accuracy else row, flush=True)
