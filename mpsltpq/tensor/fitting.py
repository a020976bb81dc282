"""A matrix product operator times an open MPS, cut back to a bond in two passes.

    ───────▶   the first finds a basis for the left of each bond, a little larger than the bond
    ◀───────   the second keeps the rows of the exact product that weigh most in that basis

The basis is the old one as the MPO has moved it, with random mixtures of all else that the MPO
makes. So a bond can grow in any direction, and what is dropped from it is seen.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np

from ..arrays import Array, in_double, in_single
from ..errors import NumericalError
from .linalg import column_factor, dagger, orthonormal_rows, svd
from .matrix_product import Bond, MatrixProduct
from .update import (
    SINGLE_PIVOT,
    WELL_APART,
    Truncation,
    checked_weight,
    dmt_isometry,
    leading_isometry,
    trace_maps,
)

# The spare states of the basis, as a share of the bond, and at least.
_SPARE, _FEWEST_SPARE = 0.125, 8
# As an amplitude: what lies below this share is rounding.
_ROUNDING = 1e-13


@dataclass(frozen=True)
class Fit:
    """Without `protections` it keeps the largest Schmidt values.

    With them the MPS is an operator, and takes density matrix truncation, which then also keeps
    each channel that they carry, times anything on the right of the cut. They are tensors
    (left, right, site), whose state 0 is the trace.
    """

    truncation: Truncation
    protections: Sequence[Array] | None = None
    spare: float = _SPARE

    def applied(
        self, operator: Sequence[Array], mps: MatrixProduct, duration: float = 1.0
    ) -> MatrixProduct:
        """The MPO has legs (left, right, out, in). `discard_rate` counts each loss over `duration`.

        Without guards, the MPS may be a stretch of a canonical one, with open bonds at its ends.
        """
        lefts, found = self._lefts(operator, mps), mps.copy()
        means = self._means(operator, mps) if self.protections else []
        is_rough = lefts[0].dtype.char in "fF"
        carried = np.eye(mps.tensors[-1].shape[2])[:, None]
        left_trace, right_trace = np.ones(1), np.ones(1)
        for n in range(len(mps) - 1, -1, -1):
            matrix = _from_right(operator[n], mps.tensors[n], carried)
            theta = in_double(lefts[n] @ matrix.astype(lefts[n].dtype, copy=False))
            total, size, reserved = checked_weight(theta), operator[n].shape[2], 0
            if not n:
                found.tensors[0] = matrix.reshape(len(matrix), size, -1) / math.sqrt(total)
                found.log_scale += math.log(total) / 2
                break
            if (
                means and min(theta.shape[is_rough:]) > self.truncation.max_bond
            ):  # or else all is kept
                traces = left_trace, right_trace
                rows, columns, reserved = self._protected_rows(theta, means[n] @ matrix, *traces)
            else:
                cutoff = _ROUNDING**2 if means else self.truncation.cutoff
                rows = leading_isometry(theta, self.truncation.max_bond, cutoff)
                columns = dagger(rows)
            kept = theta @ columns
            norm = math.sqrt(checked_weight(kept))
            carried = (matrix @ (columns / norm)).reshape(len(mps.tensors[n]), -1, len(rows))
            found.tensors[n] = tensor = rows.reshape(len(rows), size, -1)
            found.bonds[n] = Bond(column_factor(kept / norm), reserved=reserved)
            found.log_scale += math.log(norm)
            found.discarded[n] += (lost := max(0.0, 1 - norm**2 / total))
            found.discard_rate[n] += lost / duration
            if means:
                left_trace = means[n][0] @ carried.reshape(-1, len(rows))
                right_trace = tensor[:, 0] @ right_trace
                right_trace /= np.linalg.norm(right_trace)
        return found

    def real_part(self, mps: MatrixProduct) -> MatrixProduct:
        """Of every coefficient of an MPS."""
        tensors = real_parts(mps.tensors)
        unit = [np.eye(tensor.shape[1])[None, None] for tensor in tensors]
        return self.applied(unit, replace(mps, tensors=tensors))

    def _lefts(self, operator: Sequence[Array], mps: MatrixProduct) -> list[Array]:
        """For each bond, the product left of it in an orthonormal basis: (basis, MPS and MPO)."""
        most = self.truncation.max_bond + max(
            _FEWEST_SPARE, math.ceil(self.spare * self.truncation.max_bond)
        )
        # Where weight is dropped anyway, single precision is enough to choose what to keep.
        ramp = 1 + int(math.log(self.truncation.max_bond + 0.5, mps.tensors[0].shape[1]))
        inner = mps.bonds[ramp : len(mps) + 1 - ramp]
        full = (bond.weight for bond in inner if len(bond.weight) == self.truncation.max_bond)
        is_rough = any(abs(weight[-1, -1]) > SINGLE_PIVOT for weight in full)
        precision = in_single if is_rough else np.asarray
        unit = np.eye(len(mps.tensors[0]), dtype=np.result_type(operator[0], mps.tensors[0]))
        lefts = [precision(mps.bonds[0].weighted(unit) if len(unit) > 1 else unit)]
        left = lefts[0][:, None]
        for own, tensor in zip(operator[:-1], mps.tensors, strict=False):
            whole, bond = _from_left(left, precision(own), precision(tensor)), tensor.shape[2]
            matrix = whole.reshape(-1, whole.shape[2] * bond)
            wanted = min(max(most, bond), matrix.shape[1])
            if len(matrix) > wanted:
                mixtures = _random(matrix.shape[1] - bond, wanted - bond, matrix.dtype.char)
                sketch = np.concatenate([matrix[:, :bond], matrix[:, bond:] @ mixtures], axis=1)
                basis = orthonormal_rows(
                    in_double(dagger(sketch)), WELL_APART if is_rough else 1e-12
                )
                matrix = precision(basis) @ matrix
            left = (matrix / math.sqrt(checked_weight(in_double(matrix)))).reshape(
                len(matrix), -1, bond
            )
            lefts.append(left.swapaxes(1, 2).reshape(len(left), -1))
        return lefts

    def _means(self, operator: Sequence[Array], mps: MatrixProduct) -> list[Array]:
        """For each bond, as in `_lefts`: the trace, each operator beside it, and each channel."""
        assert self.protections is not None
        left, found = np.ones((1, 1, 1)), [np.ones((1, 1))]
        for own, tensor, protection in zip(
            operator[:-1], mps.tensors, self.protections, strict=False
        ):
            whole = _from_left(left, own, tensor)
            whole /= math.sqrt(checked_weight(whole[0, 0]))
            left = np.tensordot(protection, whole, ((0, 2), (0, 1)))
            both = np.concatenate([whole[0], left[1:]])
            found.append(both.swapaxes(1, 2).reshape(len(both), -1))
        return found

    def _protected_rows(
        self, theta: Array, means: Array, left: Array, right: Array
    ) -> tuple[Array, Array, int]:
        """The rows, the columns and the number reserved. The traces are those of the right bond."""
        tracing, dual = trace_maps(np.eye(theta.shape[1] // len(right)), left, right)
        _, values, rows = svd(np.concatenate([x / np.linalg.norm(x) for x in (dual, means)]))
        protected = rows[values > _ROUNDING]
        return *dmt_isometry(theta, protected, tracing, dual, self.truncation), len(protected)


def real_parts(tensors: Sequence[Array]) -> list[Array]:
    """An open MPS with twice the bonds, for the real part of every coefficient."""
    downs = (np.concatenate([tensor, 1j * tensor]) for tensor in tensors)
    found = [np.concatenate([down.real, down.imag], axis=2) for down in downs]
    found[0] = found[0][:1]
    found[-1] = found[-1][..., :1]
    return found


def exact_product(operator: Sequence[Array], tensors: Sequence[Array]) -> list[Array]:
    """Cut only at rounding. It is far quicker than the plain product where most of that cancels."""
    mps = MatrixProduct.of(tensors)
    bond = 2 * (mps.largest_bond + max(map(len, operator)))
    try:
        while True:
            found = Fit(Truncation(bond, _ROUNDING**2)).applied(operator, mps)
            if found.largest_bond < bond:
                break
            bond *= 2
    except NumericalError:  # it is zero
        return [np.zeros((1, tensor.shape[1], 1)) for tensor in tensors]
    return [found.tensors[0] * math.exp(found.log_scale), *found.tensors[1:]]


def _from_left(left: Array, operator: Array, tensor: Array) -> Array:
    """From (basis, MPO, MPS) to (basis, site, MPO, MPS), one site further."""
    joined = left.reshape(-1, len(tensor)) @ tensor.reshape(len(tensor), -1)
    matrix = operator.transpose(2, 1, 0, 3).reshape(-1, len(operator) * tensor.shape[1])
    product = matrix @ joined.reshape(len(left), matrix.shape[1], -1)
    return product.reshape(len(left), operator.shape[2], -1, tensor.shape[2])


def _from_right(operator: Array, tensor: Array, right: Array) -> Array:
    """From (MPS, MPO, new bond) to (MPS and MPO, site and new bond), one site further."""
    joined = tensor.reshape(-1, len(right)) @ right.reshape(len(right), -1)
    matrix = operator.transpose(0, 2, 3, 1).reshape(len(operator) * operator.shape[2], -1)
    product = matrix @ joined.reshape(len(tensor), matrix.shape[1], -1)
    return product.reshape(len(tensor) * len(operator), -1)


@lru_cache(maxsize=256)
def _random(rows: int, columns: int, kind: str) -> Array:
    """The same at every step, so that a run that is resumed takes the very same steps."""
    return np.random.default_rng(0).normal(size=(rows, columns)).astype(kind)
