"""`accuracy=`: a study run again at better settings, until its uncertainty is small enough."""

import re
import sys
import time
import warnings
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from ..arrays import Result
from ..checks import positive_number, shown
from ..errors import InputError, NumericalError, held_warnings, warn_again, warn_inaccurate
from ..methods.catalogue import method_settings
from ..methods.interface import Method
from ..methods.trains import TrainMethod
from ..paths import as_path
from ..uncertainty.variables import budget_of
from .checkpoints import part_of
from .plan import Plan
from .progress import is_watched
from .refinement import Refined, Stuck, first_method, is_start_open, refined
from .workers import OutOfTime

_DEFAULT_SECONDS, _FINEST, _FEWEST_SAMPLES = 3600.0, 1e-9, 8
# A run that is forecast to take this many times what is left is not begun.
_HOPELESS = 3
# The search ends when so many runs in a row have not lowered the uncertainty by a tenth.
_PATIENCE = 4


class Attempt(NamedTuple):
    plan: Plan
    result: Result
    warned: list[warnings.WarningMessage]
    seconds: float

    @property
    def share(self) -> float:
        """The largest uncertainty over its signal. One that is unknown counts as infinite."""
        return float(np.nan_to_num(self.shares["total"], nan=np.inf, posinf=np.inf))

    @property
    def shares(self) -> dict[str, float]:
        """The same for the total and for each part. Without any signal, values stand in for it."""
        names = self.plan.aims or [self.plan.main]
        budgets = [budget for name in names if (budget := budget_of(self.result, name)).signal]
        if not budgets:
            size = (
                float(np.abs(self.result[names[0]]).max()) or self.plan.sampling.solver.energy.size
            )
            budgets = [budget_of(self.result, names[0])._replace(signal=size)]
        sizes = [{"total": b.uncertainty, **b.parts} for b in budgets]
        return {
            part: float(
                np.max([s.get(part, 0) / b.signal for s, b in zip(sizes, budgets, strict=True)])
            )
            for part in dict.fromkeys(part for each in sizes for part in each)
        }

    @property
    def is_trusted(self) -> bool:
        return bool(np.all(self.result.get("trusted", True)))


@dataclass(frozen=True)
class Search(ABC):
    """`plan` is the first pilot run. The clock bears on a choice only near the time limit."""

    plan: Plan
    accuracy: float
    time_limit: float

    def announce(self) -> None:
        self.plan.announce()

    @abstractmethod
    def run(self) -> Result:
        """With `accuracy` and `accuracy_reached` among its attributes."""


@dataclass(frozen=True)
class Repetition(Search):
    """Each attempt is the whole study again."""

    may_change_method: bool
    may_change_start: bool
    pairs: bool  # whether the study has a `paired` that the user left open

    def run(self) -> Result:
        deadline = time.monotonic() + self.time_limit
        # There is no result without the first run, so that one is never cut short.
        attempts, obstacle = [self._attempt(self.plan, None, np.inf)], ""
        while not self._reached(last := attempts[-1]):
            try:
                if not _is_gaining(attempts):
                    raise Stuck("Better settings no longer lower it.")
                attempts.append(self._attempt(self._next(attempts, deadline), last, deadline))
            except OutOfTime:
                obstacle = f"The time_limit of {self.time_limit:g} seconds came first. Raise it."
            except (Stuck, InputError, NumericalError) as error:
                obstacle = str(error)
            if obstacle:
                last = min(attempts, key=lambda attempt: attempt.share)
                break
        warn_again(last.warned)
        if last.share > self.accuracy:
            warn_inaccurate(
                f"accuracy={self.accuracy:g} is not reached: the uncertainty is {last.share:.2g} "
                f"of the signal. {obstacle}"
            )
        return last.result.assign_attrs(accuracy=self.accuracy, accuracy_reached=last.share)

    def _reached(self, attempt: Attempt) -> bool:
        return attempt.share <= self.accuracy and attempt.is_trusted

    def _attempt(self, plan: Plan, last: Attempt | None, deadline: float) -> Attempt:
        first, method = self.plan.sampling, plan.sampling.solver.method
        own = first.checkpoint and part_of(first.checkpoint, folder_name(method))
        sampling = replace(
            plan.sampling, checkpoint=own, executor=first.executor, deadline=deadline
        )
        plan, began = replace(plan, sampling=sampling), time.monotonic()
        extends = last is not None and last.plan.sampling.solver.method == method
        with held_warnings() as warned:
            result = plan.run(last.result if last and extends else None)
        seconds = time.monotonic() - began + (last.seconds if last and extends else 0)
        attempt = Attempt(plan, result, warned, seconds)
        if is_watched(first.progress):
            samples = f", {plan.sampling.samples} samples" * plan.sampling.solver.sampled
            print(
                f"accuracy: {attempt.share:.2g} of {self.accuracy:g} with {method!r}{samples}",
                file=sys.stderr,
            )
        return attempt

    def _next(self, attempts: list[Attempt], deadline: float) -> Plan:
        last = attempts[-1]
        freedoms = self.may_change_method, self.may_change_start
        step = refined(last.plan, last.result, last.shares, self.accuracy, *freedoms)
        step = step._replace(method=self._as_saved(step.method, attempts))
        left = deadline - time.monotonic()
        if step.method == last.plan.sampling.solver.method:  # only samples are added
            had = last.plan.sampling.samples
            fitting = int(had * (1 + 0.8 * left / max(last.seconds, 1e-9)))
            if fitting < min(step.samples, 1.1 * had):
                raise OutOfTime
            return self._planned(step._replace(samples=min(step.samples, fitting)), attempts)
        pace = last.seconds / max(last.plan.forecast()[2], 1e-9)
        for method in (step.method, *_smaller_leaps(last.plan.sampling.solver.method, step.method)):
            plan = self._planned(step._replace(method=method), attempts)
            if pace * plan.forecast()[2] < _HOPELESS * left:
                return plan
        raise OutOfTime

    def _as_saved(self, wanted: Method, attempts: list[Attempt]) -> Method:
        """Another release may have chosen a slightly different step, and its work is kept."""
        checkpoint, dt = self.plan.sampling.checkpoint, getattr(wanted, "dt", None)
        if checkpoint and dt and wanted not in [a.plan.sampling.solver.method for a in attempts]:
            for part in as_path(checkpoint.folder).glob("*-dt-*"):
                with suppress(ValueError):
                    saved = float(re.split("-dt-|-cutoff-", part.name)[1])
                    near = replace(wanted, dt=saved)
                    if 0.9 < saved / dt < 1.1 and part.name == folder_name(near):
                        return near
        return wanted

    def _planned(self, step: Refined, attempts: list[Attempt]) -> Plan:
        assert self.plan.remake is not None
        changes: dict[str, Any] = {"method": step.method, "samples": step.samples}
        if seeds := [each.result.attrs["seed"] for each in attempts if "seed" in each.result.attrs]:
            changes["seed"] = int(seeds[0])
        with held_warnings():  # the first plan has said all there is about the input
            return self.plan.remake(**changes, **{"paired": True} if self.pairs else {})


