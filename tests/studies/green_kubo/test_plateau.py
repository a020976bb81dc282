import numpy as np
import pytest
from scipy.integrate import dblquad, quad

from mpsltpq.studies.green_kubo.plateau import Circumstances, late_times, running_integral, smoothed
from mpsltpq.uncertainty.estimate import noise_free

TIMES = np.linspace(0, 40, 161)


def correlation(t):
    return np.cos(t) / np.cosh(t / 2)


def late(values, names):
    return late_times(TIMES, noise_free(values), 40, 4, names, Circumstances())


def test_smoothing_is_the_papers_double_average():
    def averaged(t):
        return dblquad(lambda a, b: correlation(a - b), t, t + 4, 0, 4)[0] / 16

    integral = running_integral(TIMES, correlation(TIMES)[:, None, None])
    early, too_late = smoothed(integral, np.array([3.0, 37.0]), 4).ravel()
    assert early == pytest.approx(quad(averaged, 0, 3)[0], abs=1e-5)
    assert np.isnan(too_late)


def test_the_plateau_is_the_whole_integral():
    found = late(correlation(TIMES)[:, None, None], ["energy"])
    assert found.plateau.mean.value.item() == pytest.approx(np.pi / np.cosh(np.pi), abs=1e-4)
    assert found.drude_weight.mean.value.item() == 0


@pytest.mark.parametrize(
    ("tail", "weight"), [(0.3 + 0 * TIMES, 0.3), (1 / (1 + TIMES) ** 0.5, np.nan)]
)
def test_each_current_is_judged_by_itself_and_a_slow_tail_is_no_drude_weight(tail, weight):
    values = correlation(TIMES)[:, None, None] * np.eye(2)
    values[:, 0, 0] += tail
    found = late(values, ["energy", "spin"])
    assert "for energy still changes" in found.finding and not found.is_level
    np.testing.assert_allclose(found.drude_weight.mean.value, [[weight, 0], [0, 0]], atol=1e-4)
    plateau = [[np.nan, np.nan], [np.nan, np.pi / np.cosh(np.pi)]]
    np.testing.assert_allclose(found.plateau.mean.value, plateau, atol=1e-4)


@pytest.mark.parametrize(("lifetime", "least", "most"), [(2, 3 / 64, 0.06), (100, 0.2, 0.3)])
def test_the_bond_leaves_more_doubt_the_longer_a_current_lives(lifetime, least, most):
    """Both runs agree, as they do where they share an added rate of decay."""
    times = np.linspace(0, 12 * lifetime + 20, 601)
    values = noise_free(np.exp(-times / lifetime)[:, None, None])
    values = values.shifted({"truncation": 0 * values.value})
    found = late_times(times, values, times[-1], 4, ["energy"], Circumstances(bond=64)).plateau.mean
    assert found.value.item() == pytest.approx(lifetime, rel=0.02)
    assert 0.95 * least < found.shifts["truncation"].item() / lifetime < most
