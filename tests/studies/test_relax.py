import numpy as np
import pytest

import mpsltpq as lt
from mpsltpq.running import plan
from mpsltpq.uncertainty.estimate import weighted_mean
from tests.exact import (
    ISING,
    PAPER,
    TABLE,
    TABLE_LOG_Z,
    TABLE_TIMES,
    ExactChain,
    paper_beta,
    table_entries,
)
from tests.pace import one_slow
from validation.free_fermions import transverse_ising
from validation.sampling import sigmas


def relax(*arguments, **options):
    return lt.relax(*arguments, **{"seed": 1, "workers": 1} | options)


@pytest.mark.quick_cases(4)
@one_slow("cyclic", True, False)
@pytest.mark.parametrize(
    ("method", "samples", "paired"),
    [
        (lt.MPS(initial_bond=16, companion=False), 8, True),
        (lt.Dense(), 96, False),
        (lt.Dense(), 16, True),
    ],
    ids=["mps", "dense", "paired dense"],
)
def test_the_table_for_ten_sites_is_met_within_small_error_bars(method, samples, paired, cyclic):
    chain = lt.Chain(10, PAPER, cyclic=cyclic)
    run = relax(chain, paper_beta(10), TABLE_TIMES, method=method, samples=samples, paired=paired)
    errors = table_entries(run, "_error")
    assert errors.max() < 0.016 / 5
    z = (table_entries(run) - TABLE[cyclic]) / errors
    assert np.abs(z).max() < 4
    assert np.sqrt(np.mean(z**2)) < 1.6
    assert abs(run["log_z"] - TABLE_LOG_Z[cyclic]) < 4 * run["log_z_error"] < 0.05


@pytest.mark.slow
def test_full_diagonalisation_and_free_fermions_give_the_published_answers():
    for cyclic in (False, True):
        energy, current = ExactChain(10, PAPER, cyclic).history(paper_beta(10), [5])
        np.testing.assert_allclose(
            [energy[0, 2], current[0, 5]], TABLE[cyclic][1, [1, 5]], atol=1e-9
        )
    small = transverse_ising(0.25, 0.25, paper_beta(7), [3], cyclic=False)
    np.testing.assert_allclose(
        small[:2], ExactChain(7, ISING).history(paper_beta(7), [3]), atol=1e-13
    )
    ring = transverse_ising(0.25, 0.25, paper_beta(64), [50], cyclic=True)
    found = [ring.log_z, *ring.energy[0, [0, 16]], ring.current[0, 32]]
    assert found == pytest.approx(
        [52.852041611, -0.164843504, -0.170777412, -0.003311114], abs=1e-9
    )


@pytest.mark.slow
@one_slow("cyclic", True, False)
def test_64_sites_match_free_fermions(cyclic):
    beta, times = paper_beta(64), [0, 2]
    run = relax(
        lt.Chain(64, ISING, cyclic=cyclic),
        beta,
        times,
        method=lt.MPS(max_bond=10, initial_bond=4, tolerance=0.004, companion=False),
        samples=12,
    )
    exact = transverse_ising(0.25, 0.25, beta, times, cyclic)
    assert run["energy_error"].mean() < 0.017 / 10
    for name in ("energy", "current"):
        assert 0.7 < np.sqrt(np.mean(sigmas(run, getattr(exact, name), name) ** 2)) < 1.4


@pytest.mark.parametrize("paired", [False, True])
@pytest.mark.slow
def test_about_68_percent_of_values_lie_within_one_error_bar(paired):
    beta, method = paper_beta(16), lt.MPS(max_bond=12, initial_bond=4, dt=2)
    exact = transverse_ising(0.25, 0.25, beta, [0], cyclic=False).energy
    runs = (
        relax(lt.Chain(16, ISING), beta, [0], method=method, samples=20, seed=seed, paired=paired)
        for seed in range(25)
    )
    z = np.concatenate([sigmas(run, exact, "energy") for run in runs])
    assert 0.61 < np.mean(np.abs(z) < 1) < 0.74


@pytest.mark.slow
def test_product_states_give_the_right_average_only_with_their_weights():
    method = lt.MPS(
        initial_bond=1, order=2, dt=1, companion=False
    )  # the terms commute, so one step is exact
    run = relax(lt.Chain(2, {"Z": 1}), 1, [0], method=method, samples=1200, paired=False)
    assert run["energy_error"].max() < 0.02
    assert abs(run["energy"] + np.tanh(1)).max() < 0.035
    assert abs(run["sample_energy"].mean("sample") + np.tanh(1)).min() > 0.1


@pytest.mark.quick_cases(3, 5)
@pytest.mark.parametrize(("word", "size"), [("Z", 1), ("Sz", 0.5)])
@pytest.mark.parametrize(
    "method",
    [lt.MPS(initial_bond=8, order=2, companion=False), lt.Dense(), lt.Ensemble()],
    ids=repr,
)
def test_a_field_alone_gives_tanh_and_no_current(method, word, size):
    beta = np.linspace(-1, 2, 8)
    run = relax(lt.Chain(8, {word: 1}, cyclic=True), beta, [0, 2], method=method, samples=96)
    assert run["energy_error"].max() < 0.04
    assert (abs(run["energy"] + size * np.tanh(size * beta)) < 4 * run["energy_error"] + 1e-9).all()
    assert not run["current"].any()


