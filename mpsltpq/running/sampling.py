"""Which random states a study runs, and with which solver."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from ..checks import positive_number, whole_number
from ..errors import InputError
from ..methods.interface import Solver
from ..model.system import System
from .request import Request, Targets, checked_shard
from .tasks import VARIED_EVERY, Draw, Task, checked_seed

MOST_SAMPLES = 10_000_000
_DEFAULT_SAMPLES, _DEFAULT_CAP, _FEWEST_FOR_A_TARGET = 8, 1000, 4


@dataclass(frozen=True)
class Sampling:
    """`runs` holds a seed with its number of samples, or several once results are merged."""

    system: System  # the user's, which the solver may stand for with a shorter one
    solver: Solver
    runs: tuple[tuple[int, int], ...]
    draws_matter: bool  # whether the samples and the seed bear on the result
    shard: tuple[int, int] | None
    target_error: Targets | None
    max_samples: int

    @property
    def weighs_locally(self) -> bool:
        return self.solver.resolution.local_weights

    @property
    def seed(self) -> int:
        return self.runs[0][0]

    @property
    def samples(self) -> int:
        return sum(count for _, count in self.runs)

    def count(self, task: Task) -> int:
        """About the number of samples of a task, without listing them."""
        count = sum(len(numbers) for _, numbers in self._numbers(task))
        return math.ceil(count / VARIED_EVERY) if task.convergence_run else count

    def draws(self, task: Task) -> list[Draw]:
        draws = (Draw(seed, number) for seed, numbers in self._numbers(task) for number in numbers)
        return [draw for draw in draws if draw.has_convergence_runs or not task.convergence_run]

    def _numbers(self, task: Task) -> list[tuple[int, range]]:
        if not task.solver.sampled:
            return [(0, range(1))]
        # A shard takes every Nth sample, so it keeps its samples when their number is raised.
        index, shards = self.shard or (1, 1)
        return [(seed, range(index - 1, task.samples or n, shards)) for seed, n in self.runs]

    def settings(self) -> dict[str, Any]:
        if not self.draws_matter:
            return {}
        if len(self.runs) > 1:
            return {"merged": [{"samples": count, "seed": seed} for seed, count in self.runs]}
        shard = {"shard": "{}/{}".format(*self.shard)} if self.shard else {}
        return {"samples": self.samples, "seed": self.seed, **shard}


def sampling_for(request: Request, system: System, solver: Solver) -> Sampling:
    given = request["samples"]
    count = whole_number("samples", _DEFAULT_SAMPLES if given is None else given, 1, MOST_SAMPLES)
    shard, target = checked_shard(request["shard"], count), _checked_target(request["target_error"])
    if not solver.sampled and (shard or target is not None):
        what = "A run from a given state" if solver.dynamics.start else type(solver.method).__name__
        raise InputError(
            f"{what} has no samples. Leave out {'shard' if shard else 'target_error'}."
        )
    if shard and (request["seed"] is None or target is not None):
        raise InputError("Shards must agree on their samples. Give a seed, and no target_error.")
    seed = request.saved_setting("seed") if request["seed"] is None else request["seed"]
    return Sampling(
        system=system,
        solver=solver,
        runs=((checked_seed(seed), count),),
        draws_matter=solver.sampled,
        shard=shard,
        target_error=target,
        max_samples=_checked_cap(request["max_samples"], target, count),
    )


def _checked_target(target_error: object) -> Targets | None:
    if not isinstance(target_error, Mapping):
        return None if target_error is None else positive_number("target_error", target_error)
    if not target_error:
        raise InputError("target_error is empty. Give a number, or names with numbers.")
    return {name: positive_number("target_error", error) for name, error in target_error.items()}


def _checked_cap(max_samples: object, target_error: object, samples: int) -> int:
    if target_error is None:
        if max_samples is not None:
            raise InputError("max_samples is the cap for target_error. Give that too, or samples.")
        return samples
    whole_number("For target_error to have an error bar, samples", samples, _FEWEST_FOR_A_TARGET)
    if max_samples is None:
        return max(samples, _DEFAULT_CAP)
    return whole_number(f"With samples={samples}, max_samples", max_samples, samples, MOST_SAMPLES)
