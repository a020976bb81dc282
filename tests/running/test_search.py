"""`accuracy=` and `time_limit=`."""

import json

import numpy as np
import pytest
import xarray as xr

import mpsltpq as lt
from mpsltpq.files.study_file import plan_study
from mpsltpq.running import loop
from mpsltpq.running.loop import execute
from mpsltpq.running.plan import Turn
from tests.exact import PAPER, ExactChain, paper_beta
from tests.inside import strategy
from tests.release.surface import command
from tests.studies.test_entropy_production import exact_production
from tests.studies.test_fluctuation_theorem import Protocol, exact_forward
from validation.exact_answers import Diagonalised

CHAIN, BETA, TIMES = lt.Chain(6, PAPER), paper_beta(6), [0, 2]


def largest_error(run, exact):
    return abs(run["current"] - exact[1]).max() / np.abs(exact[1]).max()


@pytest.mark.quick_cases(0)
@pytest.mark.parametrize(("sites", "accuracy"), [(6, 1e-4), (9, 2e-3)])
def test_the_accuracy_is_reached_and_the_settings_repeat_the_result(sites, accuracy, capsys):
    beta, times = np.repeat([1, 2], [3, sites - 3]), [0, 5]
    options = {"method": lt.Ensemble(), "accuracy": accuracy, "progress": True}
    run = lt.relax(lt.Chain(sites, PAPER), beta, times, **options)
    assert "relax, round 2: Ensemble(" in capsys.readouterr().err
    assert largest_error(run, ExactChain(sites, PAPER).history(beta, times)) < accuracy
    assert accuracy / 30 < run.attrs["accuracy_reached"] <= accuracy
    again = execute(plan_study(json.loads(run.attrs["settings"]), None))
    values = ["energy", "current", "log_z", "trusted"]
    xr.testing.assert_equal(again[values], run[values])
    # An earlier round stands in for the run at half the bond, though its cutoff is finer.
    stated = float(run["current_uncertainty"].max())
    assert again["current_uncertainty"].max() == pytest.approx(stated, rel=0.2)


def test_samples_are_added_and_none_is_drawn_twice(begun):
    run = lt.relax(CHAIN, BETA, TIMES, method=lt.Dense(), accuracy=0.1, seed=1, workers=1)
    assert len(set(begun)) == len(begun) == 2 * run.attrs["samples"] > 16
    assert run["current_uncertainty"].max() <= 0.1 * abs(run["current"]).max()
    assert largest_error(run, ExactChain(6, PAPER).history(BETA, TIMES)) < 0.3


@pytest.mark.slow
def test_a_short_ring_that_a_signal_wraps_is_held_exactly_or_left_to_dense():
    chain, beta, times = lt.Chain(8, PAPER, cyclic=True), np.repeat([0.5, 1], 4), [0, 14]
    run = lt.relax(chain, beta, times, accuracy=0.02, workers=1)
    assert "caveat" not in run.attrs
    assert largest_error(run, ExactChain(8, PAPER, True).history(beta, times)) < 0.02


def exact_entropy(exact, beta):
    rho, log_z = exact.gibbs(np.full(4, beta))
    return (beta * exact.profiles(rho)[0].sum() + log_z) / 4


def exact_conductivity(exact):
    model = Diagonalised(4, PAPER, False)
    return 1.5**2 * model.current_correlation([1.5], [0, 2])[1][-1]


@pytest.mark.quick_cases(3)
@pytest.mark.filterwarnings("ignore:There is no plateau")
@pytest.mark.parametrize(
    ("study", "arguments", "variable", "accuracy", "answer"),
    [
        (
            lt.equation_of_state,
            [[1, 8]],
            "entropy",
            2e-4,
            lambda e: [exact_entropy(e, b) for b in (1, 8)],
        ),
        (lt.green_kubo, [1.5, [2]], "conductivity", 3e-3, exact_conductivity),
        (
            lt.entropy_production,
            [BETA[:4], TIMES],
            "entropy_production",
            1e-3,
            lambda e: [exact_production(e, np.array(BETA[:4]), time)[0] for time in TIMES],
        ),
        (
            lt.fluctuation_theorem,
            [BETA[:4], 1.5, 1, [0, 1]],
            "forward",
            0.05,
            lambda e: [
                exact_forward(e, Protocol(np.array(BETA[:4]), np.full(4, 1.5), 1), z)
                for z in (0, 1)
            ],
        ),
        (
            lt.cross_validate,
            [[1, 1, 2, 2], TIMES],
            "current",
            0.3,
            lambda e: e.history(np.array([1, 1, 2, 2]), TIMES)[1],
        ),
    ],
)
def test_every_study_reaches_an_accuracy(study, arguments, variable, accuracy, answer):
    run = study(lt.Chain(4, PAPER), *arguments, accuracy=accuracy, seed=1, workers=1)
    exact = np.array(answer(ExactChain(4, PAPER)))
    assert run[f"{variable}_uncertainty"].max() <= accuracy * abs(run[variable]).max()
    assert abs(run[variable] - exact).max() <= 2 * accuracy * np.abs(exact).max()


