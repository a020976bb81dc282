import numpy as np
import pytest
import tenpy

import mpsltpq as lt
from mpsltpq.running.state import inner_state

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning:tenpy")


@pytest.mark.slow
def test_the_t_v_chain_and_its_evolution_are_tenpys():
    options = {"L": 8, "J": 0.5, "V": 0.7, "mu": 0, "conserve": None, "bc_MPS": "finite"}
    model, chain = tenpy.FermionChain(options), lt.models.t_v(8, t=0.5, v=0.7)
    theirs = tenpy.algorithms.exact_diag.get_numpy_Hamiltonian(model)
    np.testing.assert_allclose(np.asarray(chain.hamiltonian().to_dense()), theirs, atol=1e-13)

    state = lt.prepare(chain, np.linspace(0, 2, 8), method=lt.MPS(dt=0.1), seed=1)
    tensors = [tensor.transpose(1, 0, 2) for tensor in inner_state(state).finished().tensors]
    psi = tenpy.MPS.from_Bflat(model.lat.mps_sites(), tensors, form=None, unit_cell_width=8)
    psi.canonical_form()
    settings = {"dt": 0.05, "N_steps": 40, "order": 4, "trunc_params": {"chi_max": 64}}
    tenpy.TEBDEngine(psi, model, settings).run()
    later = state.evolve(2).density("particles")
    assert np.abs(later - state.density("particles")).max() > 0.01
    np.testing.assert_allclose(later, psi.expectation_value("N"), atol=1e-6)
