import json
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

import mpsltpq as lt
from tests.exact import ISING
from tests.pace import one_slow
from tests.release.programs import STUDIES
from validation.free_fermions import hopping_chain, transverse_ising

QUICK = {"seed": 1, "workers": 1}
SMALL = lt.Chain(26, ISING), lt.profiles.step(26, left=0.5, right=2), [0, 1]


def sigmas(run, name, exact):
    error = run[f"{name}_error"].values
    return np.sqrt(np.mean(((run[name].values - exact)[error > 1e-9] / error[error > 1e-9]) ** 2))


def small(**options):
    return lt.relax(*SMALL, **{"method": lt.MPS(max_bond=8), "samples": 4, **QUICK, **options})


@one_slow("cyclic", False, True)
@pytest.mark.slow
def test_a_long_cold_chain_matches_free_fermions_where_global_weights_fail(cyclic):
    beta, chain = lt.profiles.step(160, left=3, right=5), lt.Chain(160, ISING, cyclic=cyclic)
    method = lt.MPS(max_bond=8, initial_bond=3, order=2, dt=0.4, tolerance=0.01)
    exact = transverse_ising(0.25, 0.25, beta, [0, 1], cyclic)
    run = lt.relax(chain, beta, [0, 1], method=method, samples=20, paired=False, **QUICK)
    assert 0.8 < sigmas(run, "energy", exact.energy) < 1.35
    assert 0.8 < sigmas(run, "current", exact.current) < 1.35
    assert abs(run["log_z"] - exact.log_z) < 3 * run["log_z_error"]
    np.testing.assert_allclose(run["sample_site_log_z"].sum("site"), run["sample_log_z"])
    weights = np.exp(run["sample_log_z"] - run["sample_log_z"].max())
    whole = run["sample_energy"].weighted(weights).mean("sample")
    assert np.std(run["energy"] - exact.energy) < 0.7 * np.std(whole - exact.energy)


@one_slow("cyclic", True, False)
@pytest.mark.slow
def test_the_twin_of_a_steep_profile_quietens_fermions_with_a_charge(cyclic):
    beta, mu = lt.profiles.step(48, left=0.1, right=0.8), lt.profiles.step(48, left=0, right=0.5)
    terms, times = {"cdag c": -1, "c cdag": 1}, [0, 0.4]
    chain = lt.Chain(48, terms, site="fermion", cyclic=cyclic, charges={"particles": {"n": 1}})
    options = {"method": lt.MPS(max_bond=16, initial_bond=2), "samples": 12, **QUICK}
    run = lt.relax(chain, beta, times, potentials={"particles": mu}, **options)
    assert "twin_strength" in run
    for name, exact in hopping_chain(beta, mu, np.array(times), cyclic).items():
        assert np.std(run[name] - exact) < 0.3 * np.std(
            run[f"sample_{name}"].mean("sample") - exact
        )
        assert np.mean(np.abs(run[name] - exact) < 3 * run[f"{name}_error"] + 2e-4) > 0.95


@pytest.mark.slow
def test_the_equation_of_state_of_a_long_chain_is_that_of_free_fermions():
    def exact(beta):
        return transverse_ising(0.25, 0.25, np.full(100, beta), [0], False)

    method = lt.MPS(max_bond=8, initial_bond=3, order=2, dt=0.4, tolerance=0.01)
    table = lt.equation_of_state(lt.Chain(100, ISING), [4], method=method, samples=16, **QUICK)
    energy, log_z = exact(4).energy.mean(), exact(4).log_z
    expected = {
        "energy": energy,
        "log_z": log_z,
        "entropy": 4 * energy + log_z / 100,
        "heat_capacity": 16 * (exact(3.99).energy.mean() - exact(4.01).energy.mean()) / 0.02,
    }
    for name, value in expected.items():
        assert abs(table[name] - value) < 3 * table[f"{name}_error"] < 0.15 * abs(value), name


@pytest.mark.parametrize("weights", ["local", "global"])
def test_a_short_chain_has_the_released_answer(weights):
    released = lt.load(Path(__file__).parents[1] / "release/format_1/relax.nc")
    run = STUDIES["relax"](weights=weights)
    for name in ("energy", "current", "energy_error", "log_z"):
        np.testing.assert_allclose(run[name], released[name], atol=1e-6)


@pytest.mark.slow
def test_shards_merge_and_a_checkpoint_is_extended(tmp_path, begun):
    whole = small()
    assert json.loads(whole.attrs["settings"])["weights"] == "local"
    lt.save(small(shard="1/2"), tmp_path / "first.nc")
    xr.testing.assert_allclose(lt.merge([tmp_path / "first.nc", small(shard="2/2")]), whole)
    small(samples=3, checkpoint=tmp_path / "work")
    begun.clear()
    xr.testing.assert_allclose(small(checkpoint=tmp_path / "work"), whole)
    assert begun == ["relax-3", "late_twin-3"]


@pytest.mark.slow
def test_a_target_error_is_met():
    target = 0.8 * small()["energy_error"].max().item()
    run = small(target_error=target)
    assert run.sizes["sample"] > 4
    assert run["energy_error"].max() <= target


@pytest.mark.slow
def test_an_analysis_rebuilds_the_estimate_and_the_weights_add_no_false_trotter_error():
    run = lt.relax(
        lt.Chain(60, ISING), np.linspace(1, 4, 60), [0, 1], method=lt.MPS(max_bond=8), **QUICK
    )
    assert run.attrs["weight_window"] < 60
    assert np.abs(run["energy_window_shift"]).max() > 0
    assert np.abs(run["current_trotter_shift"]).max() < 0.05 * run["current_error"].max()
    same = lt.coarse_grain(run, width=1e-3)
    for name in ("energy", "current", "energy_error", "current_error"):
        np.testing.assert_allclose(same[name], run[name], atol=1e-12)


def test_weights_are_checked():
    with pytest.raises(lt.InputError, match="Did you mean 'local'"):
        small(weights="lokal")
    with pytest.raises(lt.InputError, match="no local weights"):
        lt.fluctuation_theorem(SMALL[0], 1, 1, 1, [0], weights="local")


def test_the_warnings_name_a_start_that_suits_the_job():
    chain, beta = lt.Chain(14, ISING), lt.profiles.step(14, left=1, right=1.01)
    with pytest.warns(lt.AccuracyWarning, match=r"initial_bond=10 suits"):
        lt.relax(chain, beta, [0, 1], method=lt.MPS(max_bond=24), paired=False, **QUICK)
    method = lt.MPS(max_bond=16, initial_bond=12)
    with pytest.warns(lt.AccuracyWarning, match="lower initial_bond to 4 "):
        lt.relax(chain, 1, [0, 3], method=method, samples=1, **QUICK)


@pytest.mark.slow
def test_an_accuracy_chooses_the_start_unless_it_is_given():
    def start(method):
        table = lt.equation_of_state(lt.Chain(14, ISING), [1], method=method, accuracy=0.5, **QUICK)
        return json.loads(table.attrs["settings"])["method"]["initial_bond"]

    assert start(lt.MPS()) > 8
    assert start(lt.MPS(initial_bond=3)) == 3