def test_at_the_time_limit_the_best_result_comes_with_a_warning():
    with pytest.warns(
        lt.AccuracyWarning, match="accuracy=1e-06 is not reached.*time_limit"
    ) as caught:
        run = lt.relax(CHAIN, BETA, TIMES, method=lt.Ensemble(), accuracy=1e-6, time_limit=1e-6)
    assert f"{run.attrs['accuracy_reached']:.2g} of the signal" in str(caught[0].message)
    assert run.attrs["accuracy_reached"] > 1e-6


@pytest.mark.parametrize("count", [1, 2])
def test_a_deadline_stops_a_run_that_is_under_way(count):
    plan = strategy(lt.relax, CHAIN, BETA, TIMES, samples=8, workers=count)
    with pytest.raises(loop.OutOfTime):
        loop.drive(plan.rounds(None, None, turn=Turn("test", 0, [])), plan.resources)


@pytest.mark.slow
def test_a_search_goes_on_from_its_checkpoint(tmp_path, begun):
    options = {
        "method": lt.Dense(),
        "accuracy": 0.07,  # no first round of samples reaches this, whichever seed is drawn
        "checkpoint": tmp_path / "work",
        "workers": 1,
    }
    with pytest.warns(lt.AccuracyWarning, match="not reached"):
        first = lt.relax(CHAIN, BETA, TIMES, time_limit=1e-6, **options)
    whole = lt.relax(CHAIN, BETA, TIMES, **options)
    assert whole.attrs["seed"] == first.attrs["seed"]
    xr.testing.assert_identical(lt.relax(CHAIN, BETA, TIMES, **options), whole)
    assert len(set(begun)) == len(begun)


@pytest.mark.slow
def test_the_command_searches_and_replaces_a_result_only_by_a_better_one(tmp_path):
    study = tmp_path / "study.toml"
    text = f"accuracy = 0.01\nmethod = 'ensemble'\nbeta = {BETA.tolist()}\ntimes = {TIMES}\n"
    text += 'chain = { model = "dm_ising", sites = 6 }'
    study.write_text(text)
    assert "pilot run" in command("run", study, "--dry-run")[1]
    assert "accuracy 0.01 asked" in command("run", study)[1]
    assert "already" in command("run", study, "--accuracy", 0.02)[1]
    assert command("run", study, "--accuracy", 1e-4, "--time-limit", 600)[0] == 0
    assert lt.load(tmp_path / "study.nc").attrs["accuracy_reached"] <= 1e-4
    assert {path.name for path in tmp_path.iterdir()} == {"study.toml", "study.nc"}
    assert "lower dt" in command("show", tmp_path / "study.nc")[1]
    study.write_text(text.replace("sites = 6", "sites = 6, jz = 0.3"))
    code, printed = command("run", study)
    assert (code, "holds another study" in printed) == (2, True)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"accuracy": 5}, "For 1%, give 0.01"),
        ({"accuracy": "1%"}, "accuracy must be a finite real number"),
        ({"accuracy": 0.1, "time_limit": 0}, "time_limit must be greater than 0"),
        ({"time_limit": 60, "samples": 8}, "time_limit is the cap for accuracy"),
        ({"accuracy": 0.1, "target_error": 0.1}, "Leave out target_error"),
        ({"accuracy": 0.1, "shard": "1/2", "seed": 1}, "Leave out shard"),
        ({"accuracy": 0.1, "method": lt.Ensemble(companion=False)}, "needs the companion"),
        ({"accuracy": 0.1, "method": "mps"}, "with its brackets"),
    ],
)
def test_bad_input_is_refused_before_any_work(options, message, begun):
    with pytest.raises(lt.InputError, match=message):
        lt.relax(CHAIN, BETA, TIMES, **options)
    assert not begun
