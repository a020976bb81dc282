import numpy as np
import pytest
from scipy.ndimage import convolve1d

from mpsltpq.uncertainty.estimate import log_mean, weighted_mean
from mpsltpq.uncertainty.windows import Window, chosen_window

SPREAD = 0.15


def gaussian_chain(samples, sites, reach, seed=1):
    """Each value sums the logs within `reach`, so its weighted mean is SPREAD² for each of them."""
    logs = np.random.default_rng(seed).normal(scale=SPREAD, size=(samples, sites))
    return convolve1d(logs, np.ones(2 * reach + 1), mode="wrap"), logs


@pytest.mark.parametrize("cyclic", [False, True])
def test_a_window_sums_the_sites_within_its_reach(cyclic):
    values, sites = np.random.default_rng(1).normal(size=(2, 11)), np.arange(11)
    apart = np.abs(sites[:, None] - sites)
    near = (np.minimum(apart, 11 - apart) if cyclic else apart) <= 3
    np.testing.assert_allclose(Window(11, cyclic, 3).summed(values), values @ near)


def test_a_window_as_wide_as_the_chain_is_the_global_estimator():
    values, logs = gaussian_chain(6, 9, 1)
    window, total = Window(9, False, 4), logs.sum(axis=1)
    pairs = (window.mean(values, logs), weighted_mean(values, total))
    for local, whole in (pairs, (window.log_z(logs), log_mean(total))):
        np.testing.assert_allclose(local.value, whole.value)
        np.testing.assert_allclose(local.replicas, whole.replicas)


def test_a_few_samples_give_the_mean_and_log_z_of_a_very_long_chain():
    values, logs = gaussian_chain(16, 20_000, 2)
    window = Window(20_000, True, 4)
    mean, log_z = window.mean(values, logs), window.log_z(logs)
    assert mean.value.mean() == pytest.approx(5 * SPREAD**2, rel=0.05)
    assert np.std((mean.value - 5 * SPREAD**2) / mean.error) == pytest.approx(1.1, abs=0.15)
    exact = 20_000 * SPREAD**2 / 2
    assert abs(log_z.value - exact) < 3 * log_z.error < 0.15 * exact
    assert abs(log_mean(logs.sum(axis=1)).value - exact) > 0.7 * exact


@pytest.mark.parametrize(("reach", "chosen"), [(2, (4, 6)), (13, (14, 21))])
def test_the_window_grows_just_until_it_holds_what_bears_on_a_site(reach, chosen):
    values, logs = gaussian_chain(64, 1000, reach)
    window = chosen_window(Window(1000, True, 4), lambda each: [each.mean(values, logs)])
    assert window.reach in chosen
    assert window.doubled.reach >= reach
