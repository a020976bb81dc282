import numpy as np
import pytest
from scipy.linalg import expm

from mpsltpq.uncertainty.extrapolation import Curve, in_time
from mpsltpq.uncertainty.running_integrals import running_integrals

TIMES, ENDS = np.arange(0, 64, 0.1), 4 * 2 ** (np.arange(17) / 4)


def slow_currents(coupling):
    """Two currents that decay only through quick modes, and the whole integrals of their matrix."""
    mixing = coupling * np.array([[1, 0.4], [-0.3, 0.8]])
    rates = np.block([[np.zeros((2, 2)), -mixing], [mixing.T, np.diag([1, 1.7])]])
    return expm(-TIMES[:, None, None] * rates)[:, :2, :2], np.linalg.inv(rates)[:2, :2]


def test_the_kernel_gives_the_whole_integral_long_before_the_correlation_has_decayed():
    correlation, whole = slow_currents(0.1)
    found = running_integrals(correlation, 0.1, ENDS)
    assert (found.plain[-1].diagonal() < 0.5 * whole.diagonal()).all()
    np.testing.assert_allclose(found.by_kernel[-6:] / whole, 1, rtol=1e-3)


@pytest.mark.parametrize(("coupling", "settles"), [(0.1, False), (0.22, True), (0.5, True)])
def test_a_limit_is_given_only_once_most_of_it_has_been_reached(coupling, settles):
    correlation, whole = slow_currents(coupling)
    plain, by_kernel, _ = (each[:, 0, 0] for each in running_integrals(correlation, 0.1, ENDS))
    limit = in_time(Curve(plain, 0 * plain, plain), plain, Curve(by_kernel, 0 * plain, by_kernel))
    assert (limit is not None) == settles
    assert not settles or abs(limit.value - whole[0, 0]) <= 2 * limit.uncertainty + 1e-3
