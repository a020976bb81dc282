"""A state of one's own, laid out as a method holds it."""

import math
from collections.abc import Sequence
from itertools import pairwise

import numpy as np

from ..arrays import Array
from ..errors import InputError
from ..model.protocols.starts import OwnState
from ..tensor.canonical import restore
from ..tensor.layout import Layout
from ..tensor.threads import blas_threads
from ..tensor.train import Train, joined, split_exactly
from .memory import require_memory


def tensors_of(state: OwnState) -> Sequence[Array]:
    if not state.tensors:
        raise InputError("A result keeps only a fingerprint of its state. Give the state itself.")
    return state.tensors


def require_pure(state: OwnState) -> None:
    if state.mixed:
        raise InputError("The state is mixed, and only Ensemble can evolve it. Use that method.")


def whole_vector(tensors: Sequence[Array]) -> Array:
    """The vector of a train, with its closing bond."""
    size = math.prod(tensor.shape[1] for tensor in tensors)
    bond = max(max(tensor.shape[::2]) for tensor in tensors)
    require_memory(32 * size * len(tensors[0]) * min(bond, 16), "The state", "Use an open MPS.")
    return np.einsum("aia->i", joined(tensors))


def by_site(tensors: Sequence[Array], dimension: int, is_open: bool) -> list[Array]:
    """One tensor for each site. For an open train, the closing bond is carried through."""
    found = []
    for tensor in tensors:
        found += split_exactly(tensor, [dimension] * round(math.log(tensor.shape[1], dimension)))
    if is_open and (closing := len(found[0])) > 1:
        unit = np.eye(closing)
        found = [
            np.einsum("xy,aib->xaiyb", unit, t).reshape(closing * len(t), dimension, -1)
            for t in found
        ]
        found[0] = np.tensordot(unit.ravel(), found[0], 1)[None]
        found[-1] = (found[-1] @ unit.ravel())[..., None]
    return found


def as_train(tensors: Sequence[Array], layout: Layout) -> Train:
    """From one tensor for each site in the layout's order, to a canonical train of norm 1."""
    ends = np.cumsum([0, *map(len, layout.cells)])
    train = Train.of([joined(tensors[a:b]) for a, b in pairwise(ends)])
    with blas_threads(1):
        restore(train)
    train.log_scale, train.gains = 0.0, 0 * train.gains
    return train
