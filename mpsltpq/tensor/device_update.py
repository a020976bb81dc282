"""The update of a bond in another array library, which may be on a GPU.

It cuts as `Truncation` and `TraceTruncation` do. Reading a number from a device stalls it, so each
update is a generator that yields the scalars which it must know. All bonds of a layer advance
side by side, and share one transfer at each such point.
"""

import math
from collections.abc import Generator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, TypeAlias, TypeVar

import numpy as np
from autoray import astype, do, get_dtype_name

from ..errors import NumericalError
from .backends import Backend, gathered
from .gates import Gate
from .sweep import LayerUpdate
from .trace_truncation import TraceTruncation, negligible_weight
from .train import Bond, Train, joined
from .truncation import LARGE_BOND, ORTHOGONALITY, Split, Truncation

_Found = TypeVar("_Found")
Steps: TypeAlias = Generator[Sequence[Any], list[float], _Found]
_MOST_KEPT_GATES = 4096
_SINGLE = {"complex128": "complex64", "float64": "float32"}
_DOUBLE = {single: double for double, single in _SINGLE.items()}


@dataclass(frozen=True)
class DeviceUpdate(LayerUpdate):
    splitter: Truncation | TraceTruncation
    backend: Backend
    guesses: bool = True  # as in `DenseUpdate`

    @cached_property
    def _gates(self) -> dict[int, tuple[Gate, Any]]:
        return {}

    def layer(self, train: Train, gates: Mapping[int, Gate]) -> dict[int, Split]:
        running = {i: self._update(train, i, self._placed(gate)) for i, gate in gates.items()}
        answers: dict[int, Any] = dict.fromkeys(running)
        found = {}
        with self.backend.working():
            while answers:
                asked = {}
                for i, answer in answers.items():
                    try:
                        asked[i] = running[i].send(answer)
                    except StopIteration as done:
                        found[i] = done.value
                answers = (
                    dict(zip(asked, gathered([*asked.values()]), strict=True)) if asked else {}
                )
        return found

    def _placed(self, gate: Gate) -> Any:
        """The gate itself is kept too, so that no other can take its id."""
        if id(gate) not in self._gates:
            if len(self._gates) >= _MOST_KEPT_GATES:
                self._gates.clear()
            matrix = gate if isinstance(gate, np.ndarray) else (gate @ np.eye(len(gate))[None])[0]
            self._gates[id(gate)] = gate, self.backend.put(matrix)
        return self._gates[id(gate)][1]

    def _update(self, train: Train, i: int, gate: Any) -> Steps[Split]:
        first, second = (train.tensors[(i + n) % len(train)] for n in range(2))
        left, middle, right = (train.bonds[(i + n) % len(train)] for n in range(3))
        block = joined([first, second])
        matrix = (_like(gate, block) @ block).reshape(len(first) * first.shape[1], -1)
        theta, guess = _weighted(left.weight, matrix), second.reshape(len(second), -1)
        total, reserved, splitter = _weight(theta), 0, self.splitter
        if isinstance(splitter, Truncation):
            rows = yield from _leading(splitter, theta, guess if self.guesses else guess[:0], total)
            columns = _dagger(rows)
        elif min(matrix.shape) <= splitter.max_bond:
            columns = _orthonormal(matrix).T
            rows = columns.T
        else:
            guess = guess[middle.reserved :] if middle.reserved and self.guesses else guess[:0]
            job = splitter, matrix, theta, guess, left, right
            rows, columns, reserved = yield from _guarded(*job)
        held = matrix @ columns
        weighted = _weighted(left.weight, held)
        kept = _weight(weighted)
        lost = (
            _weight(theta - weighted @ rows) if get_dtype_name(theta) in _DOUBLE else total - kept
        )
        [whole, square, loss] = yield total, kept, lost
        if not 0 < square < math.inf:
            raise NumericalError(
                f"the state has norm {math.sqrt(square)} after the gate on bond {i}"
            )
        scale, weighted = square**-0.5, _in(_DOUBLE, weighted)
        tensors = (held * scale).reshape(*first.shape[:2], -1), rows.reshape(-1, *second.shape[1:])
        if getattr(splitter, "diagonal_weights", False) and _is_large(splitter, rows, matrix):
            bond = Bond(do("linalg.vector_norm", weighted, dim=0) * scale)
        else:
            bond = Bond(do("linalg.qr", weighted, mode="r")[1] * scale)
        if isinstance(splitter, TraceTruncation):
            traces = left.left_trace @ tensors[0][:, 0], tensors[1][:, 0] @ right.right_trace
            before, after = (trace / do("linalg.norm", trace) for trace in traces)
            bond = Bond(bond.weight, before, after, reserved)
        return Split(*tensors, bond, -math.log(scale), max(0.0, loss / whole))


