"""`transport` on chains that it was not tuned to, and the tables of the manual.

python -m validation.coefficients [PART ...]
"""

import time
import warnings
from functools import partial
from itertools import count, islice

import numpy as np

import mpsltpq as lt

from .report import check, kept, main, note, quoted, save_figure

CHAINS = 12
HEISENBERG = {"Sx Sx": 1, "Sy Sy": 1, "Sz Sz": 1}
# Three bonds higher, each run costs 23 times as much.
HIGHER = 2**1.5


def random_chain(number):
    """Ising couplings, a weaker exchange and a tilted field, all drawn, with h(n) of size 1.

    Some have a complex H, and some a unit cell of two sites.
    """
    rng = np.random.default_rng([2026, number])
    terms = {"Z Z": rng.uniform(0.6, 1.2), "X X": rng.uniform(-0.5, 0.5)}
    terms |= {"Y Y": rng.uniform(-0.5, 0.5), "Z X": rng.uniform(-0.5, 0.5)}
    terms |= {"X": rng.uniform(0.6, 1.4), "Z": rng.uniform(0.5, 1.1) * rng.choice([-1, 1])}
    terms |= {"X Y": rng.uniform(0.2, 0.5)} if number % 6 == 1 else {}
    size = np.linalg.norm(list(terms.values()))
    terms = {word: coupling / size for word, coupling in terms.items()}
    if number % 3 == 2:
        terms["X"] = {"repeat": [terms["X"], terms["X"] * rng.uniform(0.4, 0.8)]}
    return lt.Chain(8, terms), [0, 0.2, 0.4, 0.6][number % 4]


def pairs(numbers, **options):
    """A run with the first bonds alone, and one that starts three bonds above those.

    A chain is passed over if its first run is not trusted. To 3%, most would need larger bonds,
    and their second runs would take hours.
    """
    for number in numbers:
        job = partial(lt.transport, *random_chain(number), **options)
        with warnings.catch_warnings(action="ignore", category=lt.AccuracyWarning):
            quick = kept(f"random_{number}", partial(job, time_limit=1e-3))
        if quick["trusted"]:
            method = lt.Ensemble(max_bond=round(HIGHER * quick["bond"].values[-1]))
            long = partial(job, method=method, accuracy=0.1, time_limit=3600)
            yield number, quick, kept(f"random_{number}_long", long)


def random_chains():
    """Twelve chains that are not integrable, at four temperatures."""
    covered = 0
    for number, quick, long in islice(pairs(count()), CHAINS):
        gap = abs(quick["diffusivity"] - long["diffusivity"]) / quick["diffusivity_uncertainty"]
        covered += bool(gap < 2)
        note(
            f"{number}: {quoted(quick, 'diffusivity')} to bond {quick['bond'].values[-1]}, and "
            f"{quoted(long, 'diffusivity')} to {long['bond'].values[-1]}: {gap:.2f} of the first ±"
        )
    check(covered >= CHAINS - 1, f"{covered} of {CHAINS} lie within twice their uncertainty")


def against_temperature():
    """κ of the paper's chain, to 3% up to β = 3 and to 10% beyond."""
    for name, betas, accuracy in (("warm", [0.25, 0.5, 1, 2, 3], 0.03), ("cold", [4, 6], 0.1)):
        job = partial(lt.transport, lt.models.dm_ising(8), betas, accuracy=accuracy)
        run = kept(f"kappa_{name}", job)
        for beta in betas:
            own = run.sel(beta=beta)
            share = (own["conductivity_uncertainty"] / own["conductivity"]).item()
            both = quoted(own, "conductivity"), quoted(own, "diffusivity")
            check(share <= accuracy, "β = {}: κ = {}, D = {}".format(beta, *both))
        lt.plot.transport(run)
        save_figure(f"kappa_{name}")


