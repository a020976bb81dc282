"""A call that names no method chooses one, and is right to 1% of its signal."""

import numpy as np
import pytest
from scipy.special import j0

import mpsltpq as lt
from mpsltpq.running.search import Search
from tests.exact import PAPER, ExactChain
from tests.inside import strategy
from tests.release.surface import command
from validation.exact_answers import Hopping

FREE = {"cdag c": 0.5, "c cdag": -0.5}


def step(sites):
    return lt.profiles.step(sites, left=0.5, right=1.5)


@pytest.mark.parametrize("cyclic", [False, True])
def test_a_short_chain_is_traced_in_full_long_after_a_signal_has_crossed(cyclic):
    times = [0, 30, 90]
    run = lt.relax(lt.Chain(8, PAPER, cyclic=cyclic), step(8), times)
    exact = ExactChain(8, PAPER, cyclic).history(step(8), times)
    np.testing.assert_allclose([run["energy"], run["current"]], exact, atol=1e-10)
    assert (run.attrs["method"], run.attrs["accuracy"]) == ("Exact()", 0.01)


@pytest.mark.slow
def test_a_long_chain_is_refined_until_it_is_within_a_hundredth(capsys):
    chain, times = lt.Chain(24, FREE, site="fermion"), [0, 4, 8]
    run = lt.relax(chain, step(24), times, progress=True, workers=1)
    fields = np.array([step(24), np.zeros(24)])
    exact = Hopping([0.5] * 24, [0] * 24, False).history(fields, times)[0][:, 1, 0]
    assert abs(run["current"] - exact).max() < 0.01 * np.abs(exact).max()
    assert run.attrs["accuracy_reached"] <= 0.01
    assert "round 2: Ensemble(" in capsys.readouterr().err


@pytest.mark.parametrize(
    "options", [{"samples": 4}, {"target_error": 0.1}, {"shard": "1/2", "seed": 1}], ids=str
)
def test_a_call_that_asks_for_samples_is_one_run_of_random_states(options):
    plan = strategy(lt.relax, lt.Chain(6, PAPER), step(6), [0, 1], **options)
    assert not isinstance(plan, Search)
    assert plan.spec.settings["method"]["name"] == "mps"


@pytest.mark.parametrize(
    ("start", "name"), [(step(40), "ensemble"), (lt.states.neel(40), "mps")], ids=["hot", "pure"]
)
def test_a_long_chain_begins_with_the_method_that_suits_its_start(start, name):
    search = strategy(lt.relax, lt.models.xxz(40), start, [0, 1])
    assert (search.spec.settings["method"]["name"], search.time_limit) == (name, 600)


def test_a_study_file_chooses_in_the_same_way(tmp_path):
    text = f"beta = {step(6).tolist()}\ntimes = [0, 40]\n"
    (tmp_path / "study.toml").write_text(text + 'chain = { model = "dm_ising", sites = 6 }')
    code, printed = command("run", tmp_path / "study.toml")
    assert (code, "Exact()" in printed) == (0, True)
    exact = ExactChain(6, PAPER).history(step(6), [0, 40])[1]
    np.testing.assert_allclose(lt.load(tmp_path / "study.nc")["current"], exact, atol=1e-10)


@pytest.mark.slow
def test_a_pure_state_on_a_long_ring_gets_a_larger_bond_while_no_signal_has_gone_round():
    ring, start = lt.models.xxz(28, delta=0, cyclic=True), lt.states.neel(28)
    run = lt.relax(ring, start, [6], workers=1)
    assert run.attrs["method"].startswith("MPS") and run.attrs["accuracy_reached"] <= 0.01
    assert run["spin"][0, 0] == pytest.approx(j0(12) / 2, abs=2e-3)  # free fermions