def _leading(splitter: Truncation, theta: Any, guess: Any, total: Any) -> Steps[Any]:
    """One round of subspace iteration on a full bond, and else the leading singular vectors."""
    if len(guess) == min(splitter.max_bond, *theta.shape):
        rough = _in(_SINGLE, theta) if _is_large(splitter, guess, theta) else theta
        rows = _in(_DOUBLE, _dagger(rough @ _dagger(_like(guess, rough))) @ rough)
        lower, failed = do("linalg.cholesky_ex", gram := rows @ _dagger(rows))
        unit = do("eye", len(lower), dtype=lower.dtype, device=lower.device, like=lower)
        inverse = do("linalg.solve_triangular", lower, unit, upper=False)
        loss = _weight(inverse * do("diagonal", gram).real ** 0.5) * np.finfo(float).eps
        # These rows have the squares of the Schmidt values as their lengths.
        least = do("diagonal", lower).real.min() / total
        [has_failed, skew, weight] = yield failed, loss, least
        if not has_failed and skew < ORTHOGONALITY and not splitter.shrinks(weight**0.5):
            return _like(inverse @ rows, theta)
    return (yield from _singular_rows(theta, splitter.max_bond, splitter.cutoff * total))


def _singular_rows(theta: Any, most: int, negligible: Any) -> Steps[Any]:
    _, values, rows = do("linalg.svd", theta, full_matrices=False)
    tails = do("cumsum", do("flip", _in(_DOUBLE, values) ** 2, (0,)), 0)
    [count] = yield ((tails > do("clip", negligible, 1e-30 * tails[-1], None)).sum(),)
    return rows[: min(most, max(1, int(count)))]


def _guarded(
    splitter: TraceTruncation, matrix: Any, theta: Any, guess: Any, left: Bond, right: Bond
) -> Steps[tuple[Any, Any, int]]:
    """The rows, the columns and the number reserved."""
    before, inner, after = (
        _known(t) for t in (left.left_trace, right.left_trace, right.right_trace)
    )
    count = min(splitter.site_operators, cell := matrix.shape[1] // len(after))
    near = do("eye", cell, dtype=matrix.dtype, device=matrix.device, like=matrix)
    r, w = (
        (near[:: cell // count, :, None] * trace).reshape(count, -1)
        for trace in (after, inner / (inner @ after))
    )
    lc = (before @ matrix.reshape(len(before), -1)).reshape(-1, matrix.shape[1])
    protected = _orthonormal(do("concatenate", [w, lc[: splitter.site_operators]]))
    rest, room = theta - (theta @ protected.T) @ protected, splitter.max_bond - len(protected)
    if len(guess) == room:
        free = _orthonormal((rest @ guess.T).T) @ rest
    else:
        weights = yield _weight(theta), _weight(theta - (theta @ protected[:1].T) @ protected[:1])
        negligible = negligible_weight(splitter.cutoff, *weights)
        free = yield from _singular_rows(rest, room, negligible + 0 * _weight(w))
    rows = _orthonormal(do("concatenate", [protected, free]))
    return rows, rows.T + (r.T - rows.T @ (rows @ r.T)) @ (w @ rows.T), len(protected)


def _known(trace: Any) -> Any:
    assert trace is not None, "attach_traces first"
    return trace


def _is_large(splitter: Truncation | TraceTruncation, rows: Any, matrix: Any) -> bool:
    """Whether weight is dropped anyway, so that a rough choice of what to drop will do."""
    return LARGE_BOND <= len(rows) == splitter.max_bond < min(matrix.shape)


def _weighted(weight: Any, matrix: Any) -> Any:
    by_bond = matrix.reshape(weight.shape[-1], -1)
    product = (
        _like(weight, matrix)[:, None] * by_bond
        if weight.ndim == 1
        else _like(weight, matrix) @ by_bond
    )
    return product.reshape(-1, matrix.shape[1])


def _orthonormal(rows: Any) -> Any:
    return do("linalg.qr", rows.T)[0].T


def _weight(array: Any) -> Any:
    flat = _in(_DOUBLE, array).reshape(-1)
    return do("vdot", flat, flat).real


def _dagger(matrix: Any) -> Any:
    return matrix.conj().T


def _in(precision: Mapping[str, str], array: Any) -> Any:
    return astype(array, name) if (name := precision.get(get_dtype_name(array))) else array


def _like(array: Any, other: Any) -> Any:
    return array if array.dtype == other.dtype else astype(array, get_dtype_name(other))
