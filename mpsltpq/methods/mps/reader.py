"""Reading the train of a pure state: cell by cell, or as the whole vector of a short ring."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import autoray as ar
import numpy as np

from ...arrays import Array
from ...errors import InputError
from ...model.energy import EnergyOperators
from ...model.exchange import reordered_vector
from ...model.local import LocalOperator, expectations
from ...tensor.canonical import wrap_around
from ...tensor.layout import Layout
from ...tensor.linalg import dagger
from ...tensor.sectors.tensor import reduced_density
from ...tensor.sectors.train import SectorTrain
from ...tensor.threads import blas_threads
from ...tensor.train import Train, as_vector, joined
from ..vectors import vector_expectations

# Fitted from above to same-state comparisons: `validation/trust.py` checks them on seven chains.
_INTERFERENCE, _LOOP_INTERFERENCE = 0.05, 48


@dataclass(frozen=True)
class Reader:
    energy: EnergyOperators
    layout: Layout
    reads_whole_ring: bool

    def vector_memory(self, closing_bond: int) -> int:
        """Bytes to contract a train into a vector, from its two halves."""
        sites, dimension = self.energy.sites, self.energy.dimension
        return 16 * (3 * dimension**sites + 3 * closing_bond**2 * dimension ** (sites // 2 + 1))

    def error_estimate(self, train: Train, wrapped: float) -> float:
        """The largest error in a site's energy, from what the worst bond has lost.

        Lost weight shifts energies in proportion, and its amplitude adds a random part. That part
        is larger on a short loop, whose truncation is blind to what wraps round the ring.
        """
        size, leak = self.energy.size, float(train.leak.max())
        interference = _INTERFERENCE
        if self.layout.kind == "loop":
            interference += _LOOP_INTERFERENCE * self.layout.dimension ** (-self.layout.sites / 2)
        return leak + interference * math.sqrt(leak * size) + size * wrapped

    def wrapped(self, train: Train) -> float:
        """The share of a correlation that goes round the ring, and that a reading leaves out."""
        if self.layout.kind != "loop" or self.reads_whole_ring:
            return 0.0
        with blas_threads(1):
            return wrap_around(train.dense())

    def require_whole_state(self) -> None:
        if self.layout.kind == "loop" and self.energy.site.is_fermionic:
            raise InputError(
                "A ring of fermions that max_bond cannot hold exactly stands for an infinite "
                "chain, and has no state of its own. Raise max_bond, or leave the chain open."
            )

    def vector(self, train: Train) -> Array:
        axes = np.argsort(self.layout.order).tolist()
        return reordered_vector(as_vector(train.dense().tensors), axes, self.energy.site)

    def measure(self, train: Train, operators: Sequence[LocalOperator]) -> tuple[Array, float]:
        """The expectations, and the norm of the train's tensors."""
        layout = self.layout
        dimension = layout.dimension
        if self.reads_whole_ring:
            vector = self.vector(train)
            values = vector_expectations(vector, operators, layout.sites, self.energy.site)
            return values, float(np.linalg.norm(vector))

        def reduced(start: int, stop: int) -> Array:
            cells, before, after = layout.covering(start, stop)
            if isinstance(train, SectorTrain):
                whole = reduced_density(
                    train.bonds[cells[0]].weight, [train.tensors[i] for i in cells]
                )
                shape = (dimension**before, dimension ** (stop - start), dimension**after)
                return np.einsum("aibajb->ij", whole.reshape(shape + shape))
            first, *rest = (train.tensors[i] for i in cells)
            weighted = train.bonds[cells[0]].weighted(first.reshape(-1, first.shape[2]))
            theta = joined([weighted.reshape(-1, *first.shape[1:]), *rest])
            size = dimension ** (stop - start)
            legs = theta.reshape(len(theta) * dimension**before, size, -1)
            rows = ar.do("transpose", legs, (1, 0, 2)).reshape(size, -1)
            return rows @ dagger(rows)

        with blas_threads(1):
            return expectations(operators, reduced, dimension, width=1), 1.0
