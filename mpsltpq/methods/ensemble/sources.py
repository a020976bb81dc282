"""A density operator ρ turned into ρ + Bρ + ρB†, for a local operator B."""

from functools import partial, reduce

import numpy as np

from ...arrays import Array
from ...model.exchange import reordered_matrix, ring_order
from ...model.local import LocalOperator, is_odd
from ...model.sites import Site
from ...tensor.insertion import with_cells_changed, with_tensors
from ...tensor.train import Train, split_exactly
from .form import OperatorForm, density_matrix
from .operator_basis import OperatorMap, as_coefficients, site_basis


def with_source(train: Train, form: OperatorForm, source: LocalOperator) -> Train:
    """For a canonical train that is open or folded."""
    layout, site = form.layout, form.energy.site
    if layout.kind == "folded":
        return _as_a_whole(train, form, source)
    cells, before, after = layout.covering(source.start, source.stop)
    action = partial(_from_both_sides, source.matrix, site.parity(source.span))
    gate = OperatorMap(action, len(source.matrix), site.dimension, form.odd)

    def change(block: Array) -> Array:
        legs = block.reshape(len(block) * layout.dimension**before, len(gate), -1)
        if not is_odd(source, site):
            return block + (gate @ legs).reshape(block.shape)
        # B passes every operator on its left. As ρ is even, that is the sign of all the others.
        later = np.kron(np.diag(_signs(site, after)), _sign_on_bond(train, form, cells[-1] + 1))
        signed = (legs * _signs(site, source.span)[:, None]) @ later
        return block + (gate @ signed).reshape(block.shape)

    return with_cells_changed(train, cells, change)


def _from_both_sides(source: Array, parity: Array, matrices: Array) -> Array:
    """B M + M B†. Where both B and M are odd, M has a partner elsewhere that B† must pass."""
    flips = parity != parity[:, None]
    product = source @ (np.where(flips, 1j, 1) * matrices if np.any(source * flips) else matrices)
    return product + product.conj().swapaxes(1, 2)


def _signs(site: Site, sites: int) -> Array:
    """−1 for each element of the operator basis on so many sites that is odd in fermions."""
    basis, parity = site_basis(site.dimension), site.parity(1)
    own = np.einsum("aij,i,j,aji->a", basis, parity, parity, basis).real.round()
    return reduce(np.kron, [own] * sites, np.ones(1))


def _sign_on_bond(train: Train, form: OperatorForm, first: int) -> Array:
    """The `_signs` of all cells from `first` on, as a matrix on the bond before them."""
    matrix = np.ones((1, 1))
    for i in range(len(train) - 1, first - 1, -1):
        tensor = train.tensors[i]
        signed = (tensor * _signs(form.energy.site, len(form.layout.cells[i]))[:, None]) @ matrix
        matrix = signed.reshape(len(tensor), -1) @ tensor.reshape(len(tensor), -1).T
    return matrix


def _as_a_whole(train: Train, form: OperatorForm, source: LocalOperator) -> Train:
    layout, site = form.layout, form.energy.site
    there, back = (ring_order(n, layout.sites) for n in (source.start, -source.start))
    rho = reordered_matrix(density_matrix(train, form), there, site)
    product = (source.matrix @ rho.reshape(len(source.matrix), -1)).reshape(rho.shape)
    rho = reordered_matrix(rho + product + product.conj().T, back, site)
    whole = as_coefficients(reordered_matrix(rho, layout.order, site), site.dimension)
    return with_tensors(train, split_exactly(whole.reshape(1, -1, 1), layout.cell_dimensions))
