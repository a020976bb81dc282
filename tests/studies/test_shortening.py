"""Leaving out what is still in equilibrium, against free fermions on the whole chain."""

import json
import math

import numpy as np
import pytest

import mpsltpq as lt
from validation.exact_answers import Hopping

SITES, TIMES = 121, [0, 1.5]
HOPPING, BETA = np.resize([0.5, 0.3], SITES), np.where(np.arange(SITES) < 50, 0.4, 0.9)
OPTIONS = {"method": lt.Ensemble(max_bond=24), "workers": 1, "beta_potentials": {"particles": 0.3}}
CHAIN = lt.models.t_v(SITES, t=HOPPING, v=0)


@pytest.mark.slow
def test_every_site_and_log_z_are_those_of_the_whole_chain():
    run = lt.relax(CHAIN, BETA, TIMES, observables={"twice": {"n": 2}}, **OPTIONS)
    assert run.attrs["simulated_sites"] < SITES / 2
    exact, log_z = Hopping(HOPPING, 0 * HOPPING, False).history([BETA, 0 * BETA - 0.3], TIMES)
    wanted = dict(
        zip(
            ("energy", "particles", "current"), exact.reshape(2, 4, -1).swapaxes(0, 1), strict=False
        )
    )
    for name, values in (wanted | {"twice": 2 * wanted["particles"], "log_z": log_z}).items():
        error = np.abs(run[name].values - values).max()
        assert error < min(2 * run[f"{name}_uncertainty"].max(), 2e-4), name
    np.testing.assert_array_equal(run["beta"], BETA)


@pytest.mark.filterwarnings("ignore::mpsltpq.AccuracyWarning")
def test_a_signal_that_reaches_a_splice_shows_in_the_uncertainty(monkeypatch):
    monkeypatch.setattr("mpsltpq.studies.shared.shortening.light_cone", lambda *_: -4)
    run = lt.relax(CHAIN, BETA, [9], **OPTIONS)
    exact, _ = Hopping(HOPPING, 0 * HOPPING, False).history([BETA, 0 * BETA - 0.3], [9])
    error = abs(run["current"][0, 25] - exact[0, 1, 0, 25])
    assert 1e-4 < error < 2 * run["current_uncertainty"][0, 25]


def test_a_signal_is_the_departure_from_the_equilibrium_of_the_whole_chain():
    method = lt.Ensemble(max_bond=16, companion=False)
    options = OPTIONS | {"method": method, "last_time": math.inf}
    run = lt.relax(CHAIN, BETA, [0], observables={"twice": {"n": 2}}, **options)
    model, potential = Hopping(HOPPING, 0 * HOPPING, False), 0 * BETA - 0.3
    own, level = (model.history([b, potential], [0])[0] for b in (BETA, 0 * BETA + BETA.mean()))
    energy, particles = np.abs(own - level).reshape(4, -1).max(axis=1)[:2]
    found = [run.attrs[f"signal_{name}"] for name in ("energy", "particles", "twice")]
    np.testing.assert_allclose(found, [energy, particles, 2 * particles], rtol=0.02)


@pytest.mark.slow
def test_a_checkpoint_of_all_sites_goes_on_with_them(tmp_path, begun):
    options = OPTIONS | {
        "method": lt.Ensemble(max_bond=16, companion=False),
        "checkpoint": tmp_path,
    }
    whole = lt.relax(CHAIN, BETA, [0.1], last_time=math.inf, **options)
    begun.clear()
    again = lt.relax(CHAIN, BETA, [0.1], **options)
    assert not begun and "simulated_sites" not in again.attrs
    np.testing.assert_array_equal(again["energy"], whole["energy"])


@pytest.mark.slow
def test_a_result_file_is_replaced_by_one_with_later_times(tmp_path):
    options = OPTIONS | {"method": lt.Ensemble(max_bond=16, companion=False)}
    for times in ([0.1], [0.1, 0.2]):
        lt.save(lt.relax(CHAIN, BETA, times, **options), tmp_path / "run.nc")
    assert lt.load(tmp_path / "run.nc").sizes["time"] == 2


def test_a_correlation_with_another_last_time_is_another_study(tmp_path):
    job = lt.models.xxz(16, cyclic=True), 0, [0.1], "Sz", "Sz"  # a loop, which is unrolled
    options = {"method": lt.Ensemble(max_bond=16, companion=False), "workers": 1}
    lt.save(lt.correlations(*job, last_time=1, **options), tmp_path / "run.nc")
    with pytest.raises(lt.InputError, match="its last_time differs"):
        lt.save(lt.correlations(*job, last_time=2, **options), tmp_path / "run.nc")


@pytest.mark.quick_cases(0)
@pytest.mark.parametrize("cut", [101, 3])
def test_counting_keeps_to_the_light_cone_of_a_circuit(cut):
    """Two cycles reach four sites on either side, so a short chain has the same answer."""

    def counted(sites, cut, **options):
        wall = {"spin": np.where(np.arange(sites) < cut, 1, -0.5)}
        circuit, common = lt.models.fsim_circuit(sites), {"distribution": True, "workers": 1}
        return lt.counting(
            circuit, 0, [1, 2], "spin", cut=cut, beta_potentials=wall, **common, **options
        )

    run = counted(300, cut, method=lt.Ensemble())
    exact = counted(min(cut, 5) + 4, min(cut, 5), method=lt.Exact())
    assert json.loads(run.attrs["choices"])["simulated_sites"] < 30
    assert run.attrs["cut"] == cut
    for name in ("cumulant", "probability"):
        np.testing.assert_allclose(run[name], exact[name], atol=1e-6)


@pytest.mark.slow
def test_counting_keeps_the_sites_for_its_last_time_when_it_is_extended(tmp_path):
    chain, saved = lt.models.xxz(80, delta=0), lt.Checkpoint(tmp_path, keep_states=True)
    options = {"order": 2, "method": lt.Ensemble(max_bond=24), "workers": 1}
    for times in ([1], [1, 3]):
        run = lt.counting(chain, 0, times, "spin", last_time=3, checkpoint=saved, **options)
    whole = lt.counting(chain, 0, [1, 3], "spin", last_time=math.inf, **options)
    assert json.loads(run.attrs["choices"])["simulated_sites"] < 40
    assert "simulated_sites" not in json.loads(whole.attrs["choices"])
    np.testing.assert_allclose(run["cumulant"], whole["cumulant"], atol=1e-4)
