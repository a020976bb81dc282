"""Where a run and its convergence runs can share an error, the ± still covers it."""

import numpy as np
import pytest
from scipy.linalg import expm

import mpsltpq as lt
from tests.combinations.outcomes import SIGMAS
from tests.exact import PAPER, ExactChain
from tests.inside import raw

pytestmark = pytest.mark.filterwarnings("ignore::mpsltpq.errors.AccuracyWarning")


def assert_covers(run, name, exact, least_error):
    """The error must be there to be covered, and the ± may not cover it by being vast."""
    error, stated = abs(raw(run, name) - exact), run[f"{name}_uncertainty"]
    assert (error <= SIGMAS * stated + 1e-10).all()
    assert least_error < error.max() > stated.max() / 10


@pytest.mark.slow
@pytest.mark.parametrize("cyclic", [False, True])
def test_on_a_short_chain_long_after_a_signal_has_crossed(cyclic):
    beta, times = lt.profiles.step(8, left=0.5, right=1.5), np.arange(0, 91, 15)
    run = lt.relax(lt.Chain(8, PAPER, cyclic=cyclic), beta, times, method=lt.Ensemble(), workers=1)
    assert_covers(run, "energy", ExactChain(8, PAPER, cyclic).history(beta, times)[0], 1e-3)


@pytest.mark.slow
def test_in_the_density_of_free_fermions_on_sites_of_four_states():
    beta, mu = np.repeat([0.3, 1], 10), np.repeat([1.0, -1], 10)
    k = -np.diag(beta[:-1], 1) - np.diag(beta[:-1], -1) - np.diag(beta * mu)
    exact = 2 * np.linalg.inv(np.eye(20) + expm(k)).diagonal()
    chain, potentials = lt.models.hubbard(20, u=0), {"particles": mu}
    run = lt.relax(chain, beta, [0], potentials=potentials, method=lt.Ensemble(), workers=1)
    assert_covers(run, "particles", exact, 1e-5)


@pytest.mark.slow
def test_in_the_heat_capacity_of_a_cold_ladder():
    job = {"chain": lt.models.ladder(12), "temperatures": [0.5, 0.25, 0.1], "workers": 1}
    exact = [0.424164, 0.195090, 0.013299]  # by full diagonalisation
    assert_covers(lt.equation_of_state(**job, method=lt.Ensemble()), "heat_capacity", exact, 1e-4)
    np.testing.assert_allclose(lt.equation_of_state(**job)["heat_capacity"], exact, atol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["energy", "entropy"])
def test_where_the_gap_from_another_bond_closes_on_further_cooling(name):
    job = lt.models.ladder(12), [1, 2, 4, 6]
    table = lt.equation_of_state(*job, method=lt.Ensemble(), workers=1)
    assert_covers(table, name, lt.equation_of_state(*job, method=lt.Exact())[name], 5e-5)


@pytest.mark.slow
def test_in_log_z_of_a_cold_ring_whose_bonds_have_both_lost_what_wraps_round_it():
    job = lt.models.spin_one_heisenberg(6, cyclic=True), [8]
    table = lt.equation_of_state(*job, method=lt.Ensemble(), workers=1)
    exact = lt.equation_of_state(*job, method=lt.Exact())
    for name in ("log_z", "entropy"):
        assert_covers(table, name, exact[name], 0.1)


def test_in_the_kurtosis_of_a_wide_distribution():
    circuit, wall = lt.models.fsim_circuit(12), lt.states.domain_wall(12)
    state = lt.prepare(circuit, wall, method=lt.Dense()).evolve(11)
    weights = np.abs(state.to_dense()) ** 2
    charge = np.array([(basis % 64).bit_count() for basis in range(2**12)])
    second, fourth = (weights @ (charge - weights @ charge) ** power for power in (2, 4))
    run = lt.counting(circuit, wall, [11], "spin", workers=1)
    assert abs(run["kurtosis"] - (fourth / second**2 - 3)) < 3 * run["kurtosis_uncertainty"] < 0.01


def test_in_the_temperature_beside_a_sharp_step():
    chain, beta = lt.Chain(8, PAPER), np.repeat([0.5, 1.5], 4)
    table = lt.equation_of_state(chain, np.linspace(0.2, 2, 10))
    assert_covers(lt.local_temperature(lt.relax(chain, beta, [0]), table), "local_beta", beta, 0.1)


def test_in_an_integral_over_a_single_step():
    chain = lt.models.t_v(6)
    run = lt.green_kubo(chain, 1, [0, 0.2], method=lt.Exact(), workers=1)
    fine = lt.green_kubo(chain, 1, np.linspace(0, 0.2, 21), method=lt.Exact(), workers=1)
    assert run.sizes["fine_time"] == 2
    gap = abs(run["conductivity"][-1] - fine["conductivity"][-1])
    assert 1e-7 < gap < run["conductivity_uncertainty"][-1] < 0.01 * run["conductivity"][-1]
