"""The limits of curves whose limits are known."""

import numpy as np
import pytest

from mpsltpq.uncertainty.extrapolation import PER_OCTAVE, in_bond, in_time

BONDS, TIMES = np.array([32, 45, 64, 91, 128]), 2 ** (np.arange(29) / PER_OCTAVE)


def limit_of(curve, bias=0.0, seed=0):
    """The runs fall short by `bias` over the bond, and swing by a third of that."""
    swings = np.random.default_rng(seed).normal(0, 1 / 3, (2, len(BONDS), 1))
    lost = bias * (1 + swings) / BONDS[:, None] * (1 - np.exp(-((TIMES / 10) ** 2)))
    found = in_bond(BONDS, curve * (1 - lost))
    return in_time(found, np.abs(found.value))


@pytest.mark.parametrize(
    "rest",
    [np.exp(-TIMES / 8), 1 / (1 + TIMES), 0.3 / np.sqrt(1 + TIMES), np.cos(TIMES) / TIMES**2],
)
def test_an_exponential_or_a_power_is_followed_to_its_limit(rest):
    limit = limit_of(1 - rest)
    assert abs(limit.value - 1) <= 2 * limit.uncertainty + 1e-9 < 0.05


def test_the_bias_of_the_bond_is_taken_out_and_the_uncertainty_covers_the_rest():
    limits = [limit_of(1 - np.exp(-TIMES / 4), bias=4, seed=seed) for seed in range(40)]
    errors, stated = np.transpose([(each.value - 1, each.uncertainty) for each in limits])
    assert abs(errors.mean()) < 0.005 < 4 / BONDS[-1] and stated.max() < 0.04
    assert np.mean(np.abs(errors) < 2 * stated) >= 0.95


@pytest.mark.parametrize("curve", [TIMES, TIMES ** (1 / 3), np.log(3 + TIMES)])
def test_an_integral_that_grows_for_ever_has_no_limit(curve):
    assert limit_of(curve) is None and limit_of(curve, bias=2) is None


def test_a_level_stretch_is_not_taken_for_the_limit_if_a_slow_mode_shows_later():
    assert limit_of(1 - np.exp(-2 * TIMES) + TIMES / 5000) is None
