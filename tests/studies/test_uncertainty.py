"""The ± of every study, `trusted` and the warnings, against exact answers."""

import re

import numpy as np
import pytest

import mpsltpq as lt
from mpsltpq.methods.tebd import Tebd
from tests.exact import ISING, PAPER, ExactChain, paper_beta
from validation import coverage
from validation.cases import drawn
from validation.exact_answers import Diagonalised, Hopping, TransverseIsing

quiet = pytest.mark.filterwarnings("ignore::mpsltpq.errors.AccuracyWarning")
hears_noise = pytest.mark.filterwarnings("error:The signal of")


def ising(beta, times):
    sites = len(beta)
    return TransverseIsing([0.25] * sites, [0.25] * sites).history(beta[None], times)[0][:, :, 0]


def test_the_exact_answers_agree_with_each_other():
    rng, times = np.random.default_rng(0), [0, 2]
    a, b, *fields = rng.uniform(0.2, 1, (4, 5))
    hopping = {"cdag c": -a, "c cdag": a, "n": b}
    for free, whole, own in (
        (TransverseIsing(a, b), Diagonalised(5, {"Z Z": a, "X": b}, False), fields[:1]),
        (Hopping(a, b, True), Diagonalised(5, hopping, True, "fermion", {"q": {"n": 1}}), fields),
    ):
        for found, expected in zip(
            free.history(own, times), whole.history(own, times), strict=True
        ):
            np.testing.assert_allclose(found, expected, atol=1e-12)


@pytest.mark.slow
@quiet
@pytest.mark.parametrize(
    ("studies", "count", "longest"),
    [
        (["relax"], 10, 7),
        pytest.param(
            ["equation_of_state", "green_kubo", "entropy_production"], 3, 5, marks=pytest.mark.slow
        ),
    ],
    ids=["relax", "others"],
)
def test_twice_the_uncertainty_covers_the_error_of_drawn_runs(studies, count, longest):
    """A small copy of validation/uncertainty.py. Only the first `count` cases are judged one by
    one, since the few values of a sampled run share their noise, and can all be off by chance.
    """
    cases = [drawn(3, number, longest, quick=True) for number in range(10)]
    scores = [getattr(coverage, name)(case)[1] for case in cases for name in studies]
    found, first = coverage.tally(scores), coverage.tally(scores[: count * len(studies)])
    assert min(found.covered, first.covered) >= 0.95
    assert first.least_covered >= 0.75
    assert found.worst_trusted <= 0.1
    assert found.stated_over_true < 4


@pytest.mark.slow
def test_a_weak_profile_is_as_accurate_as_a_strong_one():
    beta, times = lt.profiles.sine(20, mean=1.5, amplitude=0.002), [0, 3, 6]
    chain, method, exact = lt.Chain(20, ISING), lt.Ensemble(max_bond=24), ising(beta, times)[:, 1]
    run = lt.relax(chain, beta, times, method=method, workers=1)
    error = abs(run["current"] - exact)
    assert error.max() < 0.002 * np.abs(exact).max()
    assert error.max() < 2 * run["current_uncertainty"].max() < 0.01 * np.abs(exact).max()

    with pytest.warns(lt.AccuracyWarning, match="uncertainty of current.*Lower dt"):
        plain = lt.relax(chain, 1.5 + (beta - 1.5) / 2, times, method=method, paired=False)
    assert not plain["trusted"][-1]
    assert plain["truncation_error"].max() < plain.attrs["allowed_error"]
    error = abs(plain["current"] - exact / 2).max()
    assert 0.1 * np.abs(exact / 2).max() < error < 2 * plain["current_uncertainty"].max()


@pytest.mark.quick_cases(4)
@pytest.mark.parametrize("order", [2, 4])
@pytest.mark.parametrize("times", [[0, 0.3], [0, 4], [0, 0.4, 0.8, 1.2]], ids=str)
def test_the_trotter_part_is_the_trotter_error_or_a_little_more(order, times):
    beta, method = paper_beta(5), lt.Ensemble(order=order, dt=0.4 if order == 4 else None, cutoff=0)
    run = lt.relax(lt.Chain(5, PAPER), beta, times, method=method)
    error = run["energy"] - ExactChain(5, PAPER).history(beta, times)[0]
    shift = run["energy_trotter_shift"]
    assert np.corrcoef(shift.values.ravel(), error.values.ravel())[0, 1] > 0.9
    assert 1 < abs(shift).max() / abs(error).max() < 2.2


