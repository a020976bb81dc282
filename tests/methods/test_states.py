"""What holds for the states of every method."""

import dataclasses

import numpy as np
import pytest

import mpsltpq as lt
from tests.exact import PAPER, ExactChain, paper_beta, random_terms

METHODS = [lt.MPS(), lt.Dense(), lt.Ensemble(), lt.Exact()]
every_method = pytest.mark.parametrize("method", METHODS, ids=repr)


def exact_state(exact, chain, beta, time, method):
    """The state and its log Z, from the method's own start at infinite temperature."""
    start = lt.prepare(chain, 0, method=method, seed=1)
    if start.to_dense().ndim == 2:
        return exact.gibbs(beta, time)
    vector = exact.propagator(time) @ exact.exp_k(beta, -0.5) @ start.to_dense()
    norm = np.linalg.norm(vector)
    return vector / norm, start.log_z + 2 * np.log(norm)


@pytest.mark.quick_cases(3, 4, 23)
@every_method
@pytest.mark.parametrize("seed", range(8))
def test_random_chains_agree_with_full_diagonalisation(method, seed):
    rng = np.random.default_rng(seed)
    site, cyclic = "spin-1" if seed % 4 == 3 else "spin-1/2", seed % 3 != 1
    sites = 3 if site == "spin-1" else int(rng.integers(3 if cyclic else 2, 8))
    terms, beta = random_terms(rng, sites, site), rng.normal(size=sites)
    chain, exact = (
        lt.Chain(sites, terms, cyclic=cyclic, site=site),
        ExactChain(sites, terms, cyclic, site),
    )
    state = lt.prepare(chain, beta, method=method, seed=1).evolve(1.3)
    expected, log_z = exact_state(exact, chain, beta, 1.3, method)
    np.testing.assert_allclose(
        [state.energy(), state.current()], exact.profiles(expected), atol=1e-3
    )
    np.testing.assert_allclose(state.to_dense(), expected, atol=1e-3)
    assert state.log_z == pytest.approx(log_z, abs=1e-4)
    assert state.trusted


@every_method
@pytest.mark.parametrize(
    "beta", [0, -1.2, np.linspace(-1, 1, 6)], ids=["0", "negative", "crossing"]
)
def test_beta_may_be_zero_or_negative(method, beta):
    chain, exact = lt.Chain(6, PAPER), ExactChain(6, PAPER)
    state = lt.prepare(chain, beta, method=method, seed=1).evolve(1)
    expected, _ = exact_state(exact, chain, beta, 1, method)
    np.testing.assert_allclose(state.energy(), exact.profiles(expected)[0], atol=1e-4)


@every_method
def test_evolving_back_gives_the_first_state_and_leaves_it_unchanged(method):
    state = lt.prepare(lt.Chain(7, PAPER, cyclic=True), paper_beta(7), method=method, seed=1)
    first = state.to_dense()
    later = state.evolve(2)
    assert np.abs(later.energy() - state.energy()).max() > 1e-3
    np.testing.assert_allclose(later.evolve(-2).to_dense(), first, atol=1e-9)
    np.testing.assert_array_equal(state.evolve(0).to_dense(), first)
    assert (state.time, later.time, later.log_z) == (0, 2, state.log_z)


@every_method
@pytest.mark.parametrize("scale", [100, 0.01])
def test_default_settings_follow_the_size_of_the_couplings(method, scale):
    def run(factor):
        chain = lt.Chain(5, {word: factor * c for word, c in PAPER.items()}, cyclic=True)
        state = lt.prepare(chain, paper_beta(5) / factor, method=method, seed=1).evolve(2 / factor)
        return state.energy() / factor, state.current() / factor**2

    np.testing.assert_allclose(run(scale), run(1), atol=1e-8)


@every_method
def test_a_large_constant_only_shifts_energy_and_log_z(method):
    plain, shifted = (
        lt.prepare(lt.Chain(6, PAPER | {"I": offset}), 1.5, method=method, seed=1).evolve(1)
        for offset in (0, 5000)
    )
    np.testing.assert_allclose(shifted.energy() - 5000, plain.energy(), atol=1e-7)
    assert shifted.log_z + 6 * 1.5 * 5000 == pytest.approx(plain.log_z, abs=1e-7)


@every_method
@pytest.mark.parametrize("cyclic", [False, True])
def test_expect_reads_any_word_at_every_site(method, cyclic):
    exact = ExactChain(7, PAPER, cyclic)
    state = lt.prepare(lt.Chain(7, PAPER, cyclic=cyclic), paper_beta(7), method=method, seed=1)
    state = state.evolve(1)
    dense = state.to_dense()
    rho = dense if dense.ndim == 2 else np.outer(dense, dense.conj())
    for word in ("Z", "Z I X", "S+ S-", "X Y*Z I Z"):
        expected = [np.trace(exact.word(word, n) @ rho) for n in range(7)]
        np.testing.assert_allclose(state.expect(word), expected, atol=1e-9)
    np.testing.assert_allclose(state.expect(PAPER), state.energy(), atol=1e-12)
    assert state.expect("Z Z").dtype == float


@every_method
def test_a_method_is_an_immutable_value(method):
    assert {method: 1}[dataclasses.replace(method)] == 1
    with pytest.raises(dataclasses.FrozenInstanceError):
        method.dt = 1


@pytest.mark.parametrize(
    ("kind", "settings", "message"),
    [
        (lt.MPS, {"max_bond": 0}, "max_bond must be at least 1"),
        (lt.MPS, {"max_bond": "64"}, "max_bond must be a whole number"),
        (lt.MPS, {"max_bond": 8, "initial_bond": 9}, "initial_bond must be at most 8"),
        (lt.MPS, {"order": 3}, "order must be 2 or 4"),
        (lt.MPS, {"dt": 0}, "dt must be greater than 0"),
        (lt.MPS, {"cutoff": 1}, "cutoff must be"),
        (lt.Ensemble, {"tolerance": np.nan}, "tolerance must be a finite"),
        (lt.Dense, {"recipe": "papr"}, "Did you mean 'paper'"),
    ],
)
def test_a_bad_setting_is_refused_by_name(kind, settings, message):
    with pytest.raises(lt.InputError, match=message):
        kind(**settings)


def test_a_step_for_dense_vectors_is_refused_where_it_would_do_nothing():
    with pytest.raises(lt.InputError, match="only with recipe='paper', or a drive"):
        lt.prepare(lt.models.xxz(4), 1, method=lt.Dense(dt=0.1))


@pytest.mark.parametrize(
    ("sites", "method", "message"),
    [
        (40, lt.Dense(), r"Dense on 40 sites would need about \d+ TiB"),
        (5000, lt.Dense(), r"1e15\d\d bytes"),
        (100, lt.MPS(max_bond=10**6), "max_bond=1000000 on 100 sites would need"),
        (100, lt.Ensemble(max_bond=10**6), "Lower max_bond"),
        (100, lt.Ensemble(max_bond=8), "max_bond of at least 16"),
        (100, lt.MPS(dt=1e-12), "too short"),
    ],
)
def test_what_cannot_be_run_is_refused_with_what_it_needs(sites, method, message):
    with pytest.raises(lt.InputError, match=message):
        lt.prepare(lt.Chain(sites, PAPER), 1, method=method)
