"""The cycles of a circuit, as layers of the same sweep."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial

import scipy.linalg

from ..arrays import Array
from ..model.local import LocalOperator
from ..tensor.gates import Gate, GateSource, kinds_of
from ..tensor.layout import Layout
from ..tensor.trotter import Layer
from .tebd import Tebd
from .tensor_solver import Evolving


@dataclass(frozen=True)
class _Fixed:
    """The gates of each layer, backwards and forwards. A layer's `start` is its number."""

    layers: Sequence[Sequence[dict[int, Gate]]]

    def layer(self, parity: int, duration: float, start: float = 0.0) -> dict[int, Gate]:
        return self.layers[duration > 0][round(start)]


class Cycles(Tebd):
    """It cools as `Tebd` does. In real time no layer is pending, and there is no Trotter error."""

    def evolved(self, state: Evolving, time: float) -> Evolving:
        count = len(self._layers[time > 0]) + len(self._noise)
        cycles = range(1, 1 + round(abs(time)))
        share = (1 if time > 0 else -1) / max(count / 2, 1)
        layers = (Layer(0, share, step, k) for step in cycles for k in range(count))
        return Evolving(self.swept(state.mps, layers), 0.0, state.time + time)

    def layers_in_a_step(self) -> float:
        assert self.system.cycle
        return 3 * max(self.system.cycle.depth, 1)  # each cut is found afresh, which costs more

    def real_time_gates(self, sparse: bool) -> GateSource:
        ways, represent = self._layers, partial(self.real_time_gate, sparse)
        if self.solver.steps_by_maps:
            maps = [{i: self.solver.as_map(g, i) for i, g in layer.items()} for layer in ways[1]]
            ways, represent = [[], maps + self._noise], partial(self.real_time_map, sparse)
        return _Fixed([[_shared(matrices, represent) for matrices in way] for way in ways])

    @cached_property
    def _noise(self) -> list[dict[int, Array]]:
        """The baths for a unit of time. Their jumps on single sites commute, so this is exact."""
        if not (self.solver.steps_by_maps and self.system.dynamics.jumps):
            return []
        [rates] = self.solver.lindblad_generators([self.on_bonds([])])
        halves = (range(first, len(rates), 2) for first in (0, 1))
        return [{i: scipy.linalg.expm(rates[i]) for i in own if rates[i].any()} for own in halves]

    @cached_property
    def _layers(self) -> list[list[dict[int, Array]]]:
        """Backwards and forwards."""
        cycle = self.system.cycle
        assert cycle
        ways = [cycle.in_order(True), cycle.in_order(False)]
        if not self.solver.steps_by_maps:
            ways = [
                [list(map(self.system.dynamics.with_counting_field, x)) for x in way]
                for way in ways
            ]
        return list(map(self._on_cells, ways))

    def _on_cells(self, layers: Sequence[Sequence[LocalOperator]]) -> list[dict[int, Array]]:
        """Matrices by bond. A gate on one site joins the next gate there, or else the last."""
        layout, found = self.solver.layout, list[dict[int, Array]]()
        waiting, last = dict[int, LocalOperator](), dict[int, tuple[dict[int, Array], int]]()

        def join(gate: LocalOperator, layer: dict[int, Array], bond: int) -> None:
            matrix = gate.on_sites(layout.bond_sites(bond), layout.sites, self.system.site)
            layer[bond] = matrix @ layer[bond] if bond in layer else matrix

        halves: list[dict[int, Array]]
        for layer in layers:
            found += (halves := [{}, {}])
            for gate in layer:
                if gate.span == 1:
                    before = waiting.get(gate.start)
                    waiting[gate.start] = (
                        replace(gate, matrix=gate.matrix @ before.matrix) if before else gate
                    )
                    continue
                bond = _first_holding(
                    layout, sites := [n % layout.sites for n in range(gate.start, gate.stop)]
                )
                for each in [*(waiting.pop(n) for n in sites if n in waiting), gate]:
                    join(each, halves[bond % 2], bond)
                last |= dict.fromkeys(sites, (halves[bond % 2], bond))
        found += (halves := [{}, {}])
        for n, gate in waiting.items():
            bond = _first_holding(layout, [n])
            join(gate, *last.get(n, (halves[bond % 2], bond)))
        return [layer for layer in found if layer]


def _first_holding(layout: Layout, sites: Sequence[int]) -> int:
    """An even bond where there is a choice, so that gates which repeat lie alike."""
    return min(layout.bonds_holding(sites), key=lambda bond: bond % 2)


def _shared(matrices: dict[int, Array], represent: Callable[[Array], Gate]) -> dict[int, Gate]:
    kinds = kinds_of(list(matrices.values()))
    gates = {k: represent(m) for k, m in dict(zip(kinds, matrices.values(), strict=True)).items()}
    return {bond: gates[kind] for bond, kind in zip(matrices, kinds, strict=True)}
