import numpy as np
import pytest
from scipy.integrate import dblquad, quad

from mpsltpq.sampling.jackknife import noise_free
from mpsltpq.studies.plateau import find_plateau, running_integral, smoothed

TIMES = np.linspace(0, 40, 161)


def correlation(t):
    return np.cos(t) / np.cosh(t / 2)


def test_smoothing_is_the_papers_double_average():
    def averaged(t):
        return dblquad(lambda a, b: correlation(a - b), t, t + 4, 0, 4)[0] / 16

    integral = running_integral(TIMES, correlation(TIMES))
    assert smoothed(integral, np.array(3.0), 4) == pytest.approx(quad(averaged, 0, 3)[0], abs=1e-5)
    assert np.isnan(smoothed(integral, np.array(37.0), 4))


def test_the_plateau_is_the_whole_integral():
    plateau = find_plateau(TIMES, noise_free(correlation(TIMES)), 0 * TIMES, 40, 4)
    assert plateau.level.value == pytest.approx(np.pi / np.cosh(np.pi), abs=1e-4)
