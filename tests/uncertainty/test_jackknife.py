import numpy as np
import pytest

from mpsltpq.uncertainty.estimate import combine, effective_samples, log_mean, weighted_mean


def test_equal_weights_give_the_textbook_standard_error():
    values = np.random.default_rng(0).normal(size=(20, 3))
    estimate = weighted_mean(values, np.full(20, 1e4))
    np.testing.assert_allclose(estimate.error, values.std(axis=0, ddof=1) / np.sqrt(20))
    np.testing.assert_allclose(combine(lambda x: 3 * x + 1, estimate).error, 3 * estimate.error)
    assert effective_samples(np.full(20, 1e4)) == pytest.approx(20)


@pytest.mark.parametrize("spread", [1, 30, 3000])
def test_each_replica_leaves_out_one_sample_however_uneven_the_weights(spread):
    rng = np.random.default_rng(1)
    values, logs = rng.normal(size=(6, 2, 3)), 5e4 + spread * rng.normal(size=6)
    for i in range(6):
        rest = np.delete(logs, i)
        weights = np.exp(rest - rest.max())
        expected = np.average(np.delete(values, i, axis=0), axis=0, weights=weights)
        np.testing.assert_allclose(weighted_mean(values, logs).replicas[i], expected, atol=1e-12)
        assert log_mean(logs).replicas[i] == pytest.approx(
            rest.max() + np.log(weights.mean()), rel=1e-14
        )


def test_one_sample_has_no_error_bar():
    estimate = weighted_mean(np.array([[1.0, 2.0]]), np.array([7.0]))
    assert list(estimate.value) == [1, 2]
    assert np.isnan(estimate.error).all()
