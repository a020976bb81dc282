"""A state of one's own as the train of a density operator."""

import numpy as np

from ...arrays import Array
from ...model.exchange import reordered_matrix
from ...model.protocols.starts import OwnState
from ...tensor.traces import attach_traces, local_log_trace
from ...tensor.train import Train
from ..memory import require_memory
from ..own_states import as_train, by_site, tensors_of, whole_vector
from ..tebd import Tebd
from .operator_basis import as_coefficients, as_matrix, site_basis


def require_room(state: OwnState) -> None:
    """A pure state's operator has the square of its bond, until the first gates cut it."""
    if not state.mixed and state.tensors:
        bond = max(
            max(len(t), round((len(t) * t.shape[1] * t.shape[2]) ** 0.5)) for t in state.tensors
        )
        needed = 16 * bond**4 * (8 + len(state.tensors))
        require_memory(needed, "The density operator of this state", "Use MPS, or compress it.")


def own_train(state: OwnState, tebd: Tebd) -> Train:
    """With trace 1."""
    layout, site, tensors = tebd.layout, tebd.energy.site, tensors_of(state)
    is_open = layout.kind != "loop"
    if layout.kind == "folded":
        whole = whole_vector(tensors)
        rho = as_matrix(whole, site.dimension) if state.mixed else np.outer(whole, whole.conj())
        folded = as_coefficients(reordered_matrix(rho, layout.order, site), site.dimension)
        tensors = [folded.reshape(1, -1, 1)]
    elif not state.mixed:
        tensors = list(map(_projector, by_site(tensors, site.dimension, is_open)))
    train = as_train(by_site(tensors, layout.dimension, is_open), layout)
    attach_traces(train)
    train.log_scale -= local_log_trace(train)
    return train


def _projector(tensor: Array) -> Array:
    """tensor ⊗ tensor*, which is real in Hermitian bases of its site and of both its bonds."""
    left, middle, right = (site_basis(size) for size in tensor.shape)
    legs = "xca,aib,cjd,sji,ybd->xsy"
    return np.einsum(legs, left, tensor, tensor.conj(), middle, right, optimize=True).real
