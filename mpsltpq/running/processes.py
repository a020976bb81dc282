"""Sharing work out: a pool of local processes, their threads, and the calls under way."""

import math
import multiprocessing
import os
import signal
import threading
import time
import warnings
import weakref
from collections.abc import Callable, Iterator
from concurrent.futures import BrokenExecutor, Executor, Future
from contextlib import contextmanager, suppress
from queue import Empty, SimpleQueue
from typing import Any, Generic, Self, TypeVar

import psutil
from joblib.externals.loky import ProcessPoolExecutor, process_executor

from ..methods.memory import memory_limit
from ..signals import uninterrupted
from ..tensor.threads import allowed_threads, available_cores, is_confined

# The calls that an executor of unknown size is given at once.
WINDOW = 1024

_Key = TypeVar("_Key")
_IDLE_SECONDS, _SECONDS_TO_QUEUE = 120, 2
# Python with NumPy, SciPy and a compiled kernel.
_BYTES_OF_A_PROCESS = 250 * 1024**2


def usable_cores(workers: int | None) -> int:
    return min(available_cores(), workers or available_cores())


def process_count(workers: int | None, jobs: int, memory: float) -> int:
    """For jobs that each need so many bytes of arrays. The cores left over go to threads."""
    if is_confined() or not can_have_workers():
        return 1
    fitting = int(0.8 * memory_limit() // (memory + _BYTES_OF_A_PROCESS))
    return max(1, min(usable_cores(workers), jobs, fitting))


def thread_count(workers: int | None, processes: int = 1) -> int:
    """For each of so many processes. `workers` goes before a limit in the environment."""
    share = usable_cores(workers) // processes
    return share if workers else allowed_threads(share)


class UnderWay(Generic[_Key]):
    """Calls by their keys. With `cancel`, those that are left are cancelled at the end of a block.

    The local pool is killed instead, and would hang on a future that was cancelled.
    """

    def __init__(self, executor: Executor, cancel: bool) -> None:
        self._executor, self._cancel = executor, cancel
        self.futures: dict[_Key, Future[Any]] = {}
        # `concurrent.futures.wait` would never notice a future that its executor has cancelled.
        self._returned: SimpleQueue[_Key] = SimpleQueue()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *details: object) -> None:
        for future in self.futures.values() if self._cancel else ():
            future.cancel()

    def submit(self, key: _Key, work: Callable[[], Any]) -> None:
        with uninterrupted():  # an interruption inside the executor could leave its locks held
            self.futures[key] = self._executor.submit(work)
        self.futures[key].add_done_callback(lambda future: self._returned.put(key))

    def next_done(self) -> _Key:
        while True:
            with suppress(Empty):  # on Windows, Ctrl-C cannot end a wait that has no limit
                return self._returned.get(timeout=1)


class _Pool(ProcessPoolExecutor):
    """Loky needs no __main__ guard.

    The pool is our own, because joblib.Parallel fails once quimb's contraction optimiser has taken
    the shared one.
    """

    def __init__(self, processes: int) -> None:
        super().__init__(
            processes, timeout=_IDLE_SECONDS, initializer=_serve, initargs=(os.getpid(),)
        )
        self.processes = processes
        self._submitted: weakref.WeakSet[Future[Any]] = weakref.WeakSet()

    def submit(self, work: Callable[..., Any], *arguments: Any) -> Future[Any]:
        self._submitted.add(future := super().submit(work, *arguments))
        return future

    @property
    def is_sound(self) -> bool:
        """A worker may have been killed while it was idle."""
        try:
            self.submit(int).result()
        except BrokenExecutor:
            return False
        return True

    def kill(self) -> None:
        """Loky's own thread dies with a KeyError if it has not yet queued all that it was given."""
        deadline = time.monotonic() + _SECONDS_TO_QUEUE
        try:
            for future in self._submitted:
                while not (future.running() or future.done()) and time.monotonic() < deadline:
                    time.sleep(0.001)
        finally:
            self.shutdown(kill_workers=True)


# By the process that owns it: a forked child inherits a pool without the threads that serve it.
_kept: dict[int, _Pool] = {}


def can_have_workers() -> bool:
    """Those of `multiprocessing.Pool` and of Dask may not have children."""
    return not multiprocessing.current_process().daemon


@contextmanager
def local_pool(processes: int) -> Iterator[Executor]:
    """All work stops if the caller does."""
    # Loky says so when an idle worker leaves just as work arrives, and then replaces it.
    warnings.filterwarnings("ignore", "A worker stopped while some jobs")
    pool = _kept.pop(os.getpid(), None)
    if pool and not (pool.processes == processes and pool.is_sound):
        pool.kill()
        pool = None
    pool = pool or _Pool(processes)
    try:
        yield pool
    except BaseException:
        pool.kill()
        raise
    if multiprocessing.parent_process():  # it could not end before its idle workers had
        pool.shutdown()
    else:
        _kept[os.getpid()] = pool


def _serve(parent: int) -> None:
    """Leave it to the parent to act on signals, and do not outlive it."""
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, signal.SIG_IGN)
    # Loky takes a worker that grows by 300 MB for one that leaks, and has no setting for that.
    vars(process_executor)["_MAX_MEMORY_LEAK_SIZE"] = math.inf

    def watch() -> None:
        while psutil.Process().ppid() == first and psutil.pid_exists(parent):
            time.sleep(1)
        os._exit(1)

    first = psutil.Process().ppid()
    threading.Thread(target=watch, daemon=True).start()
