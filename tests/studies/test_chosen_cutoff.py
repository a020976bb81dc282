"""The cutoff that `relax` chooses for `MPS`, and saved work that had the tighter one."""

import json

import numpy as np
import pytest

import mpsltpq as lt
from tests.combinations.cases import drawn
from tests.combinations.outcomes import outcome

pytestmark = pytest.mark.filterwarnings("ignore::mpsltpq.errors.AccuracyWarning")
CHAIN, STEP = lt.models.dm_ising(12), lt.profiles.step(12, left=0.5, right=1.5)


def run(beta=STEP, times=(0, 1), paired=False, options=None, **settings):
    method = lt.MPS(**{"max_bond": 40, "companion": False} | settings)
    options = {"samples": 2, "seed": 1, "workers": 1, "paired": paired} | (options or {})
    return lt.relax(CHAIN, beta, times, method=method, **options)


def cutoff_of(result):
    return json.loads(result.attrs["choices"])["cutoff"]


def test_a_strong_profile_takes_a_cutoff_that_errs_far_less_than_its_paired_noise():
    job = {"times": [0, 1, 2], "paired": True, "options": {"samples": 4}}
    loose, tight = run(**job), run(**job, cutoff=1e-10)
    assert (cutoff_of(loose), cutoff_of(tight)) == (1e-8, 1e-10)
    for name in ("energy", "current"):
        assert 0 < abs(loose[name] - tight[name]).max() < 0.1 * tight[f"{name}_error"].mean()


@pytest.mark.quick_cases(4)
@pytest.mark.parametrize(
    "job",
    [
        {"beta": 1 + STEP / 100},
        {"beta": 8 + STEP},
        {"times": [0, 0.05]},
        {"dt": 0.1, "times": [0]},
        {"tolerance": 1e-4, "times": [0]},
        {"max_bond": 16},
    ],
    ids=["weak", "cold", "read often", "short steps", "tolerance", "small bond"],
)
def test_a_job_that_would_feel_it_keeps_the_tight_cutoff(job):
    assert cutoff_of(run(**job)) == 1e-10


def test_a_checkpoint_goes_on_with_the_tight_cutoff_but_cannot_gain_it(tmp_path, begun):
    tight, loose = ({"checkpoint": tmp_path / name} for name in ("tight", "loose"))
    run(cutoff=1e-10, options=tight)
    begun.clear()
    more = run(options=tight | {"samples": 3})
    assert begun == ["relax-2"]
    np.testing.assert_array_equal(
        more["energy"], run(cutoff=1e-10, options={"samples": 3})["energy"]
    )
    run(options=loose)
    with pytest.raises(lt.InputError, match=r"method\.cutoff"):
        run(cutoff=1e-10, options=loose)


@pytest.mark.slow
def test_shards_merge_whichever_of_the_two_they_had():
    first, second = (run(options={"shard": (k, 2)}) for k in (1, 2))
    assert lt.merge([first, second]).identical(run())
    tight = run(cutoff=1e-10, options={"shard": (1, 2)})
    for both in ([tight, second], [second, tight]):
        np.testing.assert_allclose(lt.merge(both)["energy"], run()["energy"], atol=1e-3)


@pytest.mark.parametrize(
    ("method", "times"),
    [(lt.MPS(dt=0.03), [1.5]), (lt.MPS(), np.linspace(0, 1.5, 51))],
    ids=["short steps", "read often"],
)
def test_what_an_exact_bond_drops_in_many_steps_stays_within_the_uncertainty(method, times):
    terms, levels = {"Sx Sx": 0.9, "Sy Sy": 0.9, "Sz Sz": 0.4}, [0] * 4 + [1] * 6
    study = lt.Chain(10, terms), lt.states.product(levels), times
    found, exact = (lt.relax(*study, method=m, workers=1) for m in (method, lt.Dense()))
    gap = abs(found["energy"] - exact["energy"]).max()
    assert gap < 2 * found["energy_uncertainty"].max() < 1e-6


def test_a_cramped_bond_measures_what_the_cutoff_drops_of_a_nearly_empty_band():
    sites, hop, level = 20, 0.6, 40.0
    terms = {"cdag c": -hop, "c cdag": hop, "n": level}
    chain, beta = lt.Chain(sites, terms, site="fermion"), 0.18
    found = lt.relax(chain, beta, [0], method=lt.Ensemble(max_bond=24), workers=1)
    energies = level - 2 * hop * np.cos(np.pi * np.arange(1, sites + 1) / (sites + 1))
    exact = np.sum(energies / (np.exp(beta * energies) + 1))
    assert abs(found["energy"].sum() - exact) < 2 * found["energy_uncertainty"].sum() < 1e-3 * exact


def test_the_drawn_band_whose_dropped_weight_was_once_missed_agrees_with_free_fermions():
    case = drawn(43, 903, 20)
    assert (case.sites, case.stiffness, case.method) == (20, "field", lt.Ensemble(max_bond=24))
    found = outcome(case)
    assert found.kind == "agrees", found.detail
