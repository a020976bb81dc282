"""Cold profiles, which `Ensemble` relaxes as a purification."""

import json

import numpy as np
import pytest
import xarray as xr

import mpsltpq as lt
from tests.combinations.outcomes import ROUNDING
from validation.free_fermions import hopping_chain, transverse_ising

pytestmark = pytest.mark.filterwarnings("ignore::mpsltpq.AccuracyWarning")


def held(run):
    return json.loads(run.attrs["choices"])["holds"]


def assert_covered(run, exact, name):
    gaps = np.abs(run.get(f"{name}_raw", run[name]).values - exact)
    margins = run[f"{name}_uncertainty"].values
    assert np.mean(gaps <= 2 * margins + ROUNDING) > 0.95
    assert np.all(gaps.max(axis=1) <= 2 * margins.max(axis=1) + ROUNDING)
    return gaps.max() / np.abs(exact).max()


@pytest.mark.quick_cases(0)
@pytest.mark.parametrize(("left", "right"), [(7, 11), (8, 8.2), (8, 8.02)])
def test_an_ising_junction_is_that_of_free_fermions(left, right):
    chain, times = lt.Chain(20, {"Z Z": 0.25, "X": 0.3}), np.array([0, 4, 12, 24])
    beta = np.asarray(lt.profiles.step(20, left=left, right=right, width=2))
    run = lt.relax(chain, beta, times, method=lt.Ensemble(max_bond=40, dt=0.6), workers=1)
    exact = transverse_ising(0.25, 0.3, beta, times, cyclic=False)
    assert held(run) == "purification"
    assert assert_covered(run, exact.current, "current") < 0.05
    assert assert_covered(run, exact.energy, "energy") < 0.002
    assert abs(run["log_z"] - exact.log_z) < 2 * run["log_z_uncertainty"] < 0.01


@pytest.mark.slow
@pytest.mark.parametrize("symmetric", [True, False])
def test_a_fermion_junction_carries_heat_and_particles(symmetric):
    beta, mu, times = np.linspace(3, 5, 14), np.linspace(0.3, -0.1, 14), np.array([0, 1, 3])
    hops = {"cdag c": -1, "c cdag": 1}
    chain = lt.Chain(14, hops, site="fermion", charges={"particles": {"n": 1}})
    method = lt.Ensemble(max_bond=40, symmetric=symmetric)
    run = lt.relax(chain, beta, times, potentials={"particles": mu}, method=method, workers=1)
    assert held(run) == "purification"
    for name, exact in hopping_chain(beta, mu, times, cyclic=False).items():
        assert assert_covered(run, exact, name) < 0.03


def test_a_run_that_is_extended_past_its_best_time_stays_a_purification(tmp_path):
    chain, beta = lt.Chain(8, {"Z Z": 1, "X": 1.2}), np.linspace(1.4, 2, 8)
    options = {"method": lt.Ensemble(max_bond=16), "workers": 1}
    saved = lt.Checkpoint(tmp_path, keep_states=True)
    first = lt.relax(chain, beta, [0, 1], checkpoint=saved, **options)
    extended = lt.relax(chain, beta, [0, 1, 15], checkpoint=saved, **options)
    afresh = lt.relax(chain, beta, [0, 1, 15], **options)
    assert [held(run) for run in (first, extended, afresh)] == ["purification"] * 2 + ["state"]
    xr.testing.assert_allclose(extended["current"].sel(time=[0, 1]), first["current"])
