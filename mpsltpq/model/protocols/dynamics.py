"""What sets a run apart from plain relaxation, beginning with a state of one's own."""

import hashlib
import math
from collections.abc import Collection, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, reduce
from typing import Any

import numpy as np

from ...arrays import Array
from ...errors import InputError
from ..conserved import Conserved
from ..cycle import Cycle
from ..energy import EnergyOperators
from ..foreign import tenpy_tensors
from ..local import LocalOperator
from ..states import ProductState
from .baths import Coupled
from .drive import Driving


@dataclass(frozen=True, eq=False)
class OwnState:
    """Tensors (left, sites, right) whose trace is the state, in site order and of any norm.

    A tensor may hold several sites, so a dense vector is one tensor. Those of a `mixed` state hold
    its coefficients in the Hermitian basis of `Ensemble`.
    """

    tensors: Sequence[Array]
    settings: dict[str, Any]
    mixed: bool = False

    @classmethod
    def of(cls, tensors: Sequence[Array], mixed: bool = False) -> "OwnState":
        digest = hashlib.sha256()
        for tensor in tensors:
            if not np.isfinite(tensor).all() or not tensor.any():
                raise InputError("The state is zero, or holds numbers that are not finite.")
            digest.update(repr(tensor.shape).encode() + np.ascontiguousarray(tensor).tobytes())
        # Powers of 2 change no digit, and keep the squares of any scale within range.
        scales = (2.0 ** -np.round(np.log2(np.abs(tensor).max())) for tensor in tensors)
        tensors = [tensor * scale for tensor, scale in zip(tensors, scales, strict=True)]
        if not mixed and _cancels(tensors):
            raise InputError("The state is zero: its tensors cancel. Give one that has a norm.")
        return cls(tensors, {"fingerprint": digest.hexdigest()}, mixed)

    @property
    def is_basis_state(self) -> bool:
        return all(isinstance(level, int) for level in self.settings.get("levels", [None]))


def _cancels(tensors: Sequence[Array]) -> bool:
    """Whether a sweep from the left finds the norm fall to rounding."""
    rest: Any = np.eye(len(tensors[0]))
    for tensor in tensors:
        product = np.tensordot(rest, tensor, 1).reshape(-1, tensor.shape[2])
        uncancelled = np.tensordot(np.abs(rest), np.abs(tensor), 1)
        if not (norm := np.linalg.norm(product)) > 1e-14 * np.linalg.norm(uncancelled):
            return True
        rest = np.linalg.qr(product / norm, mode="r")
    return False


def own_state(given: Any, energy: EnergyOperators) -> OwnState | None:
    """None if this is no state, and so is meant as β."""
    if isinstance(given, OwnState):
        return given
    if isinstance(given, ProductState):
        return _product(given.levels, energy)
    if hasattr(given, "permute_arrays"):
        return _from_quimb(given, energy)
    if hasattr(given, "get_B"):
        _require_sites(given.L, energy, {site.dim for site in given.sites})
        return OwnState.of(tenpy_tensors(given))
    return _from_vector(given, energy)


def _require_sites(count: int, energy: EnergyOperators, sizes: Collection[int] = ()) -> None:
    if count != energy.sites:
        raise InputError(f"The state has {count} sites, but the chain has {energy.sites}.")
    for size in set(sizes) - {energy.dimension}:
        raise InputError(
            f"The state's sites have {size} states, but the chain's have {energy.dimension}."
        )


def _product(levels: Sequence[int | Sequence[complex]], energy: EnergyOperators) -> OwnState:
    _require_sites(len(levels), energy, {len(x) for x in levels if not isinstance(x, int)})
    dimension, written, tensors = energy.dimension, list[Any](), []
    for n, level in enumerate(levels):
        if isinstance(level, int) and not -dimension <= level < dimension:
            raise InputError(
                f"The state has level {level} on site {n}, which has {dimension} states."
            )
        written.append(level % dimension if isinstance(level, int) else list(level))
        vector = np.eye(dimension)[level] if isinstance(level, int) else np.array(level)
        tensors.append(vector.astype(complex).reshape(1, -1, 1) / np.abs(vector).max())
    return OwnState(tensors, {"name": "product", "levels": written})


