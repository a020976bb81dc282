import numpy as np
import pytest

from mpsltpq.tensor.canonical import canonicalise, wrap_around
from mpsltpq.tensor.layout import choose_layout
from mpsltpq.tensor.matrix_product import MatrixProduct, as_vector
from mpsltpq.tensor.random_states import complex_normal, random_mps


def vector(mps, layout):
    legs = as_vector(mps.tensors).reshape([2] * layout.sites)
    return np.exp(mps.log_scale) * legs.transpose(np.argsort(layout.order)).ravel()


@pytest.mark.slow
@pytest.mark.parametrize(("cyclic", "bond"), [(False, 1), (False, 3), (True, 2)])
def test_the_mean_projector_is_the_identity(cyclic, bond):
    layout, rng = choose_layout(4, cyclic, 2, 64), np.random.default_rng(0)
    vectors = np.array([vector(random_mps(layout, bond, rng), layout) for _ in range(2000)])
    np.testing.assert_allclose(vectors.T @ vectors.conj() / 2000, np.eye(16), atol=0.12)


@pytest.mark.parametrize("sites", [8, 9])
def test_a_ring_has_the_same_state_in_both_layouts(sites):
    layouts = [choose_layout(sites, True, 2, max_bond) for max_bond in (4, 64)]
    assert [layout.kind for layout in layouts] == ["loop", "folded"]
    loop, folded = (vector(random_mps(each, 3, np.random.default_rng(1)), each) for each in layouts)
    np.testing.assert_allclose(loop, folded, atol=1e-12)


def test_restoring_a_loop_keeps_its_state_and_gives_the_fixed_point():
    rng, layout = np.random.default_rng(2), choose_layout(6, True, 2, 2)
    mps = MatrixProduct.of([complex_normal((3, 2, 3), rng) for _ in range(6)])
    before = vector(mps, layout)
    canonicalise(mps)
    np.testing.assert_allclose(vector(mps, layout), before, atol=1e-10)
    transfer = np.linalg.multi_dot(
        [np.einsum("asb,csd->acbd", t, t.conj()).reshape(9, 9) for t in mps.tensors]
    )
    weight = mps.bonds[0].weight
    for fixed, matrix in ((np.eye(3), transfer), (weight.T @ weight.conj(), transfer.T)):
        np.testing.assert_allclose(matrix @ fixed.ravel(), fixed.ravel(), atol=1e-7)
    second = np.sort(np.abs(np.linalg.eigvals(transfer)))[-2]
    assert second / 3 < wrap_around(mps) < 3 * second
