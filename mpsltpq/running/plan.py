"""A study whose input has been checked, and whose long work has not begun."""

import json
import math
from collections.abc import Callable, Mapping, Sequence
from contextvars import ContextVar
from dataclasses import dataclass, replace
from itertools import compress
from typing import Any

import numpy as np

from ..arrays import Result
from ..checks import shown, suggestion
from ..errors import InputError, held_warnings, warn_again, warn_inaccurate
from ..methods.catalogue import method_settings
from ..methods.interface import DEFAULT_CUTOFF
from ..methods.memory import require_memory
from ..model.chain import from_settings
from ..records.attributes import as_json
from ..records.energyless import without_energy
from ..records.settings import (
    FORMAT_VERSION,
    in_order,
    reordering,
    saved_horizon,
    unpairing,
    versions,
    versions_of,
    was_global,
)
from ..tensor.threads import using_cores
from ..uncertainty.trust import error_limit
from ..version import __version__
from .checkpoints import Folder, opened
from .processes import thread_count
from .samples import Samples
from .sampling import Sampling
from .tasks import Task
from .workers import fill, sample_memory, side_by_side

# The samples, their jackknife replicas, and the file as it is written.
_COPIES_OF_RESULT = 4
# An error bar is itself uncertain, so a round aims a little high, and never leaps.
_MARGIN, _LARGEST_GROWTH = 1.2, 4
LISTENER: ContextVar[Callable[[dict[str, Any]], None] | None] = ContextVar("listener", default=None)


