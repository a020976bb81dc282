import numpy as np
import pytest

import mpsltpq as lt
from tests.exact import PAPER

EXACT = lt.Ensemble()
BETAS = np.linspace(0, 3, 16)


@pytest.mark.quick_cases(0)
@pytest.mark.parametrize("cyclic", [False, True])
def test_equilibrium_reads_as_uniform_at_ends_and_with_disorder(cyclic):
    chain = lt.Chain(6, PAPER | {"Z Z": [0.1, 0.3, 0.2, 0.4, 0.1, 0.2]}, cyclic=cyclic)
    run = lt.relax(chain, 1.3, [0, 1], method=EXACT)
    assert np.ptp(run["energy"].values) > 0.05
    eos = lt.equation_of_state(chain, BETAS[4:10], method=EXACT)
    for each in (run, lt.coarse_grain(run, width=3)):
        heated = lt.local_temperature(each, eos)
        np.testing.assert_allclose(heated["temperature"], 1 / 1.3, rtol=1e-3)


def test_exact_matching_recovers_a_steep_profile():
    beta = np.array([-0.5, 0.2, 0.2, 3, 3, 1])
    run = lt.relax(lt.Chain(6, PAPER), beta, [0], method=EXACT)
    run["beta"] = ("site", np.ones(6))  # the search must not start from the answer
    np.testing.assert_allclose(
        lt.local_temperature(run, exact=True)["local_beta"][0], beta, atol=1e-3
    )


def test_an_energy_outside_the_table_is_nan_with_a_warning():
    chain = lt.Chain(4, {"Z": 1})
    run = lt.relax(chain, [0.2, 0.7, 1.1, 2], [0], method=EXACT)
    with pytest.warns(lt.AccuracyWarning, match="2 of 4 energies.*site 0"):
        heated = lt.local_temperature(
            run, lt.equation_of_state(chain, np.linspace(0.5, 1.5, 11), method=EXACT)
        )
    np.testing.assert_allclose(heated["local_beta"][0], [np.nan, 0.7, 1.1, np.nan], atol=1e-6)


def test_an_impossible_energy_has_no_exact_match():
    run = lt.relax(lt.Chain(4, {"Z": 1}), 1, [0, 1], method=EXACT)
    run["energy"][0, 2] = -1.01
    with pytest.warns(lt.AccuracyWarning, match="At 1 of 2 times"):
        beta = lt.local_temperature(run, exact=True)["local_beta"]
    np.testing.assert_allclose(beta, [[np.nan] * 4, [1] * 4], atol=1e-4)


@pytest.mark.quick_cases(1)
@pytest.mark.parametrize("exact", [False, True])
def test_errors_follow_the_slope_of_the_equation_of_state(exact):
    chain = lt.Chain(8, {"Z": 1})
    run = lt.relax(chain, 0.5, [0], method=lt.Dense(), seed=1, workers=1)
    eos = None if exact else lt.equation_of_state(chain, np.linspace(0, 1, 21), method=EXACT)
    heated = lt.local_temperature(run, eos, exact=exact)
    np.testing.assert_allclose(heated["local_beta"], -np.arctanh(run["energy"]), atol=1e-4)
    np.testing.assert_allclose(
        heated["local_beta_error"], run["energy_error"] / (1 - run["energy"] ** 2), rtol=0.1
    )


def test_a_table_of_another_chain_is_refused():
    run = lt.relax(lt.Chain(4, PAPER), 1, [0], method=EXACT)
    for other in (
        lt.Chain(5, PAPER),
        lt.Chain(4, PAPER | {"Z": 1}),
        lt.Chain(4, PAPER, cyclic=True),
    ):
        with pytest.raises(lt.InputError, match="eos is for"):
            lt.local_temperature(run, lt.equation_of_state(other, [0, 1, 2], method=EXACT))
    with pytest.raises(lt.InputError, match="either eos"):
        lt.local_temperature(run)
    with pytest.raises(lt.InputError, match="result of equation_of_state, not one of relax"):
        lt.local_temperature(run, run)


@pytest.mark.slow
def test_a_ring_with_repeating_couplings_can_use_the_table_of_a_shorter_one():
    def ring(sites):
        return lt.Chain(sites, {"Z": {"repeat": [1, 0.5]}}, cyclic=True)

    beta = np.linspace(0.5, 1.5, 12)
    run, eos = (
        lt.relax(ring(12), beta, [0], method=EXACT),
        lt.equation_of_state(ring(4), BETAS, method=EXACT),
    )
    np.testing.assert_allclose(lt.local_temperature(run, eos)["local_beta"][0], beta, atol=2e-3)
