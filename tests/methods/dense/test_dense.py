import numpy as np
import pytest

import mpsltpq as lt
from mpsltpq.methods.dense import block_operator
from mpsltpq.model.chain import system_of
from mpsltpq.running.resolve.solvers import dense_solver
from tests.exact import PAPER, ExactChain, paper_beta, random_terms

COMPLEX = PAPER | {"X Y": 0.3, "Y": np.linspace(0, 0.4, 9)}


@pytest.mark.quick_cases(1)
@pytest.mark.parametrize("cyclic", [False, True])
@pytest.mark.parametrize("terms", [PAPER, COMPLEX], ids=["real", "complex"])
@pytest.mark.parametrize(("recipe", "accuracy"), [("chebyshev", 1e-12), ("paper", 1e-7)])
def test_both_recipes_match_full_diagonalisation(recipe, accuracy, terms, cyclic):
    chain, exact = lt.Chain(9, terms, cyclic=cyclic), ExactChain(9, terms, cyclic)
    start = lt.prepare(chain, 0, method=lt.Dense(), seed=1)
    cooled = exact.exp_k(paper_beta(9), -0.5) @ start.to_dense()
    norm = np.linalg.norm(cooled)
    state = lt.prepare(chain, paper_beta(9), method=lt.Dense(recipe=recipe), seed=1).evolve(3)
    np.testing.assert_allclose(state.to_dense(), exact.propagator(3) @ cooled / norm, atol=accuracy)
    assert state.log_z == pytest.approx(start.log_z + 2 * np.log(norm), abs=1e-11)


@pytest.mark.quick_cases(5)
@pytest.mark.parametrize("piece", [1 << 3, 1 << 6, 1 << 14])
@pytest.mark.parametrize(("sites", "site"), [(9, "spin-1/2"), (6, "spin-1")])
@pytest.mark.parametrize("seed", range(3))
def test_h_in_pieces_is_the_sparse_matrix(piece, sites, site, seed, monkeypatch):
    monkeypatch.setattr(block_operator, "_PIECE", piece)
    rng = np.random.default_rng(seed)
    terms = random_terms(rng, sites, site) if seed else {"Sz Sx": 1, "Sx": 0.3}
    solver = dense_solver(lt.Dense(), system_of(lt.Chain(sites, terms, cyclic=True, site=site)))
    vector, h = solver.start(rng).to_dense(), solver.hamiltonian
    expected = sum(ExactChain(sites, terms, True, site).densities) @ vector
    np.testing.assert_allclose(
        h.radius * h.shifted(vector) + h.centre * vector, expected, atol=1e-13
    )


@pytest.mark.quick_cases(1)
@pytest.mark.parametrize("recipe", ["chebyshev", "paper"])
def test_deep_cooling_reaches_the_ground_state(recipe):
    ground = ExactChain(8, PAPER, cyclic=True).spectrum[0][0]
    state = lt.prepare(lt.Chain(8, PAPER, cyclic=True), 800, method=lt.Dense(recipe=recipe), seed=1)
    assert state.energy().sum() == pytest.approx(ground, abs=1e-10)
    assert state.log_z == pytest.approx(-800 * ground, abs=6)


def test_a_very_long_evolution_stays_exact():
    state = lt.prepare(lt.Chain(6, PAPER), 1, method=lt.Dense(), seed=1)
    expected = ExactChain(6, PAPER).propagator(2500) @ state.to_dense()
    np.testing.assert_allclose(state.evolve(2500).to_dense(), expected, atol=1e-10)


def test_a_long_runge_kutta_step_is_warned_of():
    with pytest.warns(lt.AccuracyWarning, match=r"dt=0\.01 is safe"):
        lt.prepare(lt.Chain(8, PAPER), 1, method=lt.Dense(recipe="paper", dt=0.5))
