"""The reference update of one bond: apply a gate, and truncate. It runs in NumPy and in PyTorch.

          │     │                                │           │
          ├gate─┤              ≈                 │           │
    ─W────B─────B──                       ─W──(block V†)──W'──V──

Each B is a right isometry, and W holds the Schmidt values of its bond. The update chooses a right
isometry V that spans most of θ = W × block. The left tensor is then block × V†, as in Hastings'
form (arXiv:0903.3253), so nothing is divided by a Schmidt value.

The compiled kernels do the same faster, are tested against this one, and leave rare cases to it.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeAlias

from autoray import astype, do, get_dtype_name

from ..arrays import Array
from ..errors import NumericalError
from .linalg import column_factor, dagger, eigh, identity, orthonormal_rows, squared_norm, svd
from .matrix_product import Bond, MatrixProduct, joined
from .traces import traces_of, unit

# A Gram matrix squares the Schmidt values, so weights below this drown in its rounding.
GRAM_RESOLUTION = 1e-14
# A full bond shrinks only once it is this far below the cutoff, or it would swing to and fro.
_SLACK = 1e-2
# Halfway through a subspace iteration, vectors need only be well apart.
WELL_APART = 1e-3
# Beside a smallest Schmidt value of this size, the rounding of single precision does not show.
SINGLE_PIVOT = 3e-6
# Single precision loses a further 1e-13 of the weight at each cut, so a tighter cutoff bars it.
_LOOSE_CUTOFF = 1e-11
# Shares of the weight. Below the first, the cutoff shrinks with what lies beside the identity.
FAINT, FAINTEST = 1e-5, 1e-12
_DOUBLE = {"complex64": "complex128", "float32": "float64"}


@dataclass(frozen=True)
class Truncation:
    """Keep at most `max_bond` states, and drop a tail that weighs less than `cutoff`."""

    max_bond: int
    cutoff: float
    # With density matrix truncation, the size of the operator basis on each side of the cut.
    protected: int = 0
    # Whether gates are close to the identity, so that the old isometry is a guess at the new one.
    iterates: bool = True
    # The compiled kernels may cut a bond of this size or more in single precision. 0 is never.
    single_from: int = 0
    # Whether they may then keep only the diagonal of a full bond's density matrix.
    diagonal_weights: bool = False

    @property
    def may_round(self) -> bool:
        return 0 < self.single_from <= self.max_bond and self.cutoff >= _LOOSE_CUTOFF

    def shrinks(self, least_schmidt_value: float) -> bool:
        return least_schmidt_value**2 < _SLACK * self.cutoff


class Split(NamedTuple):
    """Two normalised tensors and their bond, with the norm and the weight that were taken out."""

    first: Any
    second: Any
    bond: Bond
    log_norm: float
    discarded: float = 0.0


# From an MPS, the index of a bond's first tensor, a gate and a truncation, to the new tensors.
Kernel: TypeAlias = Callable[[MatrixProduct, int, Any, Truncation], Split]


def update_bond(mps: MatrixProduct, i: int, gate: Any, truncation: Truncation) -> Split:
    first, second = mps.pair(i)
    left, middle, right = mps.bonds_round(i)
    block = gate @ joined([first, second])  # (left bond, both cells, right bond)
    block = block.reshape(len(first), first.shape[1], *second.shape[1:])
    block = astype(block, _DOUBLE.get(get_dtype_name(block), get_dtype_name(block)))

    # An operator's protected states come first on its bond, once that has been truncated.
    is_full = len(second) == truncation.max_bond and bool(
        middle.reserved or not truncation.protected
    )
    guess = second.reshape(len(second), -1) if is_full and truncation.iterates else None
    if truncation.protected:
        guess = None if guess is None else guess[middle.reserved :]
        return split_operator(block, left, right, truncation, guess)
    return split_state(block, left, truncation, guess)


def split_state(block: Array, left: Bond, truncation: Truncation, guess: Any = None) -> Split:
    """Keep the largest Schmidt values of a block (left bond, cell, cell, right bond)."""
    theta = left.weighted(block.reshape(len(block) * block.shape[1], -1))
    total = checked_weight(theta)
    split = None
    if guess is not None and len(guess) <= min(theta.shape):
        split = _projected(block, left, iterated_isometry(theta, guess))
    if split is None or truncation.shrinks(float(abs(split.bond.weight.diagonal()).min())):
        isometry = leading_isometry(theta, truncation.max_bond, truncation.cutoff)
        split = _projected(block, left, isometry)
    return split._replace(discarded=max(0.0, 1 - math.exp(2 * split.log_norm) / total))


def split_operator(
    block: Array, left: Bond, right: Bond, truncation: Truncation, guess: Any = None
) -> Split:
    """Density matrix truncation (DMT), which keeps every operator on the three sites round the cut.

    It is that of White, Zaletel, Mong and Refael (arXiv:1707.01506). Element 0 of each cell's basis
    is the identity, and each bond carries the traces of all that lies to its left and to its right.
    """
    matrix = block.reshape(len(block) * block.shape[1], -1)
    if min(matrix.shape) <= truncation.max_bond:  # nothing need be dropped
        is_tall = matrix.shape[1] <= len(matrix)
        isometry = identity(matrix.shape[1], matrix) if is_tall else orthonormal_rows(matrix)
        split, reserved = _projected(block, left, isometry), 0
    else:
        # The block with all traced out that lies left of the sites at the cut.
        traced = traces_of(left)[0] @ block.reshape(len(block), -1)
        traced = traced.reshape(block.shape[1], -1)[: truncation.protected]
        checked_weight(traced)
        cell = block.shape[2]
        near_sites = identity(cell, matrix)[:: cell // min(truncation.protected, cell)]
        tracing, dual = trace_maps(near_sites, *traces_of(right))
        protected = orthonormal_rows(do("concatenate", [dual, traced]))
        theta = left.weighted(matrix)
        isometry, inverse = dmt_isometry(theta, protected, tracing, dual, truncation, guess)
        split, reserved = _projected(block, left, isometry, inverse), len(dual) + len(traced)

    left_trace = unit(traces_of(left)[0] @ split.first[:, 0, :])
    right_trace = unit(split.second[:, 0, :] @ traces_of(right)[1])
    return split._replace(bond=Bond(split.bond.weight, left_trace, right_trace, reserved))


def trace_maps(near_sites: Array, left_trace: Array, right_trace: Array) -> tuple[Array, Array]:
    """R, which traces out all right of the sites at the cut, and a dual D with D R = 1."""
    normalised = left_trace / (left_trace @ right_trace)
    tracing = (near_sites[:, :, None] * right_trace).reshape(len(near_sites), -1).T
    return tracing, (near_sites[:, :, None] * normalised).reshape(len(near_sites), -1)


def dmt_isometry(
    theta: Array,
    protected: Array,
    tracing: Array,
    dual: Array,
    truncation: Truncation,
    guess: Any = None,
) -> tuple[Array, Array]:
    """An isometry V that spans the `protected` rows and most of the rest, and its right inverse.

    The protected rows span D, and all that must be kept of the left. With P = V†V, the inverse
    turns the block C into C P + C (1 − P) R D, which has the same C R. To keep the rows of R in
    place of D would need no such correction, but it is unstable on long chains.
    """
    rest = theta - (theta @ dagger(protected)) @ protected
    room, rows = truncation.max_bond - len(protected), [protected]
    if guess is not None:
        rows.append(iterated_isometry(rest, guess))
    else:
        # Near infinite temperature the identity has almost all of the weight, and tells nothing.
        total, trace = checked_weight(theta), dual[:1] / math.sqrt(squared_norm(dual[0]))
        beside_identity = squared_norm(theta - (theta @ dagger(trace)) @ trace)
        negligible = truncation.cutoff * min(total, max(beside_identity / FAINT, FAINTEST * total))
        weight = squared_norm(rest)
        if room > 0 and weight > negligible:
            rows.append(leading_isometry(rest, room, negligible / weight))
    isometry = orthonormal_rows(do("concatenate", rows))
    inverse = dagger(isometry)
    return isometry, inverse + (tracing - inverse @ (isometry @ tracing)) @ (dual @ inverse)


def iterated_isometry(theta: Array, guess: Array) -> Array:
    """One round of subspace iteration, which is exact if nothing need be dropped."""
    columns = orthonormal_rows(dagger(theta @ dagger(guess)), WELL_APART)
    return orthonormal_rows(columns @ theta)


def leading_isometry(theta: Array, most: int, cutoff: float) -> Array:
    """The leading right singular vectors, without a tail of relative weight `cutoff`."""
    if cutoff < GRAM_RESOLUTION:
        _, values, vectors = svd(theta)
        return vectors[: _rank(do("flip", values, (0,)) ** 2, most, cutoff)]
    is_wide = len(theta) < theta.shape[1]
    weights, vectors = eigh(theta @ dagger(theta) if is_wide else dagger(theta) @ theta)
    kept = dagger(do("flip", vectors[:, -_rank(weights, most, cutoff) :], (1,)))
    return orthonormal_rows(kept @ theta) if is_wide else kept


def _rank(rising_weights: Array, most: int, cutoff: float) -> int:
    tails = rising_weights.clip(min=0).cumsum(0)
    # The floor removes exact zeros, whose vectors are arbitrary.
    return min(most, max(1, int((tails > max(cutoff, 1e-30) * tails[-1]).sum())))


def _projected(block: Array, left: Bond, isometry: Array, inverse: Any = None) -> Split:
    matrix = block.reshape(len(block) * block.shape[1], -1)
    first = matrix @ (dagger(isometry) if inverse is None else inverse)
    weighted = left.weighted(first)
    norm = math.sqrt(checked_weight(weighted))
    return Split(
        first=(first / norm).reshape(*block.shape[:2], -1),
        second=isometry.reshape(-1, *block.shape[2:]),
        bond=Bond(column_factor(weighted) / norm),
        log_norm=math.log(norm),
    )


def checked_weight(theta: Array) -> float:
    total = squared_norm(theta)
    if not 0 < total < math.inf:
        raise NumericalError(f"the state has norm {math.sqrt(total)}")
    return total
