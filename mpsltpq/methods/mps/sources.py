"""An operator applied to the train of a pure state, and read between two such trains."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ...arrays import Array
from ...model.exchange import reordered_vector
from ...model.local import LocalOperator, is_odd
from ...tensor.insertion import with_cells_changed, with_tensors
from ...tensor.overlap import Transitions
from ...tensor.threads import blas_threads
from ...tensor.train import Train, split_exactly
from ..vectors import vector_applied, vector_transitions
from .reader import Reader


def applied(reader: Reader, train: Train, operator: LocalOperator) -> Train:
    layout, site = reader.layout, reader.energy.site
    if layout.kind == "folded":
        vector = vector_applied(reader.vector(train), operator, layout.sites, site)
        folded = reordered_vector(vector, layout.order, site).reshape(1, -1, 1)
        return with_tensors(train, split_exactly(folded, layout.cell_dimensions))
    cells, matrix = _on_cells(reader, operator, odd := is_odd(operator, site))
    if odd:
        before = zip(train.tensors[: cells[0]], _parities(reader), strict=False)
        signed = [tensor * signs[:, None] for tensor, signs in before]
        train = replace(train, tensors=[*signed, *train.tensors[cells[0] :]])
    return with_cells_changed(train, cells, lambda block: matrix @ block)


def transitions(
    reader: Reader, bra: Train, ket: Train, operators: Sequence[LocalOperator], odd: bool
) -> Array:
    layout, site = reader.layout, reader.energy.site
    if layout.kind == "folded":
        upper, lower = (v / np.linalg.norm(v) for v in map(reader.vector, (bra, ket)))
        return vector_transitions(upper, lower, operators, layout.sites, site)
    with blas_threads(1):
        between = Transitions(bra, ket, _parities(reader) if odd else None)
        placed = (_on_cells(reader, operator, odd) for operator in operators)
        return np.array([np.sum(between.open_cells(c[0], c[-1]).T * m) for c, m in placed])


def _on_cells(reader: Reader, operator: LocalOperator, odd: bool) -> tuple[list[int], Array]:
    """The cells that hold an operator, and its matrix on all of their sites."""
    site, (cells, before, after) = (
        reader.energy.site,
        reader.layout.covering(operator.start, operator.stop),
    )
    string = site.parity(before) if odd else np.ones(site.dimension**before)
    return cells, np.kron(np.diag(string), np.kron(operator.matrix, np.eye(site.dimension**after)))


def _parities(reader: Reader) -> list[Array]:
    return [reader.energy.site.parity(len(cell)) for cell in reader.layout.cells]
