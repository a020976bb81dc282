"""The one driver: a strategy proposes a round of work, the loop runs it, and the strategy looks.

A plain run, a search for an accuracy, `transport`, `convergence` and a scan differ only in what
they propose.
"""

import math
import time
from abc import ABC, abstractmethod
from collections.abc import Callable, Generator, Iterable, Iterator, Mapping, Sequence
from concurrent.futures import BrokenExecutor, CancelledError
from contextlib import contextmanager, nullcontext
from contextvars import ContextVar
from functools import partial
from itertools import islice
from typing import Any, NamedTuple, Self, TypeAlias, TypeVar

from ..arrays import Arrays, Result
from ..errors import InputError, NumericalError
from ..methods.memory import memory_limit
from ..records.spec import RunSpec
from ..tensor.threads import blas_threads, using_cores
from .processes import WINDOW, UnderWay, local_pool, process_count, thread_count
from .progress import progress_bar
from .request import Resources
from .samples import Samples
from .store import Folder, Store
from .tasks import Hopeless, Place, Task, advanced, position, walk

# With a checkpoint, workers hand their states back this often, so that an interruption loses
# little. Large states wait until they have had a second for this many bytes.
_SLICE_SECONDS, _BYTES_PER_SECOND = 5.0, 2e7


class OutOfTime(Exception):
    """The deadline has passed. What was done is saved, if there is a checkpoint."""


class Job(ABC):
    """Work that can run here, or on a worker in one call or several."""

    name: str
    steps_done, steps = 0, 1

    @abstractmethod
    def run_here(self, threads: int) -> Iterator[None]:
        """It yields wherever it may be stopped."""

    @abstractmethod
    def next_call(self, threads: int, seconds: float) -> Callable[[], Any]: ...

    @abstractmethod
    def receive(self, answer: Any) -> None: ...

    def save(self) -> None:  # noqa: B027
        """Keep what has been done, when the work is stopped."""

    def failure(self, error: Exception) -> Exception:
        return error


class Round(NamedTuple):
    title: str
    jobs: Iterable[Job]
    steps: int  # of all jobs
    side_by_side: int  # the jobs that are worth a process each
    memory: float = 0.0  # the bytes that one job needs
    deadline: float = math.inf  # on the monotonic clock
    shares_device: bool = False  # each further process would hold a context of its own on a GPU


_Found = TypeVar("_Found")
# A failure of a round is raised where that was yielded.
Rounds: TypeAlias = Generator[Round, None, _Found]


class Strategy(ABC):
    """A checked request, whose long work has not begun."""

    resources: Resources

    @property
    @abstractmethod
    def spec(self) -> RunSpec:
        """That of its first run."""

    @abstractmethod
    def rounds(self, store: Store | None, earlier: "Result | None") -> Rounds[Result]:
        """`earlier` is a saved result of the same study, whose samples need not be run again."""

    @property
    def aim(self) -> dict[str, Any] | None:
        """All that its result depends on, without a seed that was drawn. None if unknown."""
        return None

    @property
    def furthest_settings(self) -> Mapping[str, Any]:
        """Those of its result, if it goes as far as it may."""
        return self.spec.settings

    def is_met_by(self, saved: Result) -> bool:
        """Whether a result that has those settings leaves nothing to do."""
        return False

    def following(self, saved: RunSpec | None) -> Self:
        """The strategy that can go on from saved work."""
        return self

    def as_begun(self, saved: RunSpec | None) -> "Strategy":
        """What an earlier release made of the same call, if it has saved this work."""
        return self

    def tidy(self, store: Store, result: Result) -> None:  # noqa: B027
        """Drop from the store what is of no more use, once the result is saved."""


# A scan sets this, to answer the studies of a point from its checkpoint.
INTERCEPTOR: ContextVar[Callable[[Strategy], Result] | None] = ContextVar("scan", default=None)


