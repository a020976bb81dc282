"""The search of `transport`: larger bonds and longer times, until each coefficient is accurate."""

import math
import time
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, reduce
from typing import cast

import numpy as np
from scipy.sparse.csgraph import connected_components

from ...arrays import Array, Result
from ...errors import InputError, NumericalError
from ...methods.ensemble.infinite import InfiniteSolver
from ...model.integrability import has_further_charges
from ...running.loop import OutOfTime, Round, Rounds, sample_round
from ...running.plan import Plan
from ...running.samples import Samples
from ...running.search import Search
from ...running.store import Folder, Store
from ...running.tasks import Task
from ..equation_of_state import MIXING
from .bond_series import Aim, BondSeries
from .reading import Reading
from .runs import BothEnds, correlation_in

# The forecast follows the cube of the bond, and so is too long by up to this factor.
_MARGIN = 1.4

Readings = list[list[Reading]]  # for each state


@dataclass(frozen=True)
class TransportSearch(Search):
    """The tasks of `plan` are the pilots, one for each state, which show what mixes."""

    summarise: Callable[["TransportSearch", Readings, str], Result]

    def rounds(self, store: Store | None, earlier: "Result | None") -> Rounds[Result]:
        plan = reduce(Plan.following, store.specs_of_parts() if store else [], self.plan)
        return replace(self, plan=plan)._rounds(store)

    def _rounds(self, store: Store | None) -> Rounds[Result]:
        deadline, sampling = time.monotonic() + self.time_limit, self.plan.sampling
        folder = store.claim(self.spec, is_part=True) if store else None
        pilots = [Samples(task, sampling.draws(task)) for task in self.plan.tasks.values()]
        yield _round_for(pilots, folder, math.inf, "first look")
        states = [_series_for(pilot, cast(InfiniteSolver, sampling.solver)) for pilot in pilots]
        all_series = [each for own in states for each in own]
        obstacle = yield from self._refine(all_series, folder, deadline)
        return self.summarise(self, [list(map(self._read, own)) for own in states], obstacle)

    @cached_property
    def _may_last(self) -> bool:
        return has_further_charges(self.plan.sampling.solver.system)

    def _read(self, series: BondSeries) -> Reading:
        own = series.integrals(), series.fields, series.charges
        return Reading(*own, lambda: self._may_last, series.solver.conserved.has_energy)

    def _refine(
        self, all_series: list[BondSeries], folder: Folder | None, deadline: float
    ) -> Rounds[str]:
        """What stopped it short, if anything did."""
        # There is no result without the first round, so that one is never cut short.
        pace = yield from self._round(
            [(each, each.first_aim) for each in all_series], folder, math.inf
        )
        while True:
            readings = sorted(((x, self._read(x)) for x in all_series), key=lambda p: p[1].share)
            share = readings[-1][1].share
            self.report(
                f"{share:.2g} of {self.accuracy:g}" if share < math.inf else "not settled yet"
            )
            aims = [
                (series, reading.next_aim(series.reached, self.accuracy))
                for series, reading in readings
                if reading.share > self.accuracy and series.reached
            ]
            if not aims:
                return ""
            # Twice the time gains about a quarter in the bond, which cannot settle such a current.
            far = {x.name for x, each in readings if each.is_far_from_settling(self.accuracy)}
            halfway = deadline - self.time_limit / 2
            ends = {x.name: halfway if x.name in far else deadline for x, _ in aims}
            try:
                affordable = _affordable(aims, ends, pace)
                # With a checkpoint, work that is cut short is not lost.
                if not (affordable or folder):
                    raise OutOfTime
                aims = affordable or aims[:1]
                pace = yield from self._round(aims, folder, max(ends[x.name] for x, _ in aims))
            except OutOfTime:
                if max(ends.values()) < deadline:
                    return (
                        f"The time_limit of {self.time_limit:g} seconds could not settle it, so "
                        "the search ended early."
                    )
                return f"The time_limit of {self.time_limit:g} seconds came first. Raise it."
            except (InputError, NumericalError) as error:  # a bond too large for the memory, say
                return str(error)

    def _round(
        self, aims: Sequence[tuple[BondSeries, Aim]], folder: Folder | None, deadline: float
    ) -> Rounds[float]:
        """Bring these series to their aims. Returns the seconds for each unit of cost."""
        jobs = [(x, key, task) for x, aim in aims for key, task in x.missing(aim).items()]
        wanted = [Samples(task, self.plan.sampling.draws(task)) for _, _, task in jobs]
        for (series, key, _), samples in zip(jobs, wanted, strict=True):
            samples.places = dict(series.runs[key].places) if key in series.runs else {}
        cost = sum(_cost_to_reach(*each) for each in aims)
        top = max(series.bonds(aim.top)[-1] for series, aim in aims)
        horizon = max(series.windows(aim.windows)[-1] for series, aim in aims)
        began = time.monotonic()
        try:
            yield _round_for(wanted, folder, deadline, f"bond {top}, time {horizon:.3g}")
        finally:
            for (series, key, _), samples in zip(jobs, wanted, strict=True):
                series.runs |= {key: samples} if samples.finished.all() else {}
            for series, aim in aims:
                series.reached = series.reached if series.missing(aim) else aim
        return max(time.monotonic() - began, 1e-3) / max(cost, 1)


def _round_for(
    wanted: Sequence[Samples], folder: Folder | None, deadline: float, title: str
) -> Round:
    # With the light runs last, the processes finish together.
    in_order = sorted(wanted, key=lambda samples: -_cost(samples.task))
    return sample_round(f"transport, {title}", in_order, folder, deadline)


def _cost(task: Task) -> float:
    return task.effort / task.solver.step * task.solver.resolution.max_bond**3


def _cost_to_reach(series: BondSeries, aim: Aim) -> float:
    missing = series.missing(aim).items()
    return sum(_cost(task) * (1 - series.steps_done(*key) / task.stops) for key, task in missing)


def _affordable(
    aims: Sequence[tuple[BondSeries, Aim]], deadlines: Mapping[str, float], pace: float
) -> list[tuple[BondSeries, Aim]]:
    """Those that are closest to the accuracy come first, since they are surest to gain."""
    found, clock = [], time.monotonic()
    for series, aim in aims:
        if (end := clock + pace * _cost_to_reach(series, aim) / _MARGIN) <= deadlines[series.name]:
            found.append((series, aim))
            clock = end
    return found


def _series_for(pilot: Samples, solver: InfiniteSolver) -> list[BondSeries]:
    """One for each set of currents that are correlated, or whose charges are."""
    task = cast(BothEnds, pilot.task)
    matrices = np.abs([*correlation_in(pilot), pilot["susceptibility"][0]])
    mixes = np.any(matrices[:-1] > _threshold(matrices[0]), axis=0)
    count, labels = connected_components(mixes | (matrices[-1] > _threshold(matrices[-1])))
    groups = (np.flatnonzero(labels == label).tolist() for label in range(count))
    return [
        BondSeries("_".join([task.name, *map(str, own)]), solver, task.fields, own)
        for own in groups
    ]


def _threshold(matrix: Array) -> Array:
    return MIXING * np.sqrt(np.outer(matrix.diagonal(), matrix.diagonal()))
