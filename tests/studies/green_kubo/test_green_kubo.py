from functools import cache

import numpy as np
import pytest

import mpsltpq as lt
from tests.exact import PAPER, ExactChain
from tests.pace import one_slow

no_plateau = pytest.mark.filterwarnings("ignore:There is no plateau")
TIMES = np.array([0, 1, 2, 3])


@cache
def exact_curves(sites, cyclic, chiral=0):
    """The projected correlation, its integral and the energy's variance per site, at β = 1.5."""
    exact = ExactChain(sites, PAPER | {"X Y": chiral, "Y": chiral}, cyclic)
    energies, states = exact.spectrum
    p = np.exp(-1.5 * energies) / np.exp(-1.5 * energies).sum()
    current = states.conj().T @ (sum(exact.currents) @ states)
    current -= p @ np.diagonal(current) * np.eye(len(p))
    centred = energies - p @ energies
    current -= (p * centred) @ np.diagonal(current) / (p @ centred**2) * np.diag(centred)
    weights, gaps = p[:, None] * np.abs(current) ** 2 / sites, energies[:, None] - energies
    correlation = [np.sum(weights * np.cos(gaps * t)) for t in TIMES]
    integral = [np.sum(weights * t * np.sinc(gaps * t / np.pi)) for t in TIMES]
    return (
        np.array(correlation),
        np.array(integral),
        (p @ energies**2 - (p @ energies) ** 2) / sites,
    )


@pytest.mark.quick_cases(2)
@no_plateau
@one_slow("cyclic", True, False)
@pytest.mark.parametrize("method", [lt.MPS(initial_bond=16), lt.Dense(), lt.Ensemble()], ids=repr)
def test_ten_sites_match_full_diagonalisation(method, cyclic):
    run = lt.green_kubo(
        lt.Chain(10, PAPER, cyclic=cyclic), 1.5, TIMES, method=method, samples=10, seed=1, workers=1
    )
    correlation, integral, variance = exact_curves(10, cyclic)
    assert run["trusted"].all()
    for name, expected in (
        ("correlation", correlation),
        ("conductivity", 2.25 * integral),
        ("diffusivity", integral / variance),
    ):
        scale = np.abs(expected).max()
        assert run[f"{name}_error"].max() < 0.05 * scale
        assert (abs(run[name] - expected) < 4 * run[f"{name}_error"] + 0.01 * scale).all()


@pytest.mark.quick_cases(1)
@no_plateau
@pytest.mark.parametrize(
    "method", [lt.MPS(initial_bond=1, companion=False), lt.Ensemble()], ids=repr
)
def test_the_mean_current_is_subtracted_where_time_reversal_is_broken(method):
    chain = lt.Chain(5, PAPER | {"X Y": 0.3, "Y": 0.3}, cyclic=True)
    run = lt.green_kubo(chain, 1.5, TIMES[:2], method=method, samples=120, seed=1, workers=1)
    expected = exact_curves(5, True, 0.3)[0][:2]
    assert (
        abs(run["correlation"] - expected) < 4 * run["correlation_error"] + 1e-3 * expected[0]
    ).all()
    assert run["correlation_error"].max() < 0.04 * expected[0]


@pytest.mark.slow
@no_plateau
def test_a_long_mps_ring_has_the_correlation_of_the_infinite_chain():
    chain = lt.Chain(31, PAPER, cyclic=True)
    run = lt.green_kubo(
        chain,
        1.5,
        [0, 1],
        method=lt.MPS(max_bond=16, initial_bond=4, companion=False),
        samples=6,
        seed=1,
        workers=1,
    )
    assert (
        abs(run["correlation"] - exact_curves(10, True)[0][:2]) < 4 * run["correlation_error"]
    ).all()
    assert run["correlation_error"].max() < 0.005


