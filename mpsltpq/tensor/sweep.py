"""The TEBD sweep, which every tensor method uses in real and in imaginary time.

    │     │     │     │
    ├gate─┤     ├gate─┤          one layer: its bonds share no tensor and read only
─W──B─────B──W──B─────B──        the weight on their left, so they can run on threads
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from functools import cache
from typing import Any, Protocol, TypeAlias

import numpy as np

from ..errors import NumericalError
from .canonical import restore
from .gates import Gate, GateSource
from .threads import Share, blas_threads, sharing_work
from .train import Train, joined
from .trotter import Layer
from .truncation import Block, Split

# Below this many numbers in a tensor, threads spend their time waiting for the interpreter.
_SMALLEST_THREADED_TENSOR, _SMALLEST_IF_COMPILED = 150**2 // 2, 1200
# Between restorations non-unitary gates skew the weights, which only steer the truncation.
_LAYERS_BETWEEN_RESTORATIONS = 4


class Splitter(Protocol):
    def split(self, block: Block) -> Split: ...


Update: TypeAlias = Callable[[Train, int, Any], Split]


class LayerUpdate(ABC):
    """One that takes all bonds of a layer at once."""

    @abstractmethod
    def layer(self, train: Train, gates: Mapping[int, Gate]) -> dict[int, Split]: ...


@dataclass(frozen=True)
class DenseUpdate:
    """The gate on a bond and the cut after it."""

    splitter: Splitter
    shortcut: Callable[[Train, int, Gate], Split | None] | None = None  # tried first
    guesses: bool = True  # whether the rows before a gate are close to those after it

    def __call__(self, train: Train, i: int, gate: Gate) -> Split:
        if self.shortcut and (split := self.shortcut(train, i, gate)):
            return split
        first, second = train.tensors[i], train.tensors[(i + 1) % len(train)]
        shape = (len(first), first.shape[1], second.shape[1], second.shape[2])
        block = Block(
            matrix=(gate @ joined([first, second])).reshape(shape[0] * shape[1], -1),
            shape=shape,
            left=train.bonds[i],
            middle=train.bonds[(i + 1) % len(train)],
            right=train.bonds[(i + 2) % len(train)],
            old_rows=second.reshape(len(second), -1)[: None if self.guesses else 0],
        )
        try:
            return self.splitter.split(block)
        except NumericalError as error:
            raise NumericalError(f"{error} after the gate on bond {i}") from None


@dataclass(frozen=True)
class Sweep:
    """Applies layers of `gates`. In `leak`, no layer counts as shorter than `shortest`."""

    gates: GateSource
    update: Update | LayerUpdate
    shortest: float
    unitary: bool
    compiled: bool = False  # most updates run without the interpreter
    mend: Callable[[Train, int], None] | None = None  # after each layer, with its number
    minor_update: Update | None = None  # in place of `update`, for a minor layer

    def apply(self, train: Train, layers: Iterable[Layer]) -> None:
        _keep_freed_memory()
        with blas_threads(1), sharing_work() as share:
            for count, layer in enumerate(layers, start=1):
                try:
                    self._apply_layer(train, layer, share)
                    if not self.unitary and count % _LAYERS_BETWEEN_RESTORATIONS == 0:
                        restore(train, accuracy=1e-2)
                    if self.mend:
                        self.mend(train, count)
                except NumericalError as error:
                    kind = "real" if self.unitary else "imaginary"
                    raise NumericalError(
                        f"Step {layer.step} in {kind} time broke down: {error}."
                    ) from None

    def _apply_layer(self, train: Train, layer: Layer, share: Share) -> None:
        every = self.gates.layer(layer.parity, layer.duration, layer.start)
        gates = {i: gate for i, gate in every.items() if i < len(train)}  # it may be one period
        log_norms, losses, count = dict.fromkeys(gates, 0.0), np.zeros(len(train)), len(train)
        own = (layer.minor and self.minor_update) or self.update

        def update(i: int) -> None:
            assert not isinstance(own, LayerUpdate)
            keep(i, own(train, i, gates[i]))

        def keep(i: int, split: Split) -> None:
            j = (i + 1) % count
            train.tensors[i], train.tensors[j], train.bonds[j], log_norms[i], losses[j] = split

        least = _SMALLEST_IF_COMPILED if self.compiled else _SMALLEST_THREADED_TENSOR
        if isinstance(own, LayerUpdate):
            for i, split in own.layer(train, gates).items():
                keep(i, split)
        elif max((sizes := _sizes(train, gates)).values(), default=0) >= least**2:
            # With the small bonds last, the threads finish together.
            share(update, sorted(gates, key=lambda i: -sizes[i]))
        else:
            for i in gates:
                update(i)
        train.discarded += losses
        train.leak += losses / max(abs(layer.duration), self.shortest)
        train.log_scale += sum(log_norms.values())
        if not self.unitary:
            firsts, halves = np.array(list(gates), int), np.array(list(log_norms.values())) / 2
            train.gains[firsts] += halves
            train.gains[(firsts + 1) % len(train)] += halves


def _sizes(train: Train, bonds: Iterable[int]) -> dict[int, int]:
    sizes = [tensor.size for tensor in train.tensors]
    return {i: sizes[i] * sizes[(i + 1) % len(sizes)] for i in bonds}


@cache
def _keep_freed_memory() -> None:
    """Stop the C library from returning each temporary to the system, which costs a fifth of a run.

    glibc keeps freed blocks up to the size of the largest that it has seen freed, to 32 MiB. This
    one is never touched, so it takes no memory. Elsewhere it does nothing.
    """
    np.empty(31 * 1024**2, np.uint8)
