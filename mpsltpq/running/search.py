"""`accuracy=`: a study run again at better settings, until its uncertainty is small enough."""

import sys
import time
import warnings
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from ..arrays import Result
from ..checks import positive_number, shown
from ..errors import InputError, NumericalError, held_warnings, warn_again, warn_inaccurate
from ..methods.settings import Method, TensorMethod, method_settings
from ..records.settings import first_difference
from ..records.spec import RunSpec
from ..uncertainty.variables import budget_of
from .loop import OutOfTime, Rounds, Strategy
from .plan import Plan, planned
from .progress import is_watched
from .refinement import Refined, Stuck, first_method, is_start_open, refined
from .request import Request, Resources
from .store import Store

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
class Search(Strategy):
    """It chooses its own settings. Its result states `accuracy` and `accuracy_reached`.

    `plan` is the first pilot run. The clock bears on a choice only near the time limit.
    """

    plan: Plan
    accuracy: float
    time_limit: float

    @property
    def resources(self) -> Resources:  # type: ignore[override]
        return self.plan.resources

    @property
    def spec(self) -> RunSpec:
        return self.plan.spec

    @property
    def aim(self) -> dict[str, Any]:
        return self.plan.aim | {"accuracy": self.accuracy, "time_limit": self.time_limit}

    def is_met_by(self, saved: Result) -> bool:
        return bool(saved.attrs["accuracy_reached"] <= self.accuracy)

    def tidy(self, store: Store, result: Result) -> None:
        """One that fell short keeps its work, for one with more time."""
        if self.is_met_by(result) and not store.checkpoint.keep_states:
            store.discard_parts()

    def report(self, state: str) -> None:
        if is_watched(self.resources.progress):
            print(f"accuracy: {state}", file=sys.stderr)


@dataclass(frozen=True)
class Repetition(Search):
    """Each attempt is the whole study again."""

    may_change_method: bool
    may_change_start: bool

    def rounds(self, store: Store | None, earlier: "Result | None") -> Rounds[Result]:
        deadline = time.monotonic() + self.time_limit
        # There is no result without the first run, so that one is never cut short.
        last = yield from self._attempt(self.plan, None, store, np.inf)
        attempts, obstacle = [last], ""
        while not self._reached(last):
            try:
                if not _is_gaining(attempts):
                    raise Stuck("Better settings no longer lower it.")
                plan = self._next(attempts, store, deadline)
                last = yield from self._attempt(plan, last, store, deadline)
                attempts.append(last)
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

    def _attempt(
        self, plan: Plan, last: Attempt | None, store: Store | None, deadline: float
    ) -> Rounds[Attempt]:
        method, began, earlier = plan.sampling.solver.method, time.monotonic(), None
        if last and last.plan.sampling.solver.method == method:  # only samples are added
            began, earlier = began - last.seconds, last.result
        with held_warnings() as warned:
            result = yield from plan.rounds(store, earlier, is_part=True, deadline=deadline)
        attempt = Attempt(plan, result, warned, time.monotonic() - began)
        samples = f", {plan.sampling.samples} samples" if plan.sampling.solver.sampled else ""
        self.report(f"{attempt.share:.2g} of {self.accuracy:g} with {method!r}{samples}")
        return attempt

    def _next(self, attempts: list[Attempt], store: Store | None, deadline: float) -> Plan:
        last = attempts[-1]
        freedoms = self.may_change_method, self.may_change_start
        step = refined(last.plan, last.result, last.shares, self.accuracy, *freedoms)
        if store and step.method not in [each.plan.sampling.solver.method for each in attempts]:
            step = step._replace(method=_as_saved(step.method, store))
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

    def _planned(self, step: Refined, attempts: list[Attempt]) -> Plan:
        changes: dict[str, Any] = {"method": step.method, "samples": step.samples}
        seeds = [each.result.attrs["seed"] for each in attempts if "seed" in each.result.attrs]
        if seeds:
            changes["seed"] = int(seeds[0])
        with held_warnings():  # the first plan has said all there is about the input
            return planned(self.plan.request.changed(**changes))


def checked_aim(given: Request, seconds: float = _DEFAULT_SECONDS) -> tuple[float, float]:
    """The accuracy and the time limit."""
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


def checked_search(request: Request) -> Search:
    accuracy, limit = checked_aim(request)
    if request.arguments.get("paired", False) is None:
        request = request.changed(paired=True)
    given = request["method"]
    plan = first_method(lambda method: planned(request.changed(method=method)), given)
    if plan.sampling.samples < _FEWEST_SAMPLES and plan.sampling.solver.sampled:
        plan = planned(plan.request.changed(samples=_FEWEST_SAMPLES))
    is_free = given is None and request.study != "cross_validate"
    return Repetition(plan, accuracy, limit, is_free, is_start_open(given))


def _as_saved(wanted: Method, store: Store) -> Method:
    """Another machine may have chosen a slightly different step, and its work is kept."""
    if not isinstance(wanted, TensorMethod) or wanted.dt is None:
        return wanted
    for spec in store.specs_of_parts():
        saved = spec.settings["method"]
        near = replace(wanted, dt=saved.get("dt") or wanted.dt)
        own = method_settings(near) | {"cutoff": near.cutoff or near.default_cutoff}
        if 0.9 < own["dt"] / wanted.dt < 1.1 and not first_difference(saved, own):
            return near
    return wanted


def _smaller_leaps(last: Method, wanted: Method) -> Iterator[Method]:
    """Where there is no time for a leap to a far larger bond, some gain is better than none."""
    if isinstance(last, TensorMethod) and isinstance(wanted, TensorMethod):
        for bond in (2 * last.max_bond, 3 * last.max_bond // 2):
            if bond < wanted.max_bond:
                yield replace(wanted, max_bond=bond)


def _is_gaining(attempts: list[Attempt]) -> bool:
    """Judged within one kind of method: the first runs of another start again from few samples."""
    kind = type(attempts[-1].plan.sampling.solver.method)
    shares = [each.share for each in attempts if isinstance(each.plan.sampling.solver.method, kind)]
    return len(shares) <= _PATIENCE or min(shares[-_PATIENCE:]) < 0.9 * min(shares[:-_PATIENCE])
