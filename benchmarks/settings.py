"""What the settings cost and gain."""

import re
from dataclasses import replace
from functools import partial
from unittest.mock import patch

import numpy as np

import mpsltpq as lt

from .step import ours, saturated_state
from .timing import in_turn, paper, report


def compared(sites, methods, reference, repeats):
    def energies(method):
        method = replace(method, companion=False)
        options = {"samples": 1, "seed": 1, "paired": False, "workers": 1, "progress": False}
        return lt.relax(*paper(sites), [0, 4, 8], method=method, **options)["energy"].values

    best = energies(reference)
    rivals = {name: lambda m=method: partial(energies, m) for name, method in methods.items()}
    seconds, found = in_turn(rivals, repeats)
    errors = {name: np.abs(energy - best).max() for name, energy in found.items()}
    report("", seconds, "largest site error", errors)


def order():
    """One state of 24 sites to t = 8, against steps of 0.25 at order 4."""
    method = partial(lt.MPS, max_bond=48, initial_bond=2)
    methods = {"order 4, default dt": method()}
    methods |= {f"order 4, dt {dt}": method(dt=dt) for dt in (2, 0.5)}
    methods |= {f"order 2, dt {dt}": method(order=2, dt=dt) for dt in (0.2, 0.1, 0.05)}
    compared(24, methods, method(dt=0.25), 3)


def defaults():
    """What the start, pairing and the cutoff of `MPS` cost, for the variance that they leave."""
    step = lt.profiles.step(48, left=0.5, right=1.5)
    options = {"method": lt.MPS(), "seed": 1, "workers": 2}
    study = partial(lt.relax, lt.models.dm_ising(48), step, np.arange(5), **options)
    runs = {"default": study, "unpaired": partial(study, paired=False)}
    for settings in ({"cutoff": 1e-10}, *({"initial_bond": bond} for bond in (2, 8, 16))):
        runs[str(settings)] = partial(study, method=lt.MPS(**settings))
    runs["Ensemble"] = partial(study, method=lt.Ensemble())
    study(samples=2)  # compiled code and workers
    seconds, found = in_turn({name: lambda run=run: run for name, run in runs.items()}, 1)
    noise = {
        name: (run["energy_uncertainty"] ** 2).mean().item() ** 0.5 for name, run in found.items()
    }
    report("", seconds, "rms uncertainty of the energy", noise)


def precision():
    """One state of 32 sites to t = 8 at bond 128, against double precision."""
    methods = {name: lt.MPS(max_bond=128, precision=name) for name in ("double", "single")}
    compared(32, methods, methods["double"], 3)


def uncertainty():
    """Default runs on two cores, with the companions that measure the errors and without them."""
    ring, quietly = paper(32, cyclic=True), {"seed": 1, "workers": 2, "progress": False}
    for title, method, study in (
        ("MPS, to t = 8", lt.MPS(), partial(lt.relax, *ring, np.arange(9))),
        (
            "Ensemble, to t = 20, read at every step",
            lt.Ensemble(),
            partial(lt.relax, *ring, np.arange(21)),
        ),
        (
            "Ensemble, to t = 40, read every 10",
            lt.Ensemble(),
            partial(lt.relax, *ring, np.arange(0, 41, 10)),
        ),
    ):
        run = partial(study, method=method, **quietly)
        bare = partial(study, method=replace(method, companion=False), **quietly)
        seconds, _ = in_turn({"without": lambda bare=bare: bare, "with": lambda run=run: run}, 2)
        report(title, seconds, "", {})


def small_bonds():
    """Two steps on 64 sites. What is left at bond 4 is the cost of Python, and of calling BLAS."""
    states = {bond: saturated_state(bond, sites=64) for bond in (64, 32, 16, 4)}
    rivals = {f"bond {bond}": partial(ours, state) for bond, state in states.items()}
    with patch("mpsltpq.running.resolve.solvers.can_compile", lambda: False):
        for bond in states:
            rivals[f"bond {bond}, not compiled"] = partial(ours, saturated_state(bond, sites=64))
    seconds, _ = in_turn(rivals, 15)
    shares = {
        name: np.median(seconds[re.sub(r"\d+", "4", name)] / runs) for name, runs in seconds.items()
    }
    report("", seconds, "time at bond 4 over this", shares)