def run(strategy: Strategy) -> Result:
    """What every study's public function ends with."""
    return (INTERCEPTOR.get() or execute)(strategy)


def execute(strategy: Strategy) -> Result:
    checkpoint = strategy.resources.checkpoint
    with Store(checkpoint) if checkpoint else nullcontext() as store:
        strategy = strategy.as_begun(store.spec) if store else strategy
        try:
            return drive(strategy.rounds(store, None), strategy.resources)
        except KeyboardInterrupt as interruption:
            if store:
                interruption.add_note(f"The same call goes on from what is saved in {store.path}.")
            raise


def drive(rounds: Rounds[Result], resources: Resources) -> Result:
    try:
        proposed = next(rounds)
        while True:
            try:
                _compute(proposed, resources)
            except BaseException as error:
                proposed = rounds.throw(error)
            else:
                proposed = next(rounds)
    except StopIteration as finished:
        return finished.value


def _compute(work: Round, resources: Resources) -> None:
    if not work.steps:
        return
    workers = resources.workers
    side_by_side = 1 if work.shares_device and not workers else work.side_by_side
    processes = process_count(workers, side_by_side, work.memory)
    threads = thread_count(workers, processes)
    with progress_bar(work.title, work.steps, resources.progress) as advance:
        if resources.executor is not None:
            # With a checkpoint, this process holds the states of all jobs under way.
            fitting = max(2, int(0.8 * memory_limit() // max(work.memory, 1)))
            window = workers or (min(WINDOW, fitting) if resources.checkpoint else WINDOW)
            # An executor of threads shares this process, and with it the limit on BLAS.
            with blas_threads(1):
                _run_on(UnderWay(resources.executor, cancel=True), work, window, 1, advance)
        elif processes > 1:
            with local_pool(processes) as pool:
                _run_on(UnderWay(pool, cancel=False), work, 2 * processes, threads, advance)
        else:
            with using_cores(threads):
                for job in work.jobs:
                    _run_here(job, work.deadline, threads, advance)


def _run_here(job: Job, deadline: float, threads: int, advance: Callable[[int], object]) -> None:
    counted, steps = 0, job.run_here(threads)
    try:
        while job.steps_done < job.steps:
            _require_time(deadline)
            with _named(job):
                next(steps)
            advance(job.steps_done - counted)
            counted = job.steps_done
    except (KeyboardInterrupt, OutOfTime):
        job.save()
        raise


def _run_on(
    calls: UnderWay[Job], work: Round, window: int, threads: int, advance: Callable[[int], object]
) -> None:
    """Only `window` jobs are under way at once, so the cost of each stays flat."""

    def submit(job: Job) -> None:
        _require_time(work.deadline)
        call = job.next_call(threads, work.deadline - time.monotonic())
        with _named(job):
            calls.submit(job, call)

    waiting = iter(work.jobs)
    with calls:
        try:
            for job in islice(waiting, window):
                submit(job)
            while calls.futures:
                job = calls.next_done()
                with _named(job):
                    answer = calls.futures[job].result()
                counted = job.steps_done
                job.receive(answer)
                advance(job.steps_done - counted)
                if job.steps_done < job.steps:
                    submit(job)
                    continue
                del calls.futures[job]
                for following in islice(waiting, 1):
                    submit(following)
        except (KeyboardInterrupt, NumericalError, OutOfTime):
            for job in calls.futures:
                job.save()
            raise


def _require_time(deadline: float) -> None:
    if time.monotonic() > deadline:
        raise OutOfTime


@contextmanager
def _named(job: Job) -> Iterator[None]:
    try:
        yield
    except BrokenExecutor as error:
        raise NumericalError(
            f"A worker process died during {job.name}, perhaps for lack of memory. Try fewer "
            "workers."
        ) from error
    except CancelledError as error:
        raise NumericalError(
            f"The executor dropped {job.name}, as it does when it is shut down or loses its Dask "
            "scheduler. Start it again and repeat the call, which goes on from its checkpoint if "
            "it has one."
        ) from error
    except (InputError, Hopeless):
        raise
    except Exception as error:
        raise job.failure(error) from error


class SampleJob(Job):
    """One sample of one task, on its way to `samples`."""

    def __init__(self, samples: Samples, row: int, folder: Folder | None) -> None:
        self.samples, self.row, self.folder = samples, row, folder
        self.task, self.draw = samples.task, samples.draws[row]
        self.name, self.steps = f"sample {self.draw.number}", self.task.stops
        self._keeps_states = self.task.goes_on or bool(folder and folder.checkpoint.keep_states)
        self._unsaved: Place | Arrays | None = None
        self._saved_at = time.monotonic()
        # A sample that ended earlier without keeping its states has to start again.
        saved = folder.load(self.task, self.draw) if folder else samples.places.get(row)
        self._packed = saved if saved is not None and position(saved)[2] else None

    def run_here(self, threads: int) -> Iterator[None]:
        places, self._packed = walk(self.task, self.draw, self._packed), None
        for place in places:
            self._unsaved, self.steps_done = place, place.stop
            if place.stop == self.steps:
                self.receive(place.packed(self.task, self._keeps_states))
            elif self._is_due:
                self.save()
            yield

    def next_call(self, threads: int, seconds: float) -> Callable[[], Arrays]:
        if self.folder:
            size = sum(array.nbytes for array in (self._packed or {}).values())
            longest = max(_SLICE_SECONDS, size / _BYTES_PER_SECOND)
            seconds = min(seconds, self.folder.checkpoint.interval, longest)
        return partial(
            advanced, self.task, self.draw, self._packed, seconds, threads, self._keeps_states
        )

    def receive(self, answer: Arrays) -> None:
        self._packed = self._unsaved = answer
        self.steps_done = position(answer)[0]
        if self.steps_done == self.steps:
            self.samples.finish(self.row, answer)
        if self.steps_done == self.steps or self._is_due:
            self.save()

    @property
    def _is_due(self) -> bool:
        waited = time.monotonic() - self._saved_at
        return self.folder is not None and waited >= self.folder.checkpoint.interval

    def save(self) -> None:
        unsaved = self._unsaved
        if self.folder and unsaved:
            if isinstance(unsaved, Place):
                unsaved = unsaved.packed(self.task, self._keeps_states)
            self.folder.save(self.task, self.draw, unsaved)
        self._unsaved, self._saved_at = None, time.monotonic()

    def failure(self, error: Exception) -> Exception:
        """Leaving out a sample that failed would bias the average, so the whole run stops."""
        kind = "" if isinstance(error, NumericalError) else f"{type(error).__name__}: "
        where = f" This was in {self.name}." if self.task.solver.sampled else ""
        return NumericalError(f"{kind}{str(error).rstrip('.')}.{where}")


def sample_round(
    title: str, wanted: Sequence[Samples], folder: Folder | None, deadline: float = math.inf
) -> Round:
    """For each of these samples that is neither finished nor saved as finished."""
    if folder:
        for samples in wanted:
            folder.restore(samples)
    missing = {samples.task: int((~samples.finished).sum()) for samples in wanted}
    jobs = (
        SampleJob(samples, row, folder)
        for row in range(max((len(samples.draws) for samples in wanted), default=0))
        for samples in wanted
        if row < len(samples.draws) and not samples.finished[row]
    )
    steps = sum(count * task.stops for task, count in missing.items())
    # Convergence runs are light. Processes of their own would take cores from the main run.
    heavy = sum(count for task, count in missing.items() if not task.convergence_run)
    shared = any(task.solver.backend and task.solver.backend.is_accelerator for task in missing)
    return Round(title, jobs, steps, heavy, sample_memory(missing), deadline, shared)


def sample_memory(tasks: Iterable[Task]) -> float:
    return max((task.solver.memory * task.most_states for task in tasks), default=0.0)
