"""MPS against the very same dense vector, far past the entanglement wall.

python -m validation.trust
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

import mpsltpq as lt
from mpsltpq.model.chain import system_of
from mpsltpq.running.resolve.solvers import dense_solver, solver_for
from mpsltpq.running.state import State
from mpsltpq.running.tasks import sample_generator

from .report import ISING, check, main, paper_beta

PAPER = lt.models.dm_ising(2).terms
CHAINS = {
    "paper": (PAPER, 1.5),
    "paper, hot": (PAPER, 0.2),
    "paper, cold": (PAPER, 6),
    "mixed-field Ising": ({"Z Z": 1, "X": 1.4, "Z": 0.9045}, 0.3),
    "XXZ": ({"Sx Sx": 1, "Sy Sy": 1, "Sz Sz": 0.5}, 1),
    "critical Ising": (ISING, 1.5),
    "weakly coupled": ({"Z Z": 0.1, "X": 0.5, "Z": 0.1}, 1),
}


class Comparison(NamedTuple):
    errors: np.ndarray  # the largest of any site, at each time
    worst_trusted: float  # in units of the allowed error
    trusted_until: float
    accurate_until: float


def same_state(chain, beta, times, method, seed) -> Comparison:
    solver = solver_for(replace(method, companion=False), system_of(chain))
    start = solver.start(sample_generator(seed, 0))
    vector = dense_solver(lt.Dense(), solver.system).copy_of(start)
    own, exact, errors, trusted = State(start.cooled(beta)), State(vector.cooled(beta)), [], []
    for step in np.diff(times, prepend=0):
        own, exact = own.evolve(step), exact.evolve(step)
        errors.append(np.abs(own.energy() - exact.energy()).max())
        trusted.append(own.trusted)
    errors, trusted = np.array(errors), np.logical_and.accumulate(trusted)
    accurate = np.logical_and.accumulate(errors <= solver.allowed_error)
    worst = errors[trusted].max(initial=0) / solver.allowed_error
    return Comparison(errors, worst, times[trusted].max(initial=0), times[accurate].max(initial=0))


def papers_chain():
    """Bond 64, start bond 4, to t = 40."""
    times = np.r_[0:21, 24:41:4]
    for sites in (12, 14, 16, 18, 20):
        for cyclic, stop in ((False, 10), (True, 8)):
            chain = lt.models.dm_ising(sites, cyclic=cyclic)
            found = same_state(chain, paper_beta(sites), times, lt.MPS(initial_bond=4), seed=1)
            early = found.errors[times <= stop].max()
            lasts = found.trusted_until >= found.accurate_until / 2
            check(
                early < 1e-3 and found.worst_trusted <= 1 and lasts,
                f"{'ring' if cyclic else 'open'} {sites}: error {early:.1e} to t = {stop}; trusted "
                f"to {found.trusted_until:g} of {found.accurate_until:g}, with at worst "
                f"{found.worst_trusted:.2f} of the tolerance",
            )


def other_chains():
    """Open chains and rings of 12 and 15, at bonds 8 to 32, with other seeds than the fit."""
    for name, (terms, mean) in CHAINS.items():
        found = []
        for sites, cyclic in ((15, False), (12, True), (15, True)):
            chain = lt.Chain(sites, terms, cyclic=cyclic)
            beta = lt.profiles.sine(sites, mean=mean, amplitude=mean / 7.5)
            times = np.arange(31) * 0.4 / system_of(chain).energy.size
            for seed, (bond, start) in enumerate([(8, 1), (16, 2), (32, 4)], start=11):
                method = lt.MPS(max_bond=bond, initial_bond=start)
                found.append(same_state(chain, beta, times, method, seed))
        worst = max(each.worst_trusted for each in found)
        shares = [each.trusted_until / each.accurate_until for each in found if each.accurate_until]
        check(
            worst <= 1,
            f"{name}: at worst {worst:.2f} of the tolerance while trusted; trust lasts "
            f"{min(shares):.2f} to {max(shares):.2f} of the accurate time",
        )


if __name__ == "__main__":
    main(papers_chain, other_chains)
