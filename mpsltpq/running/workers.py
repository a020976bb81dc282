"""Running the samples that are missing: here, in local processes, or on the user's executor."""

import time
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import BrokenExecutor, CancelledError
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import partial
from itertools import islice

from ..arrays import Arrays
from ..errors import NumericalError
from ..methods.memory import memory_limit
from ..tensor.threads import blas_threads, using_cores
from .checkpoints import Folder
from .processes import WINDOW, UnderWay, local_pool, process_count, thread_count
from .progress import progress_bar
from .samples import Samples
from .sampling import Sampling
from .tasks import Draw, Place, Task, advanced, position, walk

# With a checkpoint, workers hand their states back this often, so that an interruption loses
# little. Large states wait until they have had a second for this many bytes.
_SLICE_SECONDS, _BYTES_PER_SECOND = 5.0, 2e7


class OutOfTime(Exception):
    """The deadline has passed. What was done is saved, if there is a checkpoint."""


@dataclass(eq=False)
class _Job:
    """One sample of one task, on its way to `samples`."""

    samples: Samples
    row: int
    folder: Folder | None
    advance: Callable[[int], object]
    deadline: float
    stops: int = 0
    saved_at: float = field(default_factory=time.monotonic)
    unsaved: Arrays | None = None

    @property
    def task(self) -> Task:
        return self.samples.task

    @property
    def draw(self) -> Draw:
        return self.samples.draws[self.row]

    @property
    def keep_states(self) -> bool:
        return self.folder is not None and self.folder.checkpoint.keep_states

    @property
    def is_due(self) -> bool:
        waited = time.monotonic() - self.saved_at
        return self.folder is not None and waited >= self.folder.checkpoint.interval

    def resumed(self) -> Arrays | None:
        """A sample that ended earlier without keeping its states has to start again."""
        saved = self.folder.load(self.task, self.draw) if self.folder else None
        return saved if saved is not None and position(saved)[2] else None

    def reach(self, stops: int) -> None:
        self.advance(stops - self.stops)
        self.stops = stops

    def receive(self, packed: Arrays) -> None:
        self.unsaved = packed
        self.reach(position(packed)[0])
        if self.stops == self.task.stops:
            self.samples.finish(self.row, packed)
        if self.stops == self.task.stops or self.is_due:
            self.save()

    def require_time(self) -> None:
        if time.monotonic() > self.deadline:
            raise OutOfTime

    def save(self) -> None:
        if self.folder and self.unsaved:
            self.folder.save(self.task, self.draw, self.unsaved)
        self.unsaved, self.saved_at = None, time.monotonic()

    @contextmanager
    def named(self) -> Iterator[None]:
        """Leaving out a sample that failed would bias the average, so the whole run stops."""
        try:
            yield
        except BrokenExecutor as error:
            raise NumericalError(
                f"A worker process died during sample {self.draw.number}, perhaps for lack of "
                "memory. Try fewer workers."
            ) from error
        except CancelledError as error:
            raise NumericalError(
                f"The executor dropped sample {self.draw.number}, as it does when it is shut down "
                "or loses its Dask scheduler. Start it again and repeat the call, which goes on "
                "from its checkpoint if it has one."
            ) from error
        except Exception as error:
            kind = "" if isinstance(error, NumericalError) else f"{type(error).__name__}: "
            where = f" This was in sample {self.draw.number}." * self.task.solver.sampled
            raise NumericalError(f"{kind}{str(error).rstrip('.')}.{where}") from error


def side_by_side(sampling: Sampling, tasks: Sequence[Task], jobs: int) -> int:
    """The number of local processes. The cores left over go to threads within a sample."""
    return process_count(sampling.workers, min(jobs, _fitting(tasks)))


def sample_memory(tasks: Sequence[Task]) -> float:
    return max(task.solver.memory * task.most_states for task in tasks)


def _fitting(tasks: Sequence[Task]) -> int:
    """The samples that this machine's memory holds at once."""
    return int(0.8 * memory_limit() // sample_memory(tasks))


def fill(title: str, wanted: Sequence[Samples], sampling: Sampling, folder: Folder | None) -> None:
    """Compute each sample that is not finished."""
    missing = [int((~each.finished).sum()) for each in wanted]
    if not any(missing):
        return
    total = sum(count * each.task.stops for count, each in zip(missing, wanted, strict=True))
    tasks = [each.task for each in wanted]
    # Variants are light. In a process of their own they would take a core from the main run.
    heavy = sum(count for count, task in zip(missing, tasks, strict=True) if not task.variant)
    processes = side_by_side(sampling, tasks, heavy)
    with progress_bar(title, total, sampling.progress) as advance:
        jobs = (
            _Job(each, row, folder, advance, sampling.deadline)
            for row in range(max(len(each.draws) for each in wanted))
            for each in wanted
            if row < len(each.draws) and not each.finished[row]
        )
        if sampling.executor is not None:
            # With a checkpoint, this process holds the states of all samples under way.
            window = min(WINDOW, max(2, _fitting(tasks))) if folder else WINDOW
            # An executor of threads shares this process, and with it the limit on BLAS.
            with blas_threads(1):
                _run_on(
                    UnderWay(sampling.executor, cancel=True), jobs, sampling.workers or window, 1
                )
        elif processes > 1:
            with local_pool(processes) as pool:
                threads = thread_count(sampling.workers, processes)
                _run_on(UnderWay(pool, cancel=False), jobs, 2 * processes, threads)
        else:
            with using_cores(thread_count(sampling.workers)):
                for job in jobs:
                    _run_here(job)


def _run_here(job: _Job) -> None:
    place: Place | None = None
    places = walk(job.task, job.draw, job.resumed())
    try:
        while job.stops < job.task.stops:
            job.require_time()
            with job.named():
                place = next(places)
            if place.stop == job.task.stops or job.is_due:
                job.receive(place.packed(job.task, job.keep_states))
            job.reach(place.stop)
    except (KeyboardInterrupt, OutOfTime):
        job.unsaved = place and place.packed(job.task, job.keep_states)
        job.save()
        raise


def _run_on(calls: UnderWay[_Job], jobs: Iterator[_Job], window: int, threads: int) -> None:
    """Only `window` samples are under way at once, so the cost of each stays flat."""

    def submit(job: _Job, saved: Arrays | None) -> None:
        job.require_time()
        work = partial(
            advanced, seconds=_slice(job, saved), threads=threads, keep_states=job.keep_states
        )
        with job.named():
            calls.submit(job, work, job.task, job.draw, saved)

    with calls:
        try:
            for job in islice(jobs, window):
                submit(job, job.resumed())
            while calls.futures:
                job = calls.next_done()
                with job.named():
                    packed = calls.futures[job].result()
                job.receive(packed)
                if job.stops < job.task.stops:
                    submit(job, packed)
                    continue
                del calls.futures[job]
                if following := next(jobs, None):
                    submit(following, following.resumed())
        except (KeyboardInterrupt, NumericalError, OutOfTime):
            for job in calls.futures:
                job.save()
            raise


def _slice(job: _Job, saved: Arrays | None) -> float:
    left = job.deadline - time.monotonic()
    if job.folder is None:
        return left
    size = sum(array.nbytes for array in (saved or {}).values())
    return min(left, job.folder.checkpoint.interval, max(_SLICE_SECONDS, size / _BYTES_PER_SECOND))
