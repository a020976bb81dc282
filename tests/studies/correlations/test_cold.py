"""Cold correlations, which `Ensemble` follows as a purification."""

import json

import numpy as np
import pytest
import xarray as xr

import mpsltpq as lt
from mpsltpq.studies.correlations.disturbance import Disturbance
from tests.exact import ExactChain
from validation.exact_correlations import by_diagonalisation, by_wick

TIMES = np.array([0, 1, 2.5])


def assert_right(run, exact, share):
    assert json.loads(run.attrs["choices"])["holds"] == "purification"
    gaps, signal = np.abs(run["correlation"].values - exact), np.abs(exact).max()
    assert gaps.max() < share * signal
    assert np.all(gaps <= 3 * run["correlation_uncertainty"].values + 1e-4 * signal)


@pytest.mark.quick_cases(0)
@pytest.mark.parametrize("beta", [np.full(16, 10), np.linspace(6, 12, 16)])
def test_the_xx_chain_obeys_wicks_theorem(beta):
    chain, method = lt.models.xxz(16, delta=0), lt.Ensemble(max_bond=32)
    run = lt.correlations(chain, beta, 2 * TIMES, "Sz", "Sz", method=method, workers=1)
    assert_right(run, by_wick(0.5, beta, 2 * TIMES, 8)["density"], 0.005)


@pytest.mark.quick_cases(0)
@pytest.mark.parametrize(
    ("a", "b", "symmetric"),
    [("S+", "S-", True), ("Sz", "Sz", True), ("Sy", "Sy", None), ("Sz I Sz", "S+ S-", False)],
)
def test_any_operators_are_those_of_diagonalisation(a, b, symmetric):
    chain, method = lt.models.xxz(8, delta=0.7), lt.Ensemble(max_bond=48, symmetric=symmetric)
    run = lt.correlations(chain, 6, TIMES, a, b, origin=3, method=method, workers=1)
    exact = ExactChain(8, chain.terms)
    probes = [exact.terms_at({a: 1}, n) for n in range(8)]
    assert_right(
        run, by_diagonalisation(exact, np.full(8, 6), TIMES, probes, exact.word(b, 3)), 0.01
    )


def test_a_stopped_run_goes_on_to_the_same_result(tmp_path, monkeypatch):
    method = lt.Ensemble(max_bond=24, symmetric=True, companion=False)
    job, options = (lt.models.xxz(8), 6, TIMES, "S+", "S-"), {"method": method, "workers": 1}
    whole, read, stops = lt.correlations(*job, **options), Disturbance.read, []

    def interrupted(task, stop, states):
        stops.append(stop)
        if len(stops) == 2:
            raise KeyboardInterrupt
        return read(task, stop, states)

    monkeypatch.setattr(Disturbance, "read", interrupted)
    with pytest.raises(KeyboardInterrupt):
        lt.correlations(*job, **options, checkpoint=tmp_path)
    xr.testing.assert_identical(lt.correlations(*job, **options, checkpoint=tmp_path), whole)
    assert stops == [0, 1, 1, 2]
