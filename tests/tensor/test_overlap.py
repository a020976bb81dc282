import numpy as np
import pytest
import quimb.tensor as qtn

import mpsltpq as lt
from mpsltpq.running.state import inner_state
from tests.exact import PAPER, paper_beta


@pytest.mark.parametrize(("sites", "cyclic"), [(30, False), (60, True), (61, True)])
def test_the_overlap_of_long_states_is_quimbs(sites, cyclic):
    chain = lt.Chain(sites, PAPER, cyclic=cyclic)
    bra = lt.prepare(chain, paper_beta(sites), method=lt.MPS(max_bond=5), seed=1)
    ket = bra.evolve(0.3)
    expected = qtn.expec_TN_1D(bra.to_mps().H, ket.to_mps())
    assert abs(expected.imag) > 0.1
    np.testing.assert_allclose(
        np.exp(inner_state(bra).log_overlap(inner_state(ket))), expected, atol=1e-6
    )
