"""Running samples, side by side where cores and memory allow."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import TypeVar

from ..checks import flag, whole_number
from ..errors import NumericalError
from ..methods.base import Solver, State
from ..methods.memory import memory_limit
from ..tensor.threads import available_cores, using_cores
from .processes import map_in_processes
from .progress import progress_bar
from .seeds import checked_seed, sample_generator

Part = TypeVar("Part")

DEFAULT_SAMPLES = 8
MOST_SAMPLES = 10_000_000
_MOST_WORKERS = 4096


@dataclass(frozen=True)
class Sampling:
    """The keywords that every study shares, checked."""

    solver: Solver
    samples: int
    seed: int
    workers: int
    progress: bool | None
    draws: bool  # whether `samples` and `seed` bear on the result
    stream: int = 0

    @classmethod
    def checked(
        cls, solver: Solver, samples: object, seed: object, workers: object, progress: object
    ) -> "Sampling":
        count = whole_number("samples", samples, 1, MOST_SAMPLES)
        cores = available_cores()
        if workers is not None:
            cores = min(cores, whole_number("workers", workers, 1, _MOST_WORKERS))
        show = None if progress is None else flag("progress", progress)
        return cls(solver, count, checked_seed(seed), cores, show, solver.sampled)

    @property
    def count(self) -> int:
        """The number of states to run."""
        return self.samples if self.solver.sampled else 1

    def start(self, sample: int) -> State:
        return self.solver.start(sample_generator(self.seed, sample, self.stream))

    def run(
        self, title: str, task: Callable[[int], Iterator[Part]], parts: int
    ) -> list[list[Part]]:
        """All that `task(sample)` yields, for each sample in order. It yields `parts` times.

        Samples go to processes, and the cores left over go to threads within a sample.
        """
        fitting = max(1, int(0.8 * memory_limit() // self.solver.memory))
        processes = min(self.workers, self.count, fitting)
        threads = self.workers // processes
        with progress_bar(title, self.count * parts, self.progress) as advance:
            if processes == 1:
                return [_run_one(task, sample, threads, advance) for sample in range(self.count)]
            results = []
            one = partial(_run_one, task, threads=threads)
            for result in map_in_processes(one, range(self.count), processes):
                results.append(result)
                advance(parts)
            return results


def _run_one(
    task: Callable[[int], Iterator[Part]],
    sample: int,
    threads: int,
    advance: Callable[[int], object] = lambda count: None,
) -> list[Part]:
    parts = []
    try:
        with using_cores(threads):
            for part in task(sample):
                parts.append(part)
                advance(1)
    except NumericalError as error:
        raise NumericalError(f"{error} This was in sample {sample}.") from None
    return parts
