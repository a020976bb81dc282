"""One cycle of a circuit: its layers of gates, and the charge that they move."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..arrays import Array
from ..checks import shown, whole_number
from ..errors import InputError
from ..tables.matrix import square_matrix
from .energy import spread, unwrapped
from .local import LocalOperator, is_odd, local_sum
from .sites import Site

# Gates that were typed with seven digits pass, and are then made unitary to rounding.
_TYPED, _ROUNDING = 1e-6, 1e-13
_MOST_LAYERS = 1000
# A current is held as a matrix, which grows by two sites with each layer.
_LARGEST_CURRENT = 1024
_FORMS = "one two-site unitary, or a list of layers such as [{0: u, 2: u}, {1: v}]"


@dataclass(frozen=True, eq=False)
class Cycle:
    """`brick` is its only gate, if it was given as a brickwork."""

    sites: int
    cyclic: bool
    site: Site
    layers: Sequence[Sequence[LocalOperator]]
    brick: Array | None = None

    @classmethod
    def of(cls, gates: Any, sites: int, cyclic: bool, site: Site) -> "Cycle":
        if isinstance(gates, Mapping):
            raise InputError(f"gates must be {_FORMS}. Put a single layer in a list too.")
        listed = gates if isinstance(gates, list | tuple) else []
        if any(isinstance(each, Mapping) for each in listed):
            whole_number("The number of layers", len(listed), 1, _MOST_LAYERS)
            layers = [_layer(k, each, sites, cyclic, site) for k, each in enumerate(listed)]
            return cls(sites, cyclic, site, layers)
        brick = _unitary("The gate of the brickwork", gates, site, (2,))
        if cyclic and sites % 2:
            raise InputError(f"A brickwork closes only on an even number of sites, not {sites}.")
        starts = (range(first, sites - (not cyclic), 2) for first in (0, 1))
        return cls(
            sites, cyclic, site, [[LocalOperator(n, 2, brick) for n in s] for s in starts], brick
        )

    @property
    def written(self) -> Any:
        if self.brick is not None:
            return self.brick.copy()
        return [{gate.start: gate.matrix.copy() for gate in layer} for layer in self.layers]

    @property
    def depth(self) -> int:
        """The most sites that a signal crosses in one cycle."""
        return sum(any(gate.span > 1 for gate in layer) for layer in self.layers)

    def in_order(self, backwards: bool) -> list[Sequence[LocalOperator]]:
        """Its layers, or those that undo it."""
        if not backwards:
            return list(self.layers)
        return [[replace(g, matrix=g.matrix.conj().T) for g in own] for own in self.layers[::-1]]

    def gates(self, time: float) -> list[LocalOperator]:
        """All of so many cycles, in their order."""
        return [gate for layer in self.in_order(time < 0) for gate in layer] * round(abs(time))

    def on_places(self, places: Array, cyclic: bool) -> "Cycle":
        """With the gates of these sites in turn."""
        layers = []
        for layer in self.layers:
            by_site = {gate.start: gate for gate in layer}
            found = ((n, by_site.get(own)) for n, own in enumerate(places.tolist()))
            moved = (replace(gate, start=n) for n, gate in found if gate)
            layers.append([gate for gate in moved if cyclic or gate.stop <= len(places)])
        return Cycle(len(places), cyclic, self.site, layers)

    def repeats_after(self, period: int) -> bool:
        for layer in self.layers:
            by_site = {gate.start: gate.matrix for gate in layer}
            last = self.sites - (not self.cyclic and any(gate.span > 1 for gate in layer))
            pairs = ((by_site.get(n, 0), by_site.get(n + period, 0)) for n in range(last - period))
            if not all(np.array_equal(*pair) for pair in pairs):
                return False
        return not self.cyclic * self.sites % period

    def require_conserved(self, name: str, densities: Sequence[LocalOperator]) -> None:
        size = max(spread(q.matrix) for q in densities)
        for k, gate in self._numbered():
            own = [unwrapped(densities, n) for n in range(gate.start, gate.stop)]
            held = local_sum(own, self.site.dimension).matrix
            if spread(gate.matrix @ held - held @ gate.matrix) > 1e-10 * size:
                raise InputError(
                    f"The gate on site {gate.start} of layer {k} does not conserve the charge "
                    f"{name!r}. Remove the charge, or change the gate."
                )

    def currents_of(self, densities: Sequence[LocalOperator]) -> list[list[LocalOperator]]:
        """What crosses from site n − 1 into n during the next cycle, with a part for each gate."""
        dimension, by_site = self.site.dimension, [self._by_site(own) for own in self.layers]
        found: list[list[LocalOperator]] = [[] for _ in range(self.sites)]
        for k, gate in self._numbered():
            if gate.span == 2 and (q := unwrapped(densities, gate.start + 1)).matrix.any():
                held = q.padded(gate.start, gate.stop, dimension)
                part = replace(gate, matrix=gate.matrix.conj().T @ held @ gate.matrix - held)
                for earlier in reversed(by_site[:k]):
                    part = self._before(part, earlier)
                found[q.start % self.sites].append(replace(part, start=part.start % self.sites))
        nothing = np.zeros((dimension, dimension))
        return [own or [LocalOperator(n, 1, nothing)] for n, own in enumerate(found)]

    def _before(self, operator: LocalOperator, layer: Mapping[int, LocalOperator]) -> LocalOperator:
        """U† operator U, for the gates U of a layer."""
        touched = {g.start: g for n in range(operator.start, operator.stop) if (g := layer.get(n))}
        start = min([operator.start, *touched])
        stop, dimension = (
            max([operator.stop, *(g.stop for g in touched.values())]),
            self.site.dimension,
        )
        if dimension ** (stop - start) > _LARGEST_CURRENT or stop - start > self.sites:
            raise InputError(
                "This cycle has too many layers for its sites: a charge's current would span "
                f"{stop - start} of them. Shorten the cycle{', or raise sites' * self.cyclic}."
            )
        matrix = operator.padded(start, stop, dimension)
        for gate in touched.values():
            legs = dimension ** (gate.start - start), len(gate.matrix), -1
            for _ in range(2):  # (U† M)† = M† U
                half = gate.matrix.conj().T @ matrix.reshape(legs)
                matrix = half.reshape(matrix.shape).conj().T
        return LocalOperator(start, stop - start, matrix)

    def _by_site(self, layer: Sequence[LocalOperator]) -> dict[int, LocalOperator]:
        """The gate on each site, and on a ring also on those a turn before and after."""
        turns = (-self.sites, 0, self.sites) if self.cyclic else (0,)
        moved = (gate.moved(turn) for gate in layer for turn in turns)
        return {n: gate for gate in moved for n in range(gate.start, gate.stop)}

    def _numbered(self) -> Iterator[tuple[int, LocalOperator]]:
        return ((k, gate) for k, layer in enumerate(self.layers) for gate in layer)


def _layer(k: int, given: object, sites: int, cyclic: bool, site: Site) -> list[LocalOperator]:
    if not isinstance(given, Mapping):
        raise InputError(f"Layer {k} must map sites to gates, as in {{0: u}}, not {shown(given)}.")
    gates, taken = [], dict[int, int]()
    for key, matrix in given.items():
        number = int(key) if isinstance(key, str) and key.strip().isdecimal() else key
        first = whole_number(f"The first site of a gate in layer {k}", number, 0, sites - 1)
        name = f"The gate on site {first} of layer {k}"
        matrix = _unitary(name, matrix, site, (1, 2))
        gates.append(gate := LocalOperator(first, 1 + (len(matrix) > site.dimension), matrix))
        if gate.stop > sites and not cyclic:
            raise InputError(f"{name} runs off the end. Move it, or give cyclic=True.")
        for n in (n % sites for n in range(first, gate.stop)):
            if n in taken:
                raise InputError(f"{name} overlaps that on site {taken[n]}. Give it another layer.")
            taken[n] = first
    return sorted(gates, key=lambda gate: gate.start)


def _unitary(name: str, given: object, site: Site, spans: Sequence[int]) -> Array:
    matrix, sizes = square_matrix(name, given), [site.dimension**span for span in spans]
    if len(matrix) not in sizes:
        raise InputError(
            f"{name} has size {len(matrix)}, but on {site.name} sites it must have size "
            f"{' or '.join(map(str, sizes))}."
        )
    if not (defect := np.abs(matrix @ matrix.conj().T - np.eye(len(matrix))).max()) <= _TYPED:
        raise InputError(f"{name} is not unitary: U U† is {defect:.2g} from the identity.")
    # An entry that is as small as its own rounding would break a symmetry.
    matrix[np.abs(matrix) < np.clip(10 * defect, _ROUNDING, _TYPED)] = 0
    if is_odd(matrix, site):
        raise InputError(f"{name} changes the parity of the fermions, which no gate can.")
    if defect > 10 * _ROUNDING:
        # One step of Newton's method for the polar form, which keeps every zero.
        matrix = (3 * matrix - matrix @ matrix.conj().T @ matrix) / 2
        return _unitary(name, matrix, site, spans)
    return matrix
