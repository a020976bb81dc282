"""One run of `transport`, against full diagonalisation while a short ring can tell."""

import numpy as np
import pytest

import mpsltpq as lt
from mpsltpq.model.chain import system_of
from mpsltpq.model.periodic import repeating_ring
from mpsltpq.running.resolve.solvers import infinite_solver
from mpsltpq.running.tasks import Draw, walk
from mpsltpq.studies.transport.runs import BothEnds
from tests.exact import PAPER
from validation.exact_answers import Diagonalised

SPIN, PARTICLES = {"spin": {"Sz": 1}}, {"particles": {"n": 1}}
EXCHANGE = {"Sx Sx": 1, "Sy Sy": 1}
FLUX = {"cdag c": -0.5 * np.exp(0.4j), "c cdag": 0.5 * np.exp(-0.4j), "n n": 0.7}
# Terms, site, charges and fields.
CHAINS = {
    "dense": (PAPER, "spin-1/2", {}, [0.7]),
    "a unit cell": (EXCHANGE | {"Sz Sz": 0.8, "Sz": [0.5, -0.1]}, "spin-1/2", SPIN, [0.5, 0.3]),
    "complex fermions": (FLUX, "fermion", PARTICLES, [0.5, -0.4]),
}
SITES, DT, STEPS = 8, 0.15, 2


def solver_of(terms, site="spin-1/2", charges=None, **settings):
    terms = {word: np.resize(coupling, SITES) for word, coupling in terms.items()}
    chain = lt.Chain(SITES, terms, site=site, charges=charges or None)
    return infinite_solver(lt.Ensemble(dt=DT, **settings), repeating_ring(system_of(chain))[0])


def correlation(solver, fields, protects):
    own = solver.resolution
    solver = solver.at(own._replace(max_bond=32, protected=own.protected if protects else 0))
    task = BothEnds("run", solver, fields, range(len(fields)), STEPS)
    *_, last = walk(task, Draw(0, 0), None)
    return last.values["correlation"].reshape(-1, len(fields), len(fields))[1:], last.values


def exact_correlation(model, solver, fields):
    """Of the solver's own currents, which differ from those of the model by a time derivative."""
    energies, modes = model.spectrum
    weights, states = np.linalg.eigh(model.gibbs(model.uniform(fields))[0])
    root = modes.conj().T @ (states * weights**0.5 @ states.conj().T) @ modes
    site, currents = solver.system.site, []
    for current in solver.currents:
        parts = [p.moved(n) for p in current.parts for n in range(0, SITES, solver.period)]
        whole = sum(part.on_sites(range(SITES), SITES, site) for part in parts)
        currents.append(modes.conj().T @ whole @ modes)
    turns = np.exp(1j * np.multiply.outer(DT * np.arange(2 * STEPS + 1), energies))
    both = [[a * (root @ b @ root).T for b in currents] for a in currents]
    return np.einsum("tm,abmn,tn->tab", turns, both, turns.conj(), optimize=True).real / SITES


@pytest.mark.quick_cases(0)
@pytest.mark.parametrize("name", CHAINS)
def test_both_cuts_give_the_correlation_in_the_norm_of_the_state(name):
    terms, site, charges, fields = CHAINS[name]
    model, fields = Diagonalised(SITES, terms, True, site, charges), np.array(fields)
    exact = exact_correlation(model, solver := solver_of(terms, site, charges), fields)
    assert np.ptp(exact[:, 0, 0]) > 0.01 * exact[0, 0, 0]
    others = [solver_of(terms, site, charges, symmetric=False)] * bool(charges)
    for own, protects in zip([solver, solver, *others], (False, True, True), strict=False):
        found, values = correlation(own, fields, protects)
        np.testing.assert_allclose(found, exact, atol=3e-4 * exact[0].diagonal().min())
        np.testing.assert_allclose(
            values["susceptibility"], model.susceptibility(fields), atol=1e-4
        )


def test_the_smallest_current_shares_a_field_between_the_two_sites_of_a_bond():
    [current] = solver_of({"Z Z": 1, "X": 1.4, "Z": 0.9045}).currents
    assert current.size**2 == pytest.approx(2 * 1.4**2)  # hx (Y Z − Z Y)


def test_a_current_that_only_goes_to_and_fro_is_left_out():
    solver = solver_of({word: [1, 0] for word in EXCHANGE} | {"Sz": [0.3, 0]}, charges=SPIN)
    assert [(current.parts, current.size) for current in solver.currents] == [([], 0)] * 2