@pytest.mark.slow
def test_the_mixed_field_ising_chain_has_its_published_diffusion_constant():
    chain = lt.Chain(100, {"Z Z": 1, "X": 1.4, "Z": 0.9045}, cyclic=True)
    run = lt.green_kubo(chain, 0, [0, 20], method=lt.Ensemble())
    assert run["correlation"][0] == pytest.approx(7.84, rel=1e-3)
    assert 1.38 < run["plateau_diffusivity"] < 1.47
    # So early, the integral looks just like one that will grow on, and the ± must allow for that.
    assert abs(run["plateau_diffusivity"] - 1.446) < run["plateau_diffusivity_error"] < 0.2
    assert run["plateau_conductivity"] == 0


@pytest.mark.slow
def test_the_budget_of_a_plateau_blames_the_bond_for_its_truncation():
    run = lt.green_kubo(
        lt.Chain(64, PAPER, cyclic=True), 0.5, [50], method=lt.Ensemble(max_bond=48)
    )
    row = lt.error_budget(run).loc["plateau_conductivity"]
    assert row["advice"] == "raise max_bond"
    assert row["other"] < row["truncation"] / 2
    assert row["uncertainty"] >= run["plateau_conductivity_error"]


@pytest.mark.slow
def test_a_conserved_current_has_no_plateau():
    chain = lt.Chain(20, {"Sx Sx": 1, "Sy Sy": 1, "Sz Sz": 0.5}, cyclic=True)
    with pytest.warns(lt.AccuracyWarning, match="no plateau.*still changes"):
        run = lt.green_kubo(chain, 0, [0, 6, 12], smoothing=3, method=lt.Ensemble(max_bond=32))
    np.testing.assert_allclose(run["correlation"], 1.5 / 32, rtol=0.01)
    assert np.isnan(run["plateau_conductivity"])
    assert "no plateau" in run.attrs["plateau"]


@pytest.mark.slow
def test_no_plateau_is_read_from_untrusted_times():
    with pytest.warns(lt.AccuracyWarning) as caught:
        run = lt.green_kubo(
            lt.Chain(12, PAPER),
            1.5,
            [0, 35],
            method=lt.MPS(max_bond=6),
            samples=2,
            seed=1,
            workers=1,
        )
    assert [
        "trusted only" in str(caught[0].message),
        "takes a trusted time" in str(caught[1].message),
    ] == [True] * 2
    assert np.isnan(run["plateau_conductivity"])


@pytest.mark.parametrize(
    ("beta", "times", "message"),
    [(np.ones(6), [1], "beta must be a finite real"), (1, [0], "past 0")],
)
def test_bad_input_is_refused(beta, times, message):
    with pytest.raises(lt.InputError, match=message):
        lt.green_kubo(lt.Chain(6, PAPER), beta, times)


@pytest.mark.slow
@no_plateau
def test_an_integrable_chain_gets_no_plateau_from_truncation():
    """It would be below 0.6, where Ljubotina, Žnidarič and Prosen have passed 0.643 by t = 200."""
    run = lt.green_kubo(lt.models.xxz(64, delta=2, cyclic=True), 0, [30], method=lt.Ensemble())
    assert run["plateau_onsager"].sel(charge="spin", force="spin").isnull()
    weight = run["drude_weight"].sel(charge="energy", force="energy")
    assert weight == pytest.approx(9 / 32, rel=0.01)


@no_plateau
def test_wide_cells_are_kicked_by_mpos_as_the_exact_current_would():
    terms, times = {"Sx Sx": 1, "Sz Sz": 0.6, "Sx": 0.4, "Sz*Sz": 0.3}, np.array([0, 0.2])
    exact = ExactChain(5, terms, site="spin-1")
    energies, states = exact.spectrum
    p = np.exp(-0.3 * energies) / np.exp(-0.3 * energies).sum()
    weights = p[:, None] * np.abs(states.conj().T @ (sum(exact.currents) @ states)) ** 2 / 5
    wanted = [np.sum(weights * np.cos((energies[:, None] - energies) * t)) for t in times]
    chain, method = lt.Chain(5, terms, site="spin-1"), lt.Ensemble(max_bond=48)
    run = lt.green_kubo(chain, 0.3, times, method=method, workers=1)
    errors = np.abs(run["correlation"] - wanted)
    assert (errors < np.minimum(2 * run["correlation_uncertainty"], 2e-3 * wanted[0])).all()
