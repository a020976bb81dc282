import numpy as np
import pytest

from mpsltpq.tensor import linalg
from mpsltpq.tensor.random_states import complex_normal


def with_singular_values(values, columns, rng):
    left = np.linalg.qr(complex_normal((len(values), len(values)), rng))[0]
    right = np.linalg.qr(complex_normal((columns, len(values)), rng))[0]
    return left * values @ right.conj().T


@pytest.mark.parametrize("smallest", [1, 1e-3, 1e-6, 1e-9, 1e-20])
def test_rows_come_out_orthonormal_however_ill_conditioned(smallest):
    matrix = with_singular_values(np.geomspace(1, smallest, 20), 40, np.random.default_rng(0))
    rows = linalg.orthonormal_rows(matrix)
    np.testing.assert_allclose(rows @ rows.conj().T, np.eye(20), atol=1e-12)
    np.testing.assert_allclose(matrix @ rows.conj().T @ rows, matrix, atol=1e-12)
    factor = linalg.column_factor(matrix.T)
    np.testing.assert_allclose(factor.conj().T @ factor, matrix.conj() @ matrix.T, atol=1e-14)


def test_a_second_driver_takes_over_when_the_first_fails(monkeypatch):
    def failing(*args, **kwargs):
        raise np.linalg.LinAlgError("did not converge")

    matrix = with_singular_values(np.array([3.0, 2.0, 1.0]), 5, np.random.default_rng(0))
    monkeypatch.setattr(linalg, "do", failing)
    assert linalg.svd(matrix)[1] == pytest.approx([3, 2, 1])
    assert linalg.eigh(matrix @ matrix.conj().T)[0] == pytest.approx([1, 4, 9])