@dataclass(frozen=True)
class Plan:
    """`summarise` takes the `Samples` of each task, in order, and gives the result.

    `tasks` are keyed by the prefix of their variables in that result. `targets` names the
    variables that `target_error` can aim at. A study with none cannot be split into shards.
    """

    sampling: Sampling
    arguments: Mapping[str, Any]
    tasks: Mapping[str, Task]
    summarise: Callable[..., Result]
    targets: list[str]
    aims: Sequence[str] = ()  # the variables that `accuracy` is for, if not the main one alone
    study: str = ""
    main: str = ""
    remake: Callable[..., "Plan"] | None = None  # the same call, with some arguments changed
    asked: "Plan | None" = None  # the user's, if this one has its charges in a checkpoint's order
    variants: Sequence[tuple[str, Task]] = ()  # each with the prefix of its main task

    def declared(self, study: str, main: str, remake: Callable[..., "Plan"]) -> "Plan":
        """The plan under its study's name and main variable, once its options are seen to fit."""
        varied = [
            (key, t.varied(v)) for key, t in self.tasks.items() for v in t.variants if v.solver
        ]
        sampling = self.sampling
        plan = replace(self, study=study, main=self.main or main, remake=remake, variants=varied)
        if not self.targets and (sampling.shard or sampling.target_error is not None):
            raise InputError(f"{study} takes neither shard nor target_error. Leave them out.")
        for name in plan._wanted_errors():
            if name not in self.targets:
                advice = suggestion(name, self.targets)
                raise InputError(f"target_error cannot be set for {shown(name)}. {advice}")
        most = self._with(samples=sampling.max_samples) if sampling.target_error else sampling
        require_memory(plan._result_memory(most), "The result", "Ask for fewer samples or times.")
        return plan

    @property
    def all_tasks(self) -> list[Task]:
        return [*self.tasks.values(), *(task for _, task in self.variants)]

    @property
    def settings(self) -> dict[str, Any]:
        """The whole study, with the keys of a study file."""
        sampling = self.sampling
        method = method_settings(sampling.solver.method)
        head = {"study": self.study, "chain": sampling.system.settings()}
        how = {"method": method, "weights": "local" if sampling.weighs_locally else "global"}
        return as_json({**head, **self.arguments, **how, **sampling.settings()})

    @property
    def attrs(self) -> dict[str, Any]:
        solver, drawn = self.sampling.solver, self.sampling.settings()
        symmetry = None if getattr(solver, "backend", None) else solver.symmetry
        quench = self.arguments.get("quench")
        return {
            "format_version": FORMAT_VERSION,
            "mpsltpq_version": __version__,
            "versions": versions(),
            "study": self.study,
            "settings": json.dumps(self.settings),
            "chain": repr(self.sampling.system),
            **({"quench": repr(from_settings(quench))} if quench else {}),
            "method": repr(solver.method),
            "layout": solver.layout_name,
            **({"symmetry": ", ".join(symmetry.names)} if symmetry else {}),
            "allowed_error": solver.allowed_error,
            "error_limit": error_limit(solver),
            **({"samples": self.sampling.samples} if "merged" in drawn else drawn),
            **({"caveat": solver.caveat} if solver.caveat else {}),
        }

    def announce(self) -> None:
        """Tell any listener which study is about to run, without a seed that was drawn for it."""
        if listener := LISTENER.get():
            listener(self.settings | ({} if self.sampling.seed_given else {"seed": None}))

    def following(self, saved: Mapping[str, Any] | None, in_its_order: bool = False) -> "Plan":
        """The plan that can go on from saved work. Without a seed, it takes the saved one.

        A checkpoint's arrays have no labels, so one is followed `in_its_order` of the charges.
        """
        if saved is None:
            return self
        plan = self
        changes = unpairing(own := self.settings, saved) | saved_horizon(own, saved)
        if own["method"].get("cutoff", 0) is None and saved.get("method", {}).get("cutoff"):
            changes["method"] = replace(self.sampling.solver.method, cutoff=float(DEFAULT_CUTOFF))
        if self.remake and changes:
            plan = self.remake(**changes)
            plan = replace(plan, sampling=replace(self.sampling, solver=plan.sampling.solver))
        if plan.remake and not plan.sampling.weights_given and was_global(plan.settings, saved):
            sampling = replace(plan.sampling, weighs_locally=False)
            plan = replace(plan.remake(weights="global"), sampling=sampling)
        if plan.remake and in_its_order and (changes := reordering(plan.settings, saved)):
            other = plan.remake(**changes)
            system, solver = other.sampling.system, other.sampling.solver
            sampling = replace(plan.sampling, system=system, solver=solver)
            plan = replace(other, sampling=sampling, asked=plan)
        if plan.sampling.seed_given or not isinstance(saved.get("seed"), int):
            return plan
        return replace(plan, sampling=replace(plan._with(seed=saved["seed"]), seed_given=True))

    def run(self, known: "Result | None" = None) -> Result:
        """`known` is a result of the same study, with fewer samples."""
        if self.sampling.checkpoint is None:
            return self.completed(None, known)
        with opened(self.sampling.checkpoint) as folder:
            plan = self.following(folder.settings(), in_its_order=True)
            folder.claim(plan.settings, overwrite=False)
            try:
                return plan.completed(folder, known)
            except KeyboardInterrupt as interruption:
                interruption.add_note(f"The same call goes on from what is saved in {folder.path}.")
                raise

    def kept_in(self, result: "Result | None") -> list[Samples]:
        """The samples that a result of this study holds, or none if any main ones are not whole."""
        if result is None:
            return []
        found = [Samples.kept_in(result, task, prefix) for prefix, task in self.tasks.items()]
        if None in found:
            return []
        found += [Samples.kept_in(result, task, prefix) for prefix, task in self.variants]
        return [samples for samples in found if samples]

    def merged(self, known: Sequence[Samples]) -> Result:
        """The result of these samples alone. Those of the first release have no variants."""
        wanted = self._taken_from(known)
        return self._summarised([s.only(list(compress(s.draws, s.finished))) for s in wanted])

    def completed(self, folder: Folder | None, earlier: "Result | None") -> Result:
        """The result, with only those samples computed that are neither in `earlier` nor saved."""
        known = self.kept_in(earlier)
        others = [folder.versions()] if folder else []
        others += [versions_of(earlier.attrs)] if known and earlier is not None else []
        return self._with_enough_samples(folder, known).assign_attrs(versions=versions(*others))

    def _with_enough_samples(self, folder: Folder | None, known: Sequence[Samples]) -> Result:
        plan, targets = self, self._wanted_errors()
        while True:
            known = plan._collected(folder, known)
            if not targets:
                return plan._summarised(known)
            with held_warnings() as caught:
                result = plan._summarised(known)
            excess, count = _excess(result, targets), plan.sampling.samples
            if not excess > 1 or count == self.sampling.max_samples:
                break
            wanted = math.ceil(count * min(_MARGIN * excess**2, _LARGEST_GROWTH))
            plan = replace(plan, sampling=plan._with(min(wanted, self.sampling.max_samples)))
        warn_again(caught)
        if not excess <= 1:
            warn_inaccurate(
                f"target_error is not reached: after {count} samples the error bar is "
                f"{excess:.2g} times as large. Raise max_samples."
            )
        return result

    def discard_from(self, folder: Folder, result: Result) -> None:
        """Drop from the checkpoint what a saved result of this plan holds."""
        sampling = self._with(samples=result.attrs.get("samples"))
        for task in self.all_tasks:
            folder.discard(task, sampling.draws(task))

    def forecast(self) -> tuple[int, float, float]:
        """The local processes, their memory with the result's, and the seconds with full bonds."""
        sampling, tasks = self.sampling, self.all_tasks
        processes = side_by_side(sampling, tasks, sum(map(sampling.count, self.tasks.values())))
        states = processes * sample_memory(tasks)
        seconds = sum(sampling.count(t) * t.solver.seconds_to_evolve(t.effort) for t in tasks)
        # Threads within a sample do not scale as well as processes.
        speed = processes * thread_count(sampling.workers, processes) ** 0.6
        return processes, states + self._result_memory(sampling), seconds / speed

    def _wanted_errors(self) -> Mapping[str, float]:
        target = self.sampling.target_error
        return {self.main: target} if isinstance(target, float) else target or {}

    def _taken_from(self, known: Sequence[Samples]) -> list[Samples]:
        wanted = [Samples(task, self.sampling.draws(task)) for task in self.all_tasks]
        for samples in wanted:
            for source in known:
                if source.task is samples.task:
                    samples.take(source)
        return wanted

    def _collected(self, folder: Folder | None, known: Sequence[Samples]) -> list[Samples]:
        wanted = self._taken_from(known)
        if folder:
            for samples in wanted:
                folder.restore(samples)
        fill(self.study, wanted, self.sampling, folder)
        return wanted

    def _summarised(self, samples: Sequence[Samples]) -> Result:
        main = dict(zip(self.tasks, samples, strict=False))
        for (prefix, task), each in zip(self.variants, samples[len(main) :], strict=True):
            main[prefix].variants[task.variant] = each
        with using_cores(thread_count(self.sampling.workers)):
            result = self.summarise(*main.values())
        if not (system := self.sampling.system).energy.exists:
            result = without_energy(result, system.conserved.names)
        if self.asked is None:
            return result.assign_attrs(self.attrs)
        asked = replace(self.asked, sampling=replace(self.asked.sampling, runs=self.sampling.runs))
        grid = [dim for task in asked.tasks.values() for dim in task.grid]
        return in_order(result, asked.sampling.solver.conserved.shown, grid).assign_attrs(
            asked.attrs
        )

    def _with(self, samples: int | None = None, seed: int | None = None) -> Sampling:
        old = self.sampling
        return replace(old, runs=((old.seed if seed is None else seed, samples or old.samples),))

    def _result_memory(self, sampling: Sampling) -> int:
        return _COPIES_OF_RESULT * sum(
            sampling.count(task) * math.prod(array.shape[1:]) * array.itemsize
            for task in self.all_tasks
            for array in task.blank(0).values()
        )


def _excess(result: Result, targets: Mapping[str, float]) -> float:
    """The largest error bar over its target. More samples cannot mend what is not trusted."""
    counted = result["trusted"] if result["trusted"].any() else True
    ratios = [
        result[f"{name}_error"].where(counted).max() / error for name, error in targets.items()
    ]
    return float(np.max(ratios))
