"""One run of a study: its tasks, its `RunSpec`, and the way from samples to its result."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import compress, product
from typing import Any, NamedTuple, Self

import numpy as np

from ..arrays import Result
from ..checks import shown, suggestion
from ..errors import InputError, held_warnings, warn_again, warn_inaccurate
from ..methods.memory import require_device, require_memory
from ..methods.settings import TensorMethod, method_settings
from ..model.chain import from_settings
from ..records.migrations import versions_of
from ..records.settings import difference_in_study
from ..records.spec import RunSpec, as_json, versions
from ..tensor.threads import core_speed, using_cores
from ..uncertainty.convergence_runs import WATCHED
from ..uncertainty.flags import flagged
from .charge_order import in_order, reordering
from .loop import Rounds, Strategy, sample_memory, sample_round
from .processes import process_count, thread_count
from .request import Request, Resources
from .samples import Samples
from .sampling import Sampling
from .store import Store
from .tasks import Task

# The samples, their jackknife replicas, and the file as it is written.
_COPIES_OF_RESULT = 4
# An error bar is itself uncertain, so a round aims a little high, and never leaps.
_MARGIN, _LARGEST_GROWTH = 1.2, 4


class Turn(NamedTuple):
    """What a search asks of one of its runs. That leaves its own samples in the `pool`."""

    title: str
    deadline: float
    pool: list[Samples]  # of the run before
    ceiling: float = math.inf  # the `truncation_error` at which to give up


def planned(request: Request) -> "Plan":
    """All input is checked, and all choices are made."""
    make = request.declaration.plan
    assert make is not None
    plan = make(request)
    plan.require_fitting_options()
    return plan


@dataclass(frozen=True)
class Plan(Strategy):
    """`summarise` takes the `Samples` of each task, in order, and gives the result.

    `tasks` are keyed by the prefix of their variables in that result. `targets` names the
    variables that `target_error` can aim at. A study with none cannot be split into shards.
    """

    request: Request
    sampling: Sampling
    arguments: Mapping[str, Any]
    tasks: Mapping[str, Task]
    summarise: Callable[..., Result]
    targets: list[str]
    aims: Sequence[str] = ()  # the variables that `accuracy` is for, if not the main one alone
    choices: Mapping[str, Any] = field(default_factory=dict)  # the study's own
    least_share: float = 1.0  # `accuracy` is of each value, or of this share of its signal
    asked: "Plan | None" = None  # the user's, if this one has its charges in a checkpoint's order

    @cached_property
    def resources(self) -> Resources:  # type: ignore[override]
        return Resources.checked(self.request.arguments)

    @property
    def main(self) -> str:
        """The declared one, unless the system lacks it, as a circuit lacks an energy."""
        declared = self.request.declaration.main
        return (
            declared if declared in [*self.targets, *self.aims] or not self.aims else self.aims[0]
        )

    def require_fitting_options(self) -> None:
        sampling, study = self.sampling, self.request.study
        if self.resources.executor is None:  # its workers may have a device that this lacks
            require_device(sampling.solver.backend, sample_memory(self.tasks.values()))
        if not self.targets and (sampling.shard or sampling.target_error is not None):
            raise InputError(f"{study} takes neither shard nor target_error. Leave them out.")
        for name in self._wanted_errors():
            if name not in self.targets:
                advice = suggestion(name, self.targets)
                raise InputError(f"target_error cannot be set for {shown(name)}. {advice}")
        most = self.with_samples(sampling.max_samples) if sampling.target_error else self
        require_memory(most._result_memory(), "The result", "Ask for fewer samples or times.")

    @cached_property
    def convergence_runs(self) -> list[tuple[str, Task]]:
        """The convergence runs, each with the prefix of its main task."""
        return [
            (prefix, task.varied(convergence_run))
            for prefix, task in self.tasks.items()
            for convergence_run in task.convergence_runs
            if convergence_run.solver
        ]

    @property
    def all_tasks(self) -> list[Task]:
        return [*self.tasks.values(), *(task for _, task in self.convergence_runs)]

    @cached_property
    def spec(self) -> RunSpec:
        sampling, solver = self.sampling, self.sampling.solver
        method, resolution = method_settings(solver.method), solver.resolution._asdict()
        if isinstance(solver.method, TensorMethod) and solver.method.cutoff is None:
            # One that was loosened stays open, since the same study would choose it again.
            default = solver.method.default_cutoff
            method["cutoff"] = default if resolution["cutoff"] <= default else None
        settings = {
            "study": self.request.study,
            "chain": sampling.system.settings(),
            **self.arguments,
            "method": method,
            "weights": "local" if sampling.weighs_locally else "global",
            **sampling.settings(),
        }
        tasks = {
            task.name: {
                key: value
                for key, value in task.solver.resolution._asdict().items()
                if value != resolution[key]
            }
            for task in self.all_tasks
        }
        return RunSpec(as_json(settings), as_json({**resolution, **self.choices, "tasks": tasks}))

    @property
    def aim(self) -> dict[str, Any]:
        keys = "seed", "target_error", "max_samples"
        return as_json({**self.spec.settings, **{key: self.request[key] for key in keys}})

    @property
    def attrs(self) -> dict[str, Any]:
        solver, drawn = self.sampling.solver, self.sampling.settings()
        quench, resolution = self.spec.settings.get("quench"), solver.resolution
        method = solver.method
        if isinstance(method, TensorMethod):  # a reader needs the cutoff only if it is unusual
            if resolution.cutoff > method.default_cutoff:
                method = replace(method, cutoff=resolution.cutoff)
            elif method.cutoff is None or method.cutoff >= method.default_cutoff:
                method = replace(method, cutoff=None)
        attrs = self.spec.attrs | {
            "chain": repr(self.sampling.system),
            "quench": repr(from_settings(quench)) if quench else "",
            "method": repr(method),
            "layout": resolution.layout,
            "symmetry": ", ".join(resolution.blocks),
            "allowed_error": solver.allowed_error,
            "error_limit": resolution.error_limit,
            **({"samples": self.sampling.samples} if "merged" in drawn else drawn),
            "caveat": solver.caveat,
        }
        return {key: value for key, value in attrs.items() if value != ""}

    @property
    def furthest_settings(self) -> Mapping[str, Any]:
        has_target = self.sampling.target_error is not None
        return (self.with_samples(self.sampling.max_samples) if has_target else self).spec.settings

    def is_met_by(self, saved: Result) -> bool:
        return True

    def following(self, saved: RunSpec | None) -> Self:
        """What the request leaves open is taken from the saved work, if that is the same study."""
        if saved is None or self.request.saved or saved.settings["study"] != self.request.study:
            return self
        is_same = not difference_in_study(saved.settings, self.spec.settings)
        made = {key: value for key, value in saved.choices.items() if value is not None}
        if is_same and all(self.spec.choices.get(key) == value for key, value in made.items()):
            return replace(self, request=replace(self.request, saved=saved))
        try:
            plan = self._remade(replace(self.request, saved=saved))
        except InputError:
            return self
        return self if difference_in_study(saved.settings, plan.spec.settings) else plan

    def _in_order_of(self, saved: RunSpec | None) -> "Plan":
        if saved is None or difference_in_study(saved.settings, self.spec.settings):
            return self
        changes = reordering(self.spec.settings, saved.settings)
        return (
            replace(self._remade(self.request.changed(**changes)), asked=self) if changes else self
        )

    def _remade(self, request: Request) -> Any:
        with held_warnings():  # this plan has said all there is about the input
            return planned(request)

    def with_samples(self, count: int) -> Self:
        return replace(self, sampling=replace(self.sampling, runs=((self.sampling.seed, count),)))

    def rounds(
        self,
        store: Store | None,
        earlier: "Result | None",
        is_part: bool = False,
        turn: Turn | None = None,
    ) -> Rounds[Result]:
        """One round, or with `target_error` as many as that takes."""
        plan, folder, used = self, None, []
        turn = turn or Turn(self.request.study, math.inf, [])
        if store:
            saved = store.saved_spec(self.spec, is_part)
            plan = self.following(saved)._in_order_of(saved)
            folder = store.claim(plan.spec, is_part)
            used.append(folder.versions())
        known, targets = plan.kept_in(earlier), plan._wanted_errors()
        if known and earlier is not None:
            used.append(versions_of(earlier.attrs))

        while True:
            known = plan._taken_from([*known, *plan._reused(turn.pool)])
            plan._set_ceilings(known, turn.ceiling)
            yield sample_round(turn.title, known, folder, turn.deadline)
            turn.pool[:] = known
            if not targets:
                return plan._summarised(known).assign_attrs(versions=versions(*used))
            with held_warnings() as caught:
                result = plan._summarised(known).assign_attrs(versions=versions(*used))
            excess, count = _excess(result, targets), plan.sampling.samples
            if not excess > 1 or count == plan.sampling.max_samples:
                break
            wanted = math.ceil(count * min(_MARGIN * excess**2, _LARGEST_GROWTH))
            plan = plan.with_samples(min(wanted, plan.sampling.max_samples))
        warn_again(caught)
        if not excess <= 1:
            warn_inaccurate(
                f"target_error is not reached: after {count} samples the error bar is "
                f"{excess:.2g} times as large. Raise max_samples."
            )
        return result

    def tidy(self, store: Store, result: Result) -> None:
        store.discard_used()

    def kept_in(self, result: "Result | None") -> list[Samples]:
        """The samples that a result of this study holds, or none if any main ones are not whole."""
        if result is None:
            return []
        found = [Samples.kept_in(result, task, prefix) for prefix, task in self.tasks.items()]
        if None in found:
            return []
        found += [Samples.kept_in(result, task, prefix) for prefix, task in self.convergence_runs]
        return [samples for samples in found if samples]

    def merged(self, known: Sequence[Samples]) -> Result:
        """The result of these samples alone."""
        wanted = self._taken_from(known)
        return self._summarised([s.only(list(compress(s.draws, s.finished))) for s in wanted])

    @property
    def work(self) -> float:
        """The seconds that it takes with full bonds, on one core of the usual speed."""
        return sum(self.sampling.count(task) * task.seconds for task in self.all_tasks)

    def forecast(self) -> tuple[int, float, float]:
        """The local processes, their memory with the result's, and the seconds with full bonds."""
        sampling, tasks = self.sampling, self.all_tasks
        jobs, workers = sum(map(sampling.count, self.tasks.values())), self.resources.workers
        processes = process_count(workers, jobs, sample_memory(tasks))
        states = processes * sample_memory(tasks)
        # Threads within a sample do not scale as well as processes.
        speed = core_speed() * processes * thread_count(workers, processes) ** 0.6
        return processes, states + self._result_memory(), self.work / speed

    def _wanted_errors(self) -> Mapping[str, float]:
        target = self.sampling.target_error
        return {self.main: target} if isinstance(target, float) else target or {}

    def _reused(self, pool: Sequence[Samples]) -> list[Samples]:
        """Those that an earlier run of a search has done: as its own, or as a rough run."""
        found = []
        for task, source in product(self.all_tasks, pool):
            if _is_same_run(task, source.task):
                found.append(Samples(task, source.draws))
                found[-1].take(source)
        return found

    def _set_ceilings(self, known: Sequence[Samples], limit: float) -> None:
        """Where one state runs through time, and its error is known as it goes."""
        done = {each.task.name: each for each in known if each.finished.all()}
        for task in self.tasks.values():
            rough, task.ceiling = done.get(f"{task.name}_rough"), None
            if limit == math.inf or not task.may_give_up:
                continue
            if task.solver.shows_its_error:
                task.ceiling = limit, None
            elif rough:
                task.ceiling = limit, {name: rough[name][0] for name in WATCHED}

    def _taken_from(self, known: Sequence[Samples]) -> list[Samples]:
        wanted = [Samples(task, self.sampling.draws(task)) for task in self.all_tasks]
        for samples in wanted:
            for source in known:
                if source.task.name == samples.task.name:
                    samples.take(source)
        return wanted

    def _summarised(self, samples: Sequence[Samples]) -> Result:
        main = dict(zip(self.tasks, samples, strict=False))
        for (prefix, task), each in zip(self.convergence_runs, samples[len(main) :], strict=True):
            main[prefix].convergence_runs[task.convergence_run] = each
        with using_cores(thread_count(self.resources.workers)):
            result = flagged(self.summarise(*main.values()))
        if self.asked is None:
            return result.assign_attrs(self.attrs)
        asked = self.asked.with_samples(self.sampling.samples)
        grid = [dim for task in asked.tasks.values() for dim in task.grid]
        return in_order(result, asked.sampling.solver.conserved.names, grid).assign_attrs(
            asked.attrs
        )

    def _result_memory(self) -> int:
        return _COPIES_OF_RESULT * sum(
            self.sampling.count(task) * math.prod(array.shape[1:]) * array.itemsize
            for task in self.all_tasks
            for array in task.blank(0).values()
        )


def _is_same_run(task: Task, other: Task) -> bool:
    solvers = task.solver, other.solver
    own, theirs = (each.resolution for each in solvers)
    if task.solver.is_pure or not task.may_give_up:
        starts = {getattr(each, "initial_bond", 0) for each in solvers}
        return (task.name, own) == (other.name, theirs) and len(starts) == 1
    if task.convergence_run == "rough" and not other.solver.holds_any_state:
        own = own._replace(cutoff=theirs.cutoff)  # a smaller bond matters far more
    names = {each.name.removesuffix("_rough") for each in (task, other)}
    is_whole = set(task.kept_readings) <= set(other.kept_readings)
    return len(names) == 1 and own == theirs and is_whole


def _excess(result: Result, targets: Mapping[str, float]) -> float:
    """The largest error bar over its target. More samples cannot mend what is not trusted."""
    counted = result["trusted"] if result["trusted"].any() else True
    ratios = [
        result[f"{name}_error"].where(counted).max() / error for name, error in targets.items()
    ]
    return float(np.max(ratios))
