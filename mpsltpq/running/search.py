"""The plain call and `accuracy=`: a study run at better settings, until its ± is small enough."""

import sys
import time
import warnings
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, cast

import numpy as np

from ..arrays import Result
from ..checks import positive_number, shown
from ..errors import (
    AccuracyWarning,
    InputError,
    NumericalError,
    held_warnings,
    warn_again,
    warn_inaccurate,
)
from ..methods.settings import Method, TensorMethod, checked_method, method_settings
from ..records.settings import difference_in_study, first_difference, without_choices
from ..records.spec import RunSpec
from ..uncertainty.variables import budget_of, computed
from .loop import OutOfTime, Rounds, Strategy
from .plan import Plan, Turn, planned
from .progress import is_watched
from .refinement import (
    Choices,
    Refined,
    Stuck,
    is_start_open,
    is_surer,
    larger_bond,
    open_choices,
    pilot_of,
    refined,
)
from .request import Request, Resources
from .samples import Samples
from .store import Store
from .tasks import Hopeless

DEFAULT_ACCURACY, _FINEST, _FEWEST_SAMPLES = 0.01, 1e-9, 8
# The default `time_limit`, of a plain call and of one that names its accuracy.
PLAIN_SECONDS, _ASKED_SECONDS = 600.0, 3600.0
_OF_RANDOM_STATES = ("samples", "target_error", "max_samples", "shard")
# At one bond, the search ends when so many runs in a row have not lowered the ± by a tenth.
_PATIENCE = 4
# A run is given up once its truncation seems to be this many times what the accuracy allows.
_HOPELESS = 2
# A density operator that is unstable at so many bonds in a row will not be mended by a larger one.
_MOST_BREAKDOWNS = 3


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
        budgets = [budget_of(self.result, name, self.plan.least_share) for name in names]
        budgets = [budget for budget in budgets if budget.signal]
        if not budgets:
            size = (
                float(np.abs(computed(self.result, names[0])).max())
                or self.plan.sampling.solver.energy.size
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

    @property
    def faults(self) -> tuple[int, float]:
        """To rank it by. Past the trusted time its share says little."""
        return int(np.sum(~np.asarray(self.result.get("trusted", True)))), self.share

    def ceiling(self, accuracy: float) -> float:
        """The `truncation_error` that would leave a run like this one far from the accuracy."""
        error, share = float(self.result["truncation_error"].max()), self.shares.get("truncation")
        scale = self.result.attrs.get("amplification", 1)
        return (
            _HOPELESS * accuracy * scale * error / share if share and error > 0 < share else np.inf
        )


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
    """Each attempt is the whole study again. `asked` is the call as the user made it."""

    choices: Choices
    asked: Request

    @property
    def aim(self) -> dict[str, Any]:
        """Without the pilot's settings, which a later release may choose otherwise."""
        given = {key: self.asked[key] for key in ("method", "samples", "seed", "weights")}
        given |= {"paired": self.asked.arguments.get("paired"), "method": repr(given["method"])}
        return without_choices(super().aim) | given

    def as_begun(self, saved: RunSpec | None) -> Strategy:
        """A plain call used to be one run, of the method that random states still get."""
        if saved and is_plain(self.asked):
            with suppress(InputError), held_warnings():
                plan = planned(self.asked).following(saved)
                if not difference_in_study(saved.settings, plan.spec.settings):
                    return plan
        return self

    def rounds(self, store: Store | None, earlier: "Result | None") -> Rounds[Result]:
        course = _Course(self, store, time.monotonic() + self.time_limit)
        obstacle = yield from course.run()
        best = course.attempts[-1]
        if obstacle:
            best = min(reversed(course.attempts), key=lambda attempt: attempt.faults)
        for each in best.warned:  # advice on settings is of no use to one who has left them open
            if finding := getattr(each.message, "finding", ""):
                each.message = AccuracyWarning(finding)
        warn_again(best.warned)
        if best.share > self.accuracy:
            warn_inaccurate(
                f"accuracy={self.accuracy:g} is not reached: the uncertainty is {best.share:.2g} "
                f"of the signal. {obstacle}"
            )
        return best.result.assign_attrs(accuracy=self.accuracy, accuracy_reached=best.share)


class _Course:
    """One search under way."""

    def __init__(self, search: Repetition, store: Store | None, deadline: float) -> None:
        self._search, self._store, self._deadline = search, store, deadline
        self.attempts, self._pool, self._rounds = list[Attempt](), list[Samples](), 0
        self._waiting = [*search.choices.pilots, *filter(None, [search.choices.sure])]

    def run(self) -> Rounds[str]:
        """What stopped it short, if anything did."""
        obstacles: list[Exception] = []
        while self._waiting:
            try:
                yield from self._refine(self._waiting.pop(0))
            except (OutOfTime, Stuck, InputError, NumericalError) as error:
                if isinstance(error, InputError) and not self.attempts:
                    raise
                obstacles.append(error)
            else:
                return ""
        if not self.attempts:
            raise obstacles[0]
        if any(isinstance(each, OutOfTime) for each in obstacles):
            return f"The time_limit of {self._search.time_limit:g} seconds came first. Raise it."
        return str(obstacles[-1])

    def _refine(self, plan: Plan) -> Rounds[None]:
        """Until one kind of method has reached the accuracy."""
        breakdowns, accuracy = 0, self._search.accuracy
        while True:
            if self.attempts:
                plan = self._affordable(plan)
            try:
                last = yield from self._attempt(plan)
            except (Hopeless, NumericalError) as error:
                breakdowns += isinstance(error, NumericalError)
                if plan.sampling.solver.holds_any_state or breakdowns == _MOST_BREAKDOWNS:
                    raise
                plan = self._after_a_leap(plan)
                continue
            if last.share <= accuracy and last.is_trusted:
                return
            if not _is_gaining(self.attempts):
                raise Stuck("Better settings no longer lower it.")
            given = self._search.asked["method"]
            freedoms = _leaves_method_open(self._search.asked), is_start_open(given)
            plan = self._planned(refined(last.plan, last.result, last.shares, accuracy, *freedoms))

    def _attempt(self, plan: Plan) -> Rounds[Attempt]:
        began, solver, last = time.monotonic(), plan.sampling.solver, self._last_like(plan)
        if last and last.plan.sampling.solver.method == solver.method:  # only samples are added
            began -= last.seconds
        self._rounds += 1
        title = f"{plan.request.study}, round {self._rounds}: {solver.method!r}"
        title += f", {plan.sampling.samples} samples" * solver.sampled
        title += f" (± {self.attempts[-1].share:.1%} so far)" if self.attempts else ""
        # There is no result without a first run, so that one is never cut short.
        turn = Turn(title, self._deadline if self.attempts else np.inf, self._pool)
        if last and not solver.holds_any_state and self._has_successor(plan):
            turn = turn._replace(ceiling=last.ceiling(self._search.accuracy))
        with held_warnings() as warned:
            result = yield from plan.rounds(self._store, None, is_part=True, turn=turn)
        self.attempts.append(Attempt(plan, result, warned, time.monotonic() - began))
        return self.attempts[-1]

    def _last_like(self, plan: Plan) -> Attempt | None:
        kind = type(plan.sampling.solver)
        own = [each for each in self.attempts if type(each.plan.sampling.solver) is kind]
        return own[-1] if own else None

    def _seconds(self, plan: Plan) -> float:
        """The forecast, as the last run of its kind has corrected it."""
        last, seconds = self._last_like(plan), plan.forecast()[2]
        return seconds * last.seconds / max(last.plan.forecast()[2], 1e-9) if last else seconds

    def _fits(self, plan: Plan) -> bool:
        return self._seconds(plan) < self._deadline - time.monotonic()

    def _has_successor(self, plan: Plan) -> bool:
        """The last run that there is time for is the best result, however far off it is."""
        with suppress(InputError):
            return any(map(self._fits, self._waiting)) or self._fits(self._after_a_leap(plan))
        return False

    def _affordable(self, plan: Plan) -> Plan:
        """That run, or the sure one, or as much of it as there is time for."""
        sure, last = self._search.choices.sure, self._last_like(plan)
        waits = sure is not None and any(each is sure for each in self._waiting)
        if sure and waits and self._fits(sure) and (is_surer(sure, plan) or not self._fits(plan)):
            self._waiting.clear()
            return sure
        method, left = plan.sampling.solver.method, self._deadline - time.monotonic()
        if last and last.plan.sampling.solver.method == method:  # only samples are added
            had, wanted = last.plan.sampling.samples, plan.sampling.samples
            fitting = int(had * (1 + 0.8 * left / max(last.seconds, 1e-9)))
            if fitting < min(wanted, 1.1 * had):
                raise OutOfTime
            return plan if wanted <= fitting else self._planned(Refined(method, fitting))
        if self._fits(plan):
            return plan
        for smaller in _smaller_leaps(last.plan.sampling.solver.method, method) if last else ():
            if self._fits(plan := self._planned(Refined(smaller, plan.sampling.samples))):
                return plan
        raise OutOfTime

    def _after_a_leap(self, plan: Plan) -> Plan:
        method = cast(TensorMethod, plan.sampling.solver.method)
        larger = replace(method, max_bond=larger_bond(plan))
        return self._planned(Refined(larger, plan.sampling.samples))

    def _planned(self, step: Refined) -> Plan:
        method, tried = step.method, [each.plan.sampling.solver.method for each in self.attempts]
        if self._store and method not in tried:
            method = _as_saved(method, self._store)
        changes: dict[str, Any] = {"method": method, "samples": step.samples}
        seeds = [each.result.attrs["seed"] for each in self.attempts if "seed" in each.result.attrs]
        if seeds:
            changes["seed"] = int(seeds[0])
        with held_warnings():  # the first plan has said all there is about the input
            return planned(self._search.plan.request.changed(**changes))


def _leaves_method_open(request: Request) -> bool:
    asks_for_samples = any(request[key] is not None for key in _OF_RANDOM_STATES)
    return request["method"] is None and not (asks_for_samples or request.declaration.checks_method)


def is_plain(request: Request) -> bool:
    """Whether it leaves both the method and the accuracy to us."""
    return request["accuracy"] is None and _leaves_method_open(request)


def checked_aim(given: Request, seconds: float) -> tuple[float, float]:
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


def checked_search(asked: Request) -> Search:
    request = asked.changed(accuracy=DEFAULT_ACCURACY) if is_plain(asked) else asked
    accuracy, limit = checked_aim(request, PLAIN_SECONDS if is_plain(asked) else _ASKED_SECONDS)
    if request.arguments.get("paired", False) is None:
        request = request.changed(paired=True)
    warned: list[list[warnings.WarningMessage]] = []

    def plan_with(method: Method | None) -> Plan:
        with held_warnings() as held:
            plan = planned(request.changed(method=method))
            if plan.sampling.samples < _FEWEST_SAMPLES and plan.sampling.solver.sampled:
                plan = planned(plan.request.changed(samples=_FEWEST_SAMPLES))
        warned.append(held)
        return plan

    if _leaves_method_open(asked):
        choices = open_choices(plan_with)
    else:
        given = asked["method"] or type(plan_with(None).sampling.solver.method)()
        choices = Choices([pilot_of(checked_method(given), plan_with)])
    warn_again(warned[0])
    return Repetition(choices.pilots[0], accuracy, limit, choices, asked)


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
        for bond in (2 * last.max_bond, 3 * last.max_bond // 2, 5 * last.max_bond // 4):
            if bond < wanted.max_bond:
                yield replace(wanted, max_bond=bond)


def _is_gaining(attempts: list[Attempt]) -> bool:
    """Judged within one method at one bond. A larger bond may gain nothing until it is enough."""
    kinds = [(type(s := each.plan.sampling.solver), s.resolution.max_bond) for each in attempts]
    shares = [each.share for each, kind in zip(attempts, kinds, strict=True) if kind == kinds[-1]]
    return len(shares) <= _PATIENCE or min(shares[-_PATIENCE:]) < 0.9 * min(shares[:-_PATIENCE])
