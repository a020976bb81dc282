"""Random matrix product states whose mean projector is the identity."""

import math
from functools import reduce

import numpy as np

from ..arrays import Array
from .canonical import canonicalise
from .layout import Layout
from .matrix_product import MatrixProduct, as_vector, joined, split_exactly


def random_mps(
    layout: Layout, bond: int, rng: np.random.Generator, charges: Array | None = None
) -> MatrixProduct:
    """Draw each site's tensor as a Haar isometry. A ring's state is the same in both layouts.

    With `charges` over (site, state), the state has one total charge, which is random too.
    """
    sites, dimension = layout.sites, layout.dimension
    if charges is not None:
        tensors = _staircase(charges, bond, rng)
    elif layout.kind == "open":
        tensors = _open_tensors(sites, dimension, bond, rng)
    else:
        tensors = [_right_isometry(bond, dimension, bond, rng) for _ in range(sites)]
    if layout.kind == "folded":
        vector = as_vector(tensors).reshape([dimension] * sites).transpose(layout.order)
        tensors = split_exactly(vector.reshape(1, -1, 1), layout.cell_dimensions)
    else:
        tensors = [joined([tensors[n] for n in cell]) for cell in layout.cells]
    # The tensors alone have a mean squared norm of 1, and the identity has trace d^N.
    mps = MatrixProduct.of(tensors, log_scale=sites * math.log(dimension) / 2)
    canonicalise(mps)
    mps.local_log_norms[:] = 0  # they add up to a norm that does not depend on the draw
    return mps


def _open_tensors(sites: int, dimension: int, bond: int, rng: np.random.Generator) -> list[Array]:
    """Isometries that point inwards from both ends.

    The first few sites are then maximally entangled with the rest, as in a typical vector. With
    right isometries throughout, the first site would be nearly pure, and far noisier.
    """
    ramp = min(math.ceil(math.log(bond, dimension) - 1e-9), sites // 2)
    widths = [min(bond, dimension ** min(n, sites - n, ramp)) for n in range(sites + 1)]
    tensors = [_right_isometry(widths[n + 1], dimension, widths[n], rng).T for n in range(ramp)]
    tensors += [
        _right_isometry(widths[n], dimension, widths[n + 1], rng) for n in range(ramp, sites)
    ]
    tensors[ramp] = tensors[ramp] / math.sqrt(widths[ramp])
    return tensors


def _staircase(charges: Array, bond: int, rng: np.random.Generator) -> list[Array]:
    """A random basis state, after a Haar gate that conserves the charge on each run of sites.

    The gates are unitary, so the mean projector is the identity over all sectors. They act from
    left to right, and each hands on all its sites but the first, which makes the bond.
    """
    sites, dimension = charges.shape
    held = min(int(math.log(bond + 0.5, dimension)), sites - 1)
    levels, tensors = np.asarray(rng.integers(dimension, size=sites)), []
    for n in range(sites - held):
        totals = reduce(np.add.outer, charges[n : n + held + 1]).ravel()
        inputs = np.arange(levels[n + held], len(totals), dimension)
        if n == 0:
            inputs = np.atleast_1d(
                np.ravel_multi_index(levels[: held + 1], [dimension] * (held + 1))
            )
        tensor = np.zeros((len(inputs), len(totals)), complex)
        for total in np.unique(totals[inputs]):
            rows, columns = np.flatnonzero(totals[inputs] == total), np.flatnonzero(totals == total)
            tensor[np.ix_(rows, columns)] = _right_isometry(len(rows), 1, len(columns), rng)[:, 0]
        tensors.append(tensor.reshape(len(inputs), dimension, -1))
    ending = (np.eye(dimension**left, dtype=complex) for left in range(held, 0, -1))
    return tensors + [unit.reshape(len(unit), dimension, -1) for unit in ending]


def _right_isometry(left: int, dimension: int, right: int, rng: np.random.Generator) -> Array:
    q, r = np.linalg.qr(complex_normal((dimension * right, left), rng))
    # QR's own choice of phases is not uniform, and would bias the mean projector of a ring.
    return (q * np.exp(1j * np.angle(np.diagonal(r)))).T.reshape(left, dimension, right)


def complex_normal(shape: tuple[int, ...], rng: np.random.Generator) -> Array:
    """Independent complex Gaussian numbers with mean |z|² = 1."""
    return rng.normal(scale=math.sqrt(0.5), size=(*shape, 2)).view(complex)[..., 0]
