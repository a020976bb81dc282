import numpy as np
import pytest
import scipy.linalg
import scipy.optimize

import mpsltpq as lt
from tests.exact import PAPER, ExactChain, paper_beta
from tests.pace import one_slow


def exact_production(exact, beta, time):
    """The relative entropy to the nearest local Gibbs state, and that state's profile."""
    rho, _ = exact.gibbs(beta, time)
    energies = exact.profiles(rho)[0]
    matched = scipy.optimize.fsolve(lambda b: exact.profiles(exact.gibbs(b)[0])[0] - energies, beta)
    logs = scipy.linalg.logm(rho) - scipy.linalg.logm(exact.gibbs(matched)[0])
    return np.trace(rho @ logs).real, matched


@pytest.mark.quick_cases(4, 10)
@one_slow("cyclic", False, True)
@pytest.mark.parametrize(
    "beta", [paper_beta(5), np.array([0.2, 0.2, 3, 3, 3])], ids=["gentle", "steep"]
)
@pytest.mark.parametrize(
    "method", [lt.MPS(initial_bond=8, dt=1.5, companion=False), lt.Dense(), lt.Ensemble()], ids=repr
)
def test_entropy_production_is_a_relative_entropy(method, beta, cyclic):
    chain = lt.Chain(5, PAPER, cyclic=cyclic)
    run = lt.entropy_production(
        chain, beta, [4], method=method, samples=96, seed=1, paired=True, workers=1
    ).isel(time=0)
    expected, matched = exact_production(ExactChain(5, PAPER, cyclic), beta, 4)
    assert run["entropy_production_error"] < 0.2 * expected
    assert (
        abs(run["entropy_production"] - expected)
        < 4 * run["entropy_production_error"] + 1e-3 * expected
    )
    assert (abs(run["matched_beta"] - matched) < 4 * run["matched_beta_error"] + 2e-3).all()


@pytest.mark.slow
def test_noise_does_not_make_entropy_production_negative_at_time_0():
    chain, beta = lt.Chain(24, PAPER), paper_beta(24)
    method = lt.MPS(max_bond=16, initial_bond=4, tolerance=0.02, dt=2, companion=False)
    run = lt.entropy_production(
        chain, beta, [0], method=method, samples=32, seed=1, paired=False, workers=1
    )
    # Uncorrected, the noise would lower it by Σ error² / (2 |de/dβ|), with de/dβ = −0.076.
    bias = (run["energy_error"] ** 2).sum() / (2 * 0.076)
    assert abs(run["entropy_production"].item()) < 0.7 * bias


def test_a_site_with_no_energy_has_no_temperature():
    chain = lt.Chain(6, {"Z Z": 0.3, "X X": 0.2, "Z X": 0.1})
    run = lt.entropy_production(chain, paper_beta(6), [0, 3], method=lt.Ensemble())
    assert run["matched_beta"].isnull().values.tolist() == [[False] * 5 + [True]] * 2
    assert abs(run["entropy_production"][0]) < 1e-5 < run["entropy_production"][1]
