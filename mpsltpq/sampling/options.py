"""The keywords that every study shares: which samples to run, where, and what to save of them."""

import os
import re
from collections.abc import Mapping
from concurrent.futures import Executor
from dataclasses import dataclass
from typing import Any, TypedDict

from ..checks import flag, positive_number, shown, suggestion, whole_number
from ..errors import InputError
from ..methods.base import Solver
from ..tensor.threads import available_cores
from .checkpoints import Checkpoint, checked_checkpoint
from .seeds import Draw, checked_seed
from .tasks import Task

DEFAULT_SAMPLES = 8
MOST_SAMPLES = 10_000_000
_DEFAULT_CAP, _FEWEST_FOR_A_TARGET = 1000, 4
_MOST_WORKERS = 100_000


class LongRun(TypedDict, total=False):
    """The further keywords of every study, which `relax` describes."""

    checkpoint: str | os.PathLike[str] | Checkpoint | None
    executor: Executor | None
    shard: tuple[int, int] | str | None
    target_error: float | Mapping[str, float] | None
    max_samples: int | None


@dataclass(frozen=True)
class Sampling:
    """Checked keywords. `runs` holds a seed with its number of samples, or several once merged."""

    solver: Solver
    runs: tuple[tuple[int, int], ...]
    seed_given: bool
    workers: int | None
    progress: bool | None
    draws_matter: bool  # whether the samples and the seed bear on the result
    checkpoint: Checkpoint | None
    executor: Executor | None
    shard: tuple[int, int] | None
    target_error: object  # checked by the plan, which knows the variables
    max_samples: int

    @classmethod
    def checked(
        cls,
        solver: Solver,
        samples: object,
        seed: object,
        workers: object,
        progress: object,
        long_run: Mapping[str, Any],
    ) -> "Sampling":
        for key in long_run:
            if key not in LongRun.__annotations__:
                known = ["method", "samples", "seed", "workers", "progress"]
                advice = suggestion(key, [*known, *LongRun.__annotations__])
                raise InputError(f"This study has no keyword {shown(key)}. {advice}")
        count, target = (
            whole_number("samples", samples, 1, MOST_SAMPLES),
            long_run.get("target_error"),
        )
        shard = _checked_shard(long_run.get("shard"), count)
        if not solver.sampled and (shard or target is not None):
            raise InputError(
                f"Ensemble has no samples. Leave out {'shard' if shard else 'target_error'}."
            )
        if shard and (seed is None or target is not None):
            raise InputError(
                "Shards must agree on their samples. Give a seed, and no target_error."
            )
        return cls(
            solver=solver,
            runs=((checked_seed(seed), count),),
            seed_given=seed is not None,
            workers=None if workers is None else whole_number("workers", workers, 1, _MOST_WORKERS),
            progress=None if progress is None else flag("progress", progress),
            draws_matter=solver.sampled,
            checkpoint=checked_checkpoint(long_run.get("checkpoint")),
            executor=_checked_executor(long_run.get("executor")),
            shard=shard,
            target_error=target,
            max_samples=_checked_cap(long_run.get("max_samples"), target, count),
        )

    @property
    def seed(self) -> int:
        return self.runs[0][0]

    @property
    def samples(self) -> int:
        return sum(count for _, count in self.runs)

    @property
    def cores(self) -> int:
        return min(available_cores(), self.workers or _MOST_WORKERS)

    def count(self, task: Task) -> int:
        """The number of samples of a task, without listing them."""
        return sum(len(numbers) for _, numbers in self._numbers(task))

    def draws(self, task: Task) -> list[Draw]:
        return [Draw(seed, number) for seed, numbers in self._numbers(task) for number in numbers]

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


def checked_targets(target_error: object, known: list[str]) -> dict[str, float]:
    """The wanted error of each named variable. A number is for the first of those `known`."""
    if target_error is None:
        return {}
    targets = target_error if isinstance(target_error, Mapping) else {known[0]: target_error}
    if not targets:
        raise InputError("target_error is empty. Give a number, or names with numbers.")
    for name in targets:
        if name not in known:
            raise InputError(
                f"target_error cannot be set for {shown(name)}. {suggestion(name, known)}"
            )
    return {name: positive_number("target_error", error) for name, error in targets.items()}


def _checked_shard(shard: object, samples: int) -> tuple[int, int] | None:
    if shard is None:
        return None
    parts = shard
    if isinstance(shard, str) and re.fullmatch(r" *[0-9]{1,9} */ *[0-9]{1,9} *", shard):
        parts = [int(part) for part in shard.split("/")]
    if not isinstance(parts, tuple | list) or len(parts) != 2:
        raise InputError(f'shard must be K/N, such as "3/8" or (3, 8), not {shown(shard)}.')
    count = whole_number(f"With {samples} samples, the number of shards", parts[1], 1, samples)
    return whole_number("Shards count from 1, so K in K/N", parts[0], 1, count), count


def _checked_executor(executor: Any) -> Executor | None:
    if hasattr(executor, "get_executor"):  # a Dask client, which need not hash what it is sent
        return executor.get_executor(pure=False)
    if executor is not None and not isinstance(executor, Executor):
        raise InputError(
            f"executor must be a concurrent.futures.Executor or Dask client, not {shown(executor)}."
        )
    return executor


def _checked_cap(max_samples: object, target_error: object, samples: int) -> int:
    if target_error is None:
        if max_samples is not None:
            raise InputError("max_samples is the cap for target_error. Give that too, or samples.")
        return samples
    whole_number("For target_error to have an error bar, samples", samples, _FEWEST_FOR_A_TARGET)
    if max_samples is None:
        return max(samples, _DEFAULT_CAP)
    return whole_number(f"With samples={samples}, max_samples", max_samples, samples, MOST_SAMPLES)
