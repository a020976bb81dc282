"""Steady states that are slow to come, or are not the only one."""

import numpy as np
import pytest
from scipy.linalg import expm

import mpsltpq as lt
from mpsltpq.studies.steady_state.slow_modes import still_to_come
from tests.exact import ExactChain


def spins_in_the_end(exact, baths, state):
    """By the Lindblad equation, on the whole density matrix."""
    jumps = [r**0.5 * exact.word(w, b.sites).toarray() for b in baths for w, r in b.jumps.items()]
    left = -1j * exact.weighted(np.ones(exact.sites)) - sum(j.T @ j for j in jumps) / 2
    unit = np.eye(len(left))
    flow = np.kron(left, unit) + np.kron(unit, left.conj()) + sum(np.kron(j, j) for j in jumps)
    rho = (expm(1e6 * flow) @ state.ravel()).reshape(unit.shape)
    return [np.trace(exact.word("Sz", n) @ rho).real for n in range(exact.sites)]


@pytest.mark.slow
def test_a_spin_behind_a_weak_bond_gets_to_its_steady_value():
    terms = {
        word: np.array([1, 0.01]) * c for word, c in {"Sx Sx": 1, "Sy Sy": 1, "Sz Sz": 0.5}.items()
    }
    baths = [lt.Bath(0, {"S+": 1}), lt.Bath(1, {"S+": 0.5, "S-": 0.5})]
    chain = lt.Chain(3, terms, charges={"spin": {"Sz": 1}})
    found = lt.steady_state(chain, baths, method=lt.Ensemble(), steadiness=0.02, workers=1)
    exact = spins_in_the_end(ExactChain(3, terms), baths, np.eye(8) / 8)
    assert exact[2] > 0.1
    assert (abs(found["spin"] - exact) < 2 * found["spin_uncertainty"] + 1e-4).all()
    assert found["spin_uncertainty"].max() < 0.02


def test_a_clean_exponential_shows_what_is_left_of_it_and_jitter_does_not():
    times = np.array([10, 12, 14.3, 16.6, 19.2])
    readings = np.transpose([np.exp(-times / 500), np.random.default_rng(0).normal(size=5)])
    np.testing.assert_allclose(still_to_come(readings, times, 1e4), [readings[-1, 0], 0], rtol=0.01)


@pytest.mark.parametrize("sites", [6, 40])
def test_a_ring_with_a_mirror_symmetry_has_no_unique_steady_state(sites):
    baths = [lt.Bath(0, {"S+": 1}), lt.Bath(sites // 2, {"S-": 0.5})]
    with pytest.raises(lt.InputError, match=r"mirror.*give start"):
        lt.steady_state(lt.models.xxz(sites, cyclic=True), baths)


def test_a_symmetry_that_was_not_declared_is_found():
    with pytest.raises(lt.InputError, match="share a symmetry"):
        lt.steady_state(lt.Chain(7, {"Z Z": 1, "X": 0.7}), [lt.Bath([0, 5], {"X": 1})])


@pytest.mark.quick_cases(1)
@pytest.mark.filterwarnings("ignore::mpsltpq.errors.AccuracyWarning")
@pytest.mark.parametrize("first", [0, 1])
def test_a_start_chooses_among_steady_states(first):
    chain, baths = lt.models.xxz(3), [lt.Bath(1, {"S+": 1, "S-": 0.3})]
    found = lt.steady_state(chain, baths, start=lt.states.product([first, 0, 0]), workers=1)
    exact = spins_in_the_end(ExactChain(3, chain.terms), baths, np.diag(np.eye(8)[4 * first]))
    assert (abs(found["spin"] - exact) < 2 * found["spin_uncertainty"]).all()
    assert found["spin_uncertainty"].max() < 0.02  # the two starts end 0.16 apart