def _from_quimb(mps: Any, energy: EnergyOperators) -> OwnState:
    if not hasattr(mps, "site_ind"):
        raise InputError(f"A state from quimb must be an MPS, not a {type(mps).__name__}.")
    mps = mps.copy()
    for n in range(mps.L):  # quimb's `gate` leaves a tensor of its own beside the site's
        mps.contract_tags(mps.site_tag(n), inplace=True)
    if mps.num_tensors != mps.L:
        raise InputError(
            'The MPS holds a gate on several sites. Apply it with contract="swap+split".'
        )
    _require_sites(mps.L, energy, {mps.phys_dim(n) for n in range(mps.L)})
    mps = mps.fuse_multibonds()
    tensors = []
    for n in range(mps.L):
        left, right = (list(mps[n].bonds(mps[m % mps.L])) for m in (n - 1, n + 1))
        if mps.L == 2:
            left, right = (left, []) if n else ([], right)
        data = np.asarray(mps[n].transpose(*left, mps.site_ind(n), *right).data, complex)
        tensors.append(data.reshape(len(data) if left else 1, energy.dimension, -1))
    return OwnState.of(tensors)


def _from_vector(given: Any, energy: EnergyOperators) -> OwnState | None:
    """No vector is as short as the chain, so its length tells it from a profile."""
    if isinstance(given, range):  # it may be too long to list, and is no state
        return None
    try:
        array = np.asarray(given)
    except (TypeError, ValueError):
        return None
    if array.shape == (energy.dimension ** min(energy.sites, 30),) * 2:
        raise InputError(
            "The state is a density matrix, which cannot be given as an array. Give its β, or a "
            "state that prepare has made with Ensemble."
        )
    if (
        array.dtype.kind not in "iufc"
        or array.size <= energy.sites
        or array.size not in array.shape
    ):
        return None
    sites = math.log(array.size, energy.dimension)
    if energy.dimension ** round(sites) != array.size:
        return None
    if round(sites) != energy.sites:
        if array.dtype.kind != "c" and abs(np.linalg.norm(array) - 1) > 1e-6:
            return None
        raise InputError(
            f"The state vector has {array.size} entries, which is for {round(sites)} sites, but "
            f"the chain has {energy.sites}."
        )
    return OwnState.of([array.astype(complex).reshape(1, -1, 1)])


@dataclass(frozen=True, eq=False)
class Dynamics:
    start: OwnState | None = None
    before: Conserved | None = None  # the chain that prepares the state, if it is quenched
    drive: Driving | None = None
    baths: Sequence[Coupled] = field(default_factory=tuple)
    cycle: Cycle | None = None  # of a circuit that a chain is quenched to
    # A matrix T on each site. Real time then acts on T⁻¹ ρ T⁻¹, and the result is taken back by T.
    counting_field: Sequence[Array] = ()
    counts_by_phases: bool = False  # T is unitary, which makes a density operator complex

    def with_counting_field(self, operator: LocalOperator) -> LocalOperator:
        if not self.counting_field:
            return operator
        sites = range(operator.start, operator.stop)
        whole = reduce(np.kron, (self.counting_field[n % len(self.counting_field)] for n in sites))
        return replace(operator, matrix=whole @ operator.matrix @ np.linalg.inv(whole))

    @property
    def conserves(self) -> bool:
        """Whether real time keeps the totals of the energy and the charges."""
        return self.is_closed and not (self.cycle or self.counting_field)

    @cached_property
    def jumps(self) -> list[LocalOperator]:
        return [jump for bath in self.baths for jump in bath.jumps]

    @property
    def is_closed(self) -> bool:
        """Whether it has neither a drive nor baths."""
        return not (self.drive or self.jumps)

    @property
    def span(self) -> int:
        """Of the longest operator that evolution needs, besides the chain's own."""
        spans = [jump.span for jump in self.jumps] + [2] * bool(self.cycle)
        spans += [self.drive.span] if self.drive else []
        return max([*spans, self.before.energy.span if self.before else 1])


PLAIN = Dynamics()