@pytest.mark.quick_cases(1)
@pytest.mark.parametrize("fermions", [False, True])
def test_what_wraps_round_a_ring_is_measured_and_ends_trust(fermions):
    # Rounding decides which degenerate states the Ising loop keeps, which matters more with time.
    beta, times = np.repeat([0.4, 0.6], 5), np.array([0, 1, 5 if fermions else 18])
    chain = (
        lt.models.t_v(10, t=0.5, v=0, cyclic=True) if fermions else lt.Chain(8, ISING, cyclic=True)
    )
    beta = beta if fermions else beta[1:-1]
    model = Hopping([0.5] * 10, [0] * 10, True) if fermions else Diagonalised(8, ISING, True)
    exact = model.history([beta, 0 * beta][: len(model.names)], times)[0][:, 1, 0]
    with pytest.warns(
        lt.AccuracyWarning, match="up to time 1:.*wraps round the ring.*leave out method"
    ):
        run = lt.relax(chain, beta, times, method=lt.Ensemble(max_bond=48, tolerance=0.05))
    error = abs(run["current"] - exact).max()
    assert error > 0.1 * np.abs(exact).max()
    assert 0.5 < abs(run["current_ring_shift"]).max() / error < 3


@hears_noise
def test_a_signal_lost_in_noise_says_how_many_samples_would_show_it():
    def relax(samples):
        beta, options = lt.profiles.sine(8, mean=1.5, amplitude=0.4), {"seed": 1, "workers": 1}
        return lt.relax(
            lt.Chain(8, PAPER), beta, [0, 2], method=lt.Dense(), samples=samples, **options
        )

    with pytest.warns(lt.AccuracyWarning, match="signal of .*current is lost") as caught:
        assert relax(6)["trusted"].all()
    needed = int(re.search(r"about ([\d,]+) samples", str(caught[0].message))[1].replace(",", ""))
    assert 6 < needed < 1000
    enough = relax(needed)
    assert abs(enough["current"]).max() > 3 * enough["current_error"].max()


@hears_noise
@pytest.mark.parametrize("method", [lt.MPS(initial_bond=8), lt.Ensemble(max_bond=32)], ids=repr)
def test_what_a_symmetry_holds_at_zero_has_no_signal_to_lose(method):
    options = {"method": method, "samples": 12, "seed": 1, "workers": 1, "observables": {"y": "Sy"}}
    run = lt.relax(lt.models.xxz(8), np.repeat([0.4, 0.8], 4), [0, 1], **options)
    signals = lt.error_budget(run)["signal"]
    assert run["trusted"].all()
    assert not signals[["spin", "spin_current", "y"]].any()
    assert signals["current"] == abs(run["current"]).max()
    exact = ExactChain(8, lt.models.xxz(8).terms)
    first, level = (exact.history(beta, [0])[0] for beta in (run["beta"].values, 0.6))
    assert signals["energy"] == pytest.approx(np.abs(first - level).max(), rel=0.2)


def test_companions_change_no_sample_and_without_them_the_uncertainty_is_unknown():
    own, bare = (
        lt.relax(
            lt.Chain(10, PAPER), paper_beta(10), [0, 1], method=method, samples=2, seed=1, workers=1
        )
        for method in (lt.MPS(max_bond=16), lt.MPS(max_bond=16, companion=False))
    )
    for name in ("energy", "current_error", "truncation_error"):
        assert own[name].equals(bare[name])
    assert (own["current_uncertainty"] >= own["current_error"]).all()
    assert bare["current_uncertainty"].isnull().all()
    assert not bare["trusted"].any()


def test_a_companion_that_breaks_down_leaves_only_the_raw_values(monkeypatch):
    evolved = Tebd.evolved

    def failing(self, state, time):
        if self.resolution.pace == "coarse":
            raise lt.NumericalError("the state has norm nan")
        return evolved(self, state, time)

    monkeypatch.setattr(Tebd, "evolved", failing)
    with pytest.warns(lt.AccuracyWarning, match="a run that measures it broke down"):
        run = lt.relax(lt.Chain(5, PAPER), paper_beta(5), [0, 1], method=lt.Ensemble())
    assert run["energy_uncertainty"].isnull().all("site").values.tolist() == [False, True]
    assert run["energy"].isnull().all("site").values.tolist() == [False, True]
    assert run["energy_raw"].notnull().all()


@pytest.mark.slow
def test_the_budget_adds_up_and_its_advice_helps():
    chain, beta, times = lt.Chain(12, PAPER), np.repeat([1, 2], 6), [0, 4]

    def budget(**settings):
        run = lt.relax(chain, beta, times, method=lt.Ensemble(tolerance=0.02, **settings))
        return lt.error_budget(run).loc["current"]

    rough, better, best = budget(max_bond=16), budget(max_bond=48), budget(max_bond=48, dt=0.5)
    assert [rough["advice"], better["advice"]] == ["raise max_bond", "lower dt"]
    assert rough["truncation"] > 4 * better["truncation"]
    assert better["trotter"] > 4 * best["trotter"]
    assert better["trotter"] <= better["uncertainty"] <= better["truncation"] + better["trotter"]


def test_a_name_that_an_uncertainty_needs_is_refused():
    with pytest.raises(lt.InputError, match="use the name 'bond_uncertainty' already"):
        lt.relax(lt.Chain(4, PAPER), 1, [0], observables={"bond": "Z Z", "bond_uncertainty": "X"})
