import numpy as np
import pytest

import mpsltpq as lt
from mpsltpq.methods.mps.solver import MPSSolver
from tests.exact import PAPER, paper_beta
from tests.pace import one_slow


@pytest.fixture(autouse=True)
def fewer_dense_samples(monkeypatch):
    monkeypatch.setattr("mpsltpq.studies.cross_validate._MOST_EXTRA_DENSE_SAMPLES", 48)


def cross_validate(method, cyclic=True, times=(0, 4), **options):
    chain = lt.Chain(12, PAPER, cyclic=cyclic)
    return lt.cross_validate(
        chain, paper_beta(12), times, method=method, seed=1, workers=1, **options
    )


@pytest.mark.slow
@one_slow("cyclic", True, False)
def test_a_sound_method_passes_both_comparisons(cyclic):
    result = cross_validate(lt.MPS(), cyclic)
    assert result["passed"]
    assert 0 < abs(result["state_energy_gap"]).max() < 1e-4
    assert 0.5 < (result["energy_sigmas"] ** 2).mean() ** 0.5 < 1.6


@pytest.mark.slow
def test_ensemble_has_only_the_averages_to_compare():
    result = cross_validate(lt.Ensemble(max_bond=24))
    assert result["passed"]
    assert "state_passed" not in result


@pytest.mark.slow
def test_too_small_a_bond_fails():
    result = cross_validate(lt.MPS(max_bond=6), cyclic=False, times=[0, 8], samples=4)
    assert not result["state_passed"]
    assert not result["passed"]


@pytest.mark.slow
def test_biased_random_states_fail_only_the_comparison_of_averages(monkeypatch):
    start = MPSSolver.start
    monkeypatch.setattr(
        MPSSolver, "start", lambda self, rng: start(self, rng).cooled(np.full(12, 1.0))
    )
    result = cross_validate(lt.MPS(initial_bond=16), paired=False)
    assert result["state_passed"]
    assert not result["averages_passed"]
    assert not result["passed"]


def test_too_few_samples_or_too_many_sites_are_refused():
    with pytest.raises(lt.InputError, match="samples must be at least 4"):
        cross_validate(lt.MPS(), samples=1)
    with pytest.raises(lt.InputError, match="Dense on 64 sites"):
        lt.cross_validate(lt.Chain(64, PAPER), 1, [0])
