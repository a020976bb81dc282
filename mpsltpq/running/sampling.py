"""Which samples a study runs, and where."""

import math
from collections.abc import Mapping
from concurrent.futures import Executor
from dataclasses import dataclass
from typing import Any

from ..methods.protocol import Solver
from ..model.system import System
from .checkpoints import Checkpoint
from .seeds import CHECKED_EVERY, Draw
from .tasks import Task


@dataclass(frozen=True)
class Sampling:
    """Checked options. `runs` holds a seed with its number of samples, or several once merged."""

    system: System  # the user's, which the solver may stand for with a shorter one
    solver: Solver
    runs: tuple[tuple[int, int], ...]
    seed_given: bool
    weighs_locally: bool
    weights_given: bool
    workers: int | None
    progress: bool | None
    draws_matter: bool  # whether the samples and the seed bear on the result
    checkpoint: Checkpoint | None
    executor: Executor | None
    shard: tuple[int, int] | None
    target_error: float | Mapping[str, float] | None
    max_samples: int
    deadline: float = math.inf  # on the monotonic clock

    @property
    def seed(self) -> int:
        return self.runs[0][0]

    @property
    def samples(self) -> int:
        return sum(count for _, count in self.runs)

    def count(self, task: Task) -> int:
        """About the number of samples of a task, without listing them."""
        count = sum(len(numbers) for _, numbers in self._numbers(task))
        return math.ceil(count / CHECKED_EVERY) if task.is_companion else count

    def draws(self, task: Task) -> list[Draw]:
        draws = (Draw(seed, number) for seed, numbers in self._numbers(task) for number in numbers)
        return [draw for draw in draws if draw.has_companions or not task.is_companion]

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