def slow_magnets():
    """Two magnets in staggered fields, with a time limit and with four times as much."""
    magnets = {
        "a staggered z field": ({"Sz": {"repeat": [0.5, -0.5]}}, 1),
        "a staggered x field": ({"Sz": -0.8, "Sx": {"repeat": [0.8, -0.8]}}, 2),
    }
    for name, (fields, temperature) in magnets.items():
        for limit in (40, 160):
            run = _magnet(lt.Chain(8, HEISENBERG | fields), temperature, limit)
            seconds, spectrum = run.attrs["seconds"], lt.optical_conductivity(run)
            own, lowest = run.sel(charge="energy"), spectrum.isel(frequency=0)
            check(
                seconds < limit / (2 if own["regime"] == "unsettled" else 1),
                f"{name}, {seconds:.0f} s of {limit}, to bond {run['bond'].values[-1]}: "
                f"κ = {quoted(run, 'conductivity')}, with {quoted(own, 'reached_conductivity')} by "
                f"time {own['reached_time']:.0f}, and {quoted(lowest, 'conductivity')} at "
                f"ω = {lowest['frequency']:.2g}",
            )


def _magnet(chain, temperature, limit, accuracy=0.1):
    began = time.monotonic()
    with warnings.catch_warnings(action="ignore", category=lt.AccuracyWarning):
        run = lt.transport(chain, temperature=temperature, accuracy=accuracy, time_limit=limit)
    return run.assign_attrs(seconds=time.monotonic() - began)


def random_magnet(number):
    """The Heisenberg chain with a staggered field, alternation or second neighbours."""
    rng = np.random.default_rng([2027, number])
    size, temperature = rng.uniform(0.3, 1), 4 ** rng.uniform()
    kinds = [
        {"Sz": {"repeat": [size, -size]}},
        {"Sz": rng.uniform(0.3, 1), "Sx": {"repeat": [size, -size]}},
        {word: {"repeat": [1, 1 - size / 2]} for word in HEISENBERG},
        {word.replace(" ", " I "): size / 2 for word in HEISENBERG},
    ]
    return lt.Chain(8, HEISENBERG | kinds[number % 4]), temperature


def random_magnets(seconds=150):
    """Twelve magnets, of which those that settle are run again with ten times what they took."""
    missed = 0
    for number in range(CHAINS):
        job = partial(_magnet, *random_magnet(number))
        quick = kept(f"magnet_{number}", partial(job, seconds))
        if quick["conductivity"].isnull():
            note(f"{number}: unsettled, at {quoted(quick.isel(charge=0), 'reached_conductivity')}")
            continue
        longer = partial(job, 10 * quick.attrs["seconds"], accuracy=0.01)
        long = kept(f"magnet_{number}_long", longer)
        gap = abs(quick["conductivity"] - long["conductivity"]) / quick["conductivity_uncertainty"]
        missed += not gap < 2
        note(f"{number}: {quoted(quick, 'conductivity')}, then {quoted(long, 'conductivity')}")
    check(missed <= 1, f"{missed} of the settled values lie outside twice their uncertainty")


def ionic_hubbard():
    """A staggered potential breaks integrability. Away from half filling there is a thermopower."""
    hubbard = lt.models.hubbard(8, u=4)
    terms = hubbard.terms | {"n": {"repeat": [1, -1]}}
    return lt.Chain(8, terms, site="spinful-fermion", charges=hubbard.charges)


def thermopower(seconds=1800):
    """The ionic Hubbard chain at β = 0.1 and βμ = −0.5."""
    state = {"beta_potentials": {"particles": -0.5}, "accuracy": 0.05, "time_limit": seconds}
    run = kept("thermopower", partial(lt.transport, ionic_hubbard(), 0.1, **state))
    note(f"regimes {run['regime'].values}, to bond {run['bond'].values[-1]}")
    own = run.sel(carrier="particles")
    check(bool(own["thermopower_trusted"]), f"the thermopower is {quoted(own, 'thermopower')}")


if __name__ == "__main__":
    main(random_chains, against_temperature, slow_magnets, random_magnets, thermopower)