@pytest.mark.quick_cases(0, 1)
@pytest.mark.parametrize("method", [lt.MPS(), lt.Dense(), lt.Ensemble()], ids=repr)
def test_uneven_times_are_hit_exactly(method):
    chain, times = lt.Chain(4, PAPER, cyclic=True), [0.13, 1, 1.01, 7.3]
    run = relax(chain, paper_beta(4), times, method=method, samples=3)
    grid = relax(
        chain, paper_beta(4), np.union1d(times, np.arange(30) / 4), method=method, samples=3
    )
    assert list(run["time"]) == times
    np.testing.assert_allclose(run["energy"], grid["energy"].sel(time=times), atol=1e-4)


@pytest.mark.quick_cases(0, 1)
@pytest.mark.parametrize(
    "method", [lt.MPS(initial_bond=8, companion=False), lt.Ensemble(max_bond=32)], ids=repr
)
def test_uniform_beta_gives_the_flat_profile_of_equilibrium(method):
    """Unpaired, since at uniform β a sample would be its own control variate."""
    run = relax(
        lt.Chain(6, PAPER, cyclic=True), 1.5, [0, 3], method=method, samples=64, paired=False
    )
    exact = ExactChain(6, PAPER, cyclic=True).history(np.full(6, 1.5), [0])[0].mean()
    assert (abs(run["energy"] - exact) < 4 * run["energy_error"] + 2e-4).all()
    assert run["energy_error"].max() < 0.06 * abs(exact)


@pytest.mark.slow
def test_a_thousand_cold_sites_stay_finite_and_warn_of_few_samples():
    method = lt.MPS(max_bond=4, dt=1.5, cutoff=1e-6, companion=False)
    with pytest.warns(lt.AccuracyWarning, match="Few samples carry the result"):
        run = relax(lt.Chain(1000, PAPER), 50, [0], method=method, samples=2, paired=False)
    ring = lt.Chain(16, PAPER, cyclic=True)
    ground = lt.prepare(ring, 200, method=lt.Dense(), seed=1).energy().mean()
    assert run["energy"].mean() == pytest.approx(ground, abs=2e-3)
    assert run["log_z"] == pytest.approx(-50 * 1000 * ground, rel=0.05)
    assert np.isfinite(run["energy_error"]).all()


@pytest.mark.slow
def test_one_warning_names_the_last_trusted_time_and_the_remedy():
    with pytest.warns(lt.AccuracyWarning) as caught:
        run = relax(
            lt.Chain(16, PAPER), paper_beta(16), np.arange(9), method=lt.MPS(max_bond=12), samples=4
        )
    last = int(run["time"][run["trusted"]][-1])
    assert 0 < last < 8
    [warning] = caught
    for words in (f"only up to time {last}:", "Raise max_bond", "leave out method"):
        assert words in str(warning.message)


def test_one_sample_has_nan_error_bars():
    run = relax(lt.Chain(8, PAPER), paper_beta(8), 1, samples=1)
    assert run["energy_error"].isnull().all()
    assert run["energy"].notnull().all()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("beta", "gain"),
    [(paper_beta(24), 80), (np.repeat([0.2, 3], 12), 1), (np.repeat([0, 8], 12), 0.95)],
    ids=["gentle", "steep", "frozen half"],
)
@pytest.mark.filterwarnings("ignore:Few samples")
def test_pairing_cuts_the_variance_and_keeps_energy_conserved(beta, gain):
    method = lt.MPS(max_bond=12, initial_bond=4, dt=1.5, tolerance=0.004, companion=False)
    run = relax(lt.Chain(24, PAPER), beta, [0, 1], method=method, samples=12)
    plain = weighted_mean(run["sample_energy"].values, run["sample_log_z"].values).error
    assert np.mean(plain**2) > gain * np.mean(run["energy_error"] ** 2)
    assert np.mean(plain[:, 16:] ** 2) > 0.9 * np.mean(run["energy_error"][:, 16:] ** 2)
    assert np.ptp(run["energy"].mean("site").values) < 1e-5


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"beta": np.ones(63)}, "beta has 63 values but the chain has 64 sites"),
        ({"beta": [1] * 63 + [np.nan]}, "beta is nan at position 63"),
        ({"beta": "hot"}, "beta must be a real number"),
        ({"beta": 1j}, "beta must be a real number"),
        ({"beta": 1e300}, "beta reaches"),
        ({"times": [0, 2, 1]}, "times must increase, but 2 is followed by 1"),
        ({"times": [-1, 0]}, "times starts at -1"),
        ({"times": []}, "times has 0 values"),
        ({"times": [0, 1e12]}, "times reaches"),
        ({"samples": 0}, "samples must be at least 1"),
        ({"samples": 10**7, "times": np.arange(1000)}, "fewer samples or times"),
        ({"seed": -1}, "seed must be at least 0"),
        ({"workers": 0}, "workers must be at least 1"),
        ({"paired": "yes"}, "paired must be true or false"),
        ({"method": lt.MPS}, "with its brackets"),
        ({"chain": PAPER}, "chain must be a Chain"),
    ],
)
def test_bad_input_is_refused_before_any_work(changes, message, monkeypatch):
    monkeypatch.delattr(plan, "sample_round")
    with pytest.raises(lt.InputError, match=message):
        lt.relax(**{"chain": lt.Chain(64, PAPER), "beta": 1, "times": [0, 1]} | changes)
