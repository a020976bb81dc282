"""The search of `transport`: larger bonds and longer times, until each coefficient is accurate."""

import math
import sys
import time
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, replace
from typing import cast

import numpy as np
from scipy.sparse.csgraph import connected_components

from ...arrays import Array, Result
from ...errors import InputError, NumericalError
from ...methods.ensemble.infinite import InfiniteSolver
from ...running.checkpoints import Folder, opened, part_of
from ...running.progress import is_watched
from ...running.samples import Samples
from ...running.search import Search, folder_name
from ...running.tasks import Task
from ...running.workers import OutOfTime, fill
from ..equation_of_state import MIXING
from .ladder import Aim, Ladder
from .reading import Reading
from .runs import BothEnds, correlation_in

# The forecast follows the cube of the bond, and so is too long by up to this factor.
_MARGIN = 1.4

Readings = list[list[Reading]]  # for each state


@dataclass(frozen=True)
class Climb(Search):
    """The tasks of `plan` are the pilots, one for each state, which show what mixes."""

    summarise: Callable[["Climb", Readings, str], Result]

    def run(self) -> Result:
        deadline, sampling = time.monotonic() + self.time_limit, self.plan.sampling
        with ExitStack() as stack:
            folder = None
            if sampling.checkpoint:
                own = part_of(sampling.checkpoint, folder_name(sampling.solver.method))
                folder = stack.enter_context(opened(own))
                folder.claim(self.plan.settings, overwrite=False)
            pilots = [Samples(task, sampling.draws(task)) for task in self.plan.tasks.values()]
            self._fill(pilots, folder, math.inf, "first look")
            states = [_ladders(pilot, cast(InfiniteSolver, sampling.solver)) for pilot in pilots]
            obstacle = self._climb([each for own in states for each in own], folder, deadline)
        return self.summarise(self, [list(map(_read, own)) for own in states], obstacle)

    def _climb(self, ladders: list[Ladder], folder: Folder | None, deadline: float) -> str:
        """What stopped it short, if anything did."""
        # There is no result without the first round, so that one is never cut short.
        pace = self._round([(each, each.first_aim) for each in ladders], folder, math.inf)
        while True:
            readings = sorted(((x, _read(x)) for x in ladders), key=lambda pair: pair[1].share)
            if is_watched(self.plan.sampling.progress):
                share, goal = readings[-1][1].share, f"{self.accuracy:g}"
                state = f"{share:.2g} of {goal}" if share < math.inf else "not settled yet"
                print(f"accuracy: {state}", file=sys.stderr)
            aims = [
                (ladder, reading.next_aim(ladder.reached, self.accuracy))
                for ladder, reading in readings
                if reading.share > self.accuracy and ladder.reached
            ]
            if not aims:
                return ""
            try:
                affordable = _affordable(aims, _MARGIN * (deadline - time.monotonic()) / pace)
                # With a checkpoint, work that is cut short is not lost.
                if not (aims := affordable or aims[:1] * bool(folder)):
                    raise OutOfTime
                pace = self._round(aims, folder, deadline)
            except OutOfTime:
                return f"The time_limit of {self.time_limit:g} seconds came first. Raise it."
            except (InputError, NumericalError) as error:  # a bond too large for the memory, say
                return str(error)

    def _round(
        self, aims: Sequence[tuple[Ladder, Aim]], folder: Folder | None, deadline: float
    ) -> float:
        """Bring these ladders to their aims. Returns the seconds for each unit of cost."""
        jobs = [(x, key, task) for x, aim in aims for key, task in x.missing(aim).items()]
        wanted = [Samples(task, self.plan.sampling.draws(task)) for _, _, task in jobs]
        top = max(ladder.bonds(aim.top)[-1] for ladder, aim in aims)
        horizon = max(ladder.windows(aim.windows)[-1] for ladder, aim in aims)
        began = time.monotonic()
        try:
            self._fill(wanted, folder, deadline, f"bond {top}, time {horizon:.3g}")
        finally:
            for (ladder, key, _), samples in zip(jobs, wanted, strict=True):
                ladder.runs |= {key: samples} if samples.finished.all() else {}
            for ladder, aim in aims:
                ladder.reached = ladder.reached if ladder.missing(aim) else aim
        return max(time.monotonic() - began, 1e-3) / max(sum(_cost(job[2]) for job in jobs), 1)

    def _fill(
        self, wanted: Sequence[Samples], folder: Folder | None, deadline: float, title: str
    ) -> None:
        if folder:
            for samples in wanted:
                folder.restore(samples)
        # With the light runs last, the processes finish together.
        in_order = sorted(wanted, key=lambda samples: -_cost(samples.task))
        sampling = replace(self.plan.sampling, deadline=deadline)
        fill(f"transport, {title}", in_order, sampling, folder)


def _read(ladder: Ladder) -> Reading:
    return Reading(ladder.integrals(), ladder.fields, ladder.charges)


def _cost(task: Task) -> float:
    return task.effort / task.solver.step * task.solver.resolution.max_bond**3


def _affordable(aims: Sequence[tuple[Ladder, Aim]], budget: float) -> list[tuple[Ladder, Aim]]:
    """Those that are closest to the accuracy come first, since they are surest to gain."""
    found = []
    for ladder, aim in aims:
        if (cost := sum(map(_cost, ladder.missing(aim).values()))) <= budget:
            found.append((ladder, aim))
            budget -= cost
    return found


def _ladders(pilot: Samples, solver: InfiniteSolver) -> list[Ladder]:
    """One for each set of currents that are correlated, or whose charges are."""
    task = cast(BothEnds, pilot.task)
    matrices = np.abs([*correlation_in(pilot), pilot["susceptibility"][0]])
    mixes = np.any(matrices[:-1] > _threshold(matrices[0]), axis=0)
    count, labels = connected_components(mixes | (matrices[-1] > _threshold(matrices[-1])))
    groups = (np.flatnonzero(labels == label).tolist() for label in range(count))
    return [
        Ladder("_".join([task.name, *map(str, own)]), solver, task.fields, own) for own in groups
    ]


def _threshold(matrix: Array) -> Array:
    return MIXING * np.sqrt(np.outer(matrix.diagonal(), matrix.diagonal()))
