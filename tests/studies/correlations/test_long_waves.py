"""The weak step that gives late correlations their long waves."""

import numpy as np
import pytest

import mpsltpq as lt
from mpsltpq.model.chain import system_of
from mpsltpq.model.system import operand_from
from mpsltpq.running.resolve import studies
from mpsltpq.running.tasks import Draw
from mpsltpq.studies.correlations import long_waves
from tests.inside import samples_of, strategy
from validation.exact_correlations import by_wick

SITES, TIMES = 20, np.array([0, 1, 2])


def test_a_multiple_of_a_conserved_density_is_known_as_one():
    system = system_of(lt.models.xxz(8))
    words = ["Z", "energy", "Sx", "Sz Sz", {"Sz": {"repeat": [1, -1]}}]
    found = [long_waves.as_density(operand_from("a", word, system), system) for word in words]
    assert found == [(1, pytest.approx(2)), (0, pytest.approx(1)), None, None, None]


def test_the_slope_of_the_step_is_the_real_part_of_the_correlation(monkeypatch):
    for module in (studies, long_waves):
        monkeypatch.setattr(module, "WEAK_STEP_TIMES", (0.01, 0.02))
    job = lt.models.xxz(SITES, delta=0), 1.0, TIMES, "Z", "Sz"
    plan = strategy(lt.correlations, *job, method=lt.Ensemble(max_bond=24), workers=1)
    [step] = samples_of([plan.tasks["step_"]], [Draw(0, 0)], workers=1)
    slope = step.task.places.own(step.task.slope(step.values)[""].value)
    exact = 2 * by_wick(0.5, np.ones(SITES), TIMES, SITES // 2)["density"].real
    np.testing.assert_allclose(slope, exact, atol=2e-3 * exact.max())


@pytest.mark.slow
def test_a_late_correlation_of_free_fermions_is_not_spoilt_by_the_step(begun):
    times, method = np.arange(0, 25, 4), lt.Ensemble(max_bond=24)
    run = lt.correlations(
        lt.models.xxz(64, delta=0), 1, times, "Sz", "Sz", method=method, workers=1
    )
    errors = np.abs(run["correlation"].values - by_wick(0.5, np.ones(64), times, 32)["density"])
    assert "step-0" in begun and errors.max() < 0.01 * 0.25
    assert (errors.max(axis=1) < 2 * run["correlation_uncertainty"].max("site") + 1e-7).all()
