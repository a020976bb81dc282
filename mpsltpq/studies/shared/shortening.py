"""A long chain without the stretches that are still in equilibrium at the last time.

    ├──────────── uniform ───────────────╳─────────────── uniform ────────────┤   the user's chain
    ├────┤                         ├─────╳─────┤                         ├────┤   what is simulated

A density operator is the same all along such a stretch, so the sites at the splice stand for it.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np

from ...arrays import Array
from ...equilibrium.gibbs import LocalGibbs, target_for
from ...model.local import LocalOperator
from ...model.system import System, light_cone
from ...running.request import Request
from ...running.resolve.studies import is_worth_shortening
from ...uncertainty.estimate import Estimate, combine
from ...uncertainty.trust import Quantity
from .inputs import checked_horizon
from .result_builder import ResultBuilder

# The sites between a light cone and a splice. How even they are shows what the splice has cost.
_MARGIN = 8
_LONGEST_PERIOD, _ROUNDING = 12, 1e-12


def horizon_for(request: Request, system: System, times: Array) -> float:
    """Saved work goes on with the sites that it had: all of them, if it has no horizon."""
    given, checkpoint = request["last_time"], request["checkpoint"]
    saved = request.saved_setting("last_time", math.inf)
    if request.saved and saved >= times[-1]:
        return saved
    if given == math.inf or (given is None and getattr(checkpoint, "keep_states", False)):
        return math.inf
    return checked_horizon(system, given, times)


def within_reach(system: System, cut: int, time: float) -> range | None:
    """The sites that a signal from this cut can reach, if the others are worth leaving out."""
    if system.cyclic or system.pairs or not math.isfinite(time):
        return None
    reach = _MARGIN + light_cone(system, time)
    sites = range(max(cut - reach, 0), min(cut + reach, system.sites))
    return sites if is_worth_shortening(system.sites, system.sites - len(sites)) else None


@dataclass(frozen=True)
class Shortening:
    """`gaps` are the stretches that are left out. Each is a whole number of periods."""

    whole: System
    fields: Array
    period: int
    gaps: Sequence[range]

    @classmethod
    def of(
        cls,
        system: System,
        fields: Array,
        observables: Mapping[str, Sequence[LocalOperator]],
        time: float,
    ) -> "Shortening | None":
        if system.cyclic or system.pairs or not math.isfinite(time):
            return None
        periods = range(step := 2 * system.energy.reach, _LONGEST_PERIOD + 1, step)
        if not (period := next(filter(system.repeats_after, periods), 0)):
            return None
        changes = np.abs(np.diff(fields)) > _ROUNDING * np.abs(fields).max(axis=1, keepdims=True)
        edges = {1 + int(n) for n in np.flatnonzero(changes.any(axis=0))}
        for own in observables.values():
            pairs = zip(own, own[period:], strict=False)
            edges |= {b.start for a, b in pairs if not np.array_equal(a.matrix, b.matrix)}
        gaps, cold = [], np.abs(system.conserved.beta(fields)).max() / 2
        for first, stop in pairwise([0, *sorted(edges), system.sites]):
            # An end of the chain is in equilibrium, and sends no signal.
            before, after = (
                _MARGIN + light_cone(system, cold + time * (0 < n < system.sites))
                for n in (first, stop)
            )
            if (count := (stop - first - before - after) // period * period) > 0:
                gaps.append(range(first + before, first + before + count))
        is_worth = is_worth_shortening(system.sites, sum(map(len, gaps)))
        return cls(system, fields, period, gaps) if is_worth else None

    @property
    def kept(self) -> Array:
        return np.delete(np.arange(self.whole.sites), [n for gap in self.gaps for n in gap])

    def system(self) -> System:
        return self.whole.unrolled(self.kept)

    def placed(
        self, observables: Mapping[str, Sequence[LocalOperator]]
    ) -> dict[str, list[LocalOperator]]:
        """From one operator on each of the user's sites."""
        places = list(enumerate(self.kept.tolist()))
        return {
            name: [operators[own].moved(n - own) for n, own in places]
            for name, operators in observables.items()
        }

    def restored(self, builder: ResultBuilder) -> ResultBuilder:
        """On all of the user's sites."""
        conserved, quantities = self.whole.conserved, dict(builder.quantities)
        for name, each in builder.quantities.items():
            quantities[name] = self._on_all_sites(each) if "site" in each.dims else each
        allowed = builder.samples.task.solver.allowed_error
        logs = [quantities["log_z"].estimate, *(self._log_z(gap, allowed) for gap in self.gaps)]
        quantities["log_z"] = Quantity(combine(lambda *parts: np.sum(parts), *logs), ())
        coords = builder.coords | {"site": np.arange(self.whole.sites)}
        coords |= {name: ("site", row) for name, row in conserved.named(self.fields).items()}
        attrs = builder.attrs | {"simulated_sites": len(self.kept)}
        return replace(builder, quantities=quantities, coords=coords, attrs=attrs)

    @property
    def stand_ins(self) -> Array:
        """The simulated site that stands for each of the user's."""
        own = np.searchsorted(self.kept, np.arange(self.whole.sites))
        for gap in self.gaps:
            own[gap] += np.arange(len(gap)) % self.period - self.period * (self.period < _MARGIN)
        return own

    def _on_all_sites(self, quantity: Quantity) -> Quantity:
        own = self.stand_ins
        before, after, reach = own.copy(), own.copy(), max(_MARGIN // 2 // self.period, 1)
        for gap in self.gaps:
            before[gap], after[gap] = (own[gap] + k * self.period for k in (1 - reach, reach))
        value = quantity.estimate.value
        estimate = combine(lambda values: values[..., own], quantity.estimate)
        unevenness = np.take(value, after, -1, mode="clip") - value[..., before]
        error, departure = (
            x if x is None else x[..., own] for x in (quantity.error, quantity.departure)
        )
        return quantity._replace(
            estimate=estimate.shifted({"other": unevenness}), error=error, departure=departure
        )

    def _log_z(self, gap: range, allowed_error: float) -> Estimate:
        """From what one more period adds to a short chain in the same state."""
        fields, found = self.fields[:, [gap.start]], list[Estimate]()
        sites = 2 * (
            _MARGIN + light_cone(self.whole, abs(self.whole.conserved.beta(fields)[0]) / 2)
        )
        for length in (sites, sites + self.period):
            piece = self.whole.unrolled(gap.start + np.arange(length) % self.period)
            target = target_for(piece.conserved, allowed_error)
            gibbs = LocalGibbs(piece, fields * np.ones(length), target)
            found += gibbs.estimates(lambda state: {"": np.asarray(state.log_z)}).values()
        return combine(lambda short, long: (long - short) * len(gap) / self.period, *found)