def checked_aim(given: Mapping[str, Any], seconds: float = _DEFAULT_SECONDS) -> tuple[float, float]:
    """The accuracy and the time limit, from all arguments of a study."""
    accuracy = positive_number("accuracy", given["accuracy"])
    if not _FINEST <= accuracy < 1:
        raise InputError(
            f"accuracy is a share of the signal, from {_FINEST:g} to below 1, not "
            f"{shown(given['accuracy'])}. For 1%, give 0.01."
        )
    limit = seconds if given["time_limit"] is None else given["time_limit"]
    limit = positive_number("time_limit", limit)
    for key in ("shard", "target_error"):
        if given[key] is not None:
            raise InputError(f"accuracy chooses the samples itself. Leave out {key}.")
    if not getattr(given["method"], "companion", True):
        raise InputError("accuracy needs the companion, to measure the errors. Leave it on.")
    return accuracy, limit


def checked_search(remake: Callable[..., Plan], given: Mapping[str, Any]) -> Search:
    """`given` holds every argument of the study, and `remake` plans it with some changed."""
    accuracy, limit = checked_aim(given)
    pairs = given.get("paired", False) is None
    changes = {"paired": True} if pairs else {}
    plan = first_method(lambda method: remake(method=method, **changes), given["method"])
    if plan.sampling.samples < _FEWEST_SAMPLES and plan.sampling.solver.sampled:
        plan = remake(method=plan.sampling.solver.method, samples=_FEWEST_SAMPLES, **changes)
    is_free = given["method"] is None and plan.study != "cross_validate"
    return Repetition(plan, accuracy, limit, is_free, is_start_open(given["method"]), pairs)


def _smaller_leaps(last: Method, wanted: Method) -> Iterator[Method]:
    """Where there is no time for a leap to a far larger bond, some gain is better than none."""
    if isinstance(last, TrainMethod) and isinstance(wanted, TrainMethod):
        for bond in (2 * last.max_bond, 3 * last.max_bond // 2):
            if bond < wanted.max_bond:
                yield replace(wanted, max_bond=bond)


def _is_gaining(attempts: list[Attempt]) -> bool:
    """Judged within one kind of method: the first runs of another start again from few samples."""
    kind = type(attempts[-1].plan.sampling.solver.method)
    shares = [each.share for each in attempts if isinstance(each.plan.sampling.solver.method, kind)]
    return len(shares) <= _PATIENCE or min(shares[-_PATIENCE:]) < 0.9 * min(shares[:-_PATIENCE])


def folder_name(method: Method) -> str:
    settings: Any = method_settings(method) | {"tolerance": getattr(method, "tolerance", None)}
    keys = "max_bond", "initial_bond", "dt", "cutoff", "tolerance"
    varied = (key for key in keys if settings.get(key))
    return "-".join([settings["name"], *(f"{key}-{settings[key]}" for key in varied)])
