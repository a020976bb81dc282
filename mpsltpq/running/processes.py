"""A pool of local worker processes, kept between studies."""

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
from contextlib import contextmanager
from typing import Any

import psutil
from joblib.externals.loky import ProcessPoolExecutor, process_executor

_IDLE_SECONDS, _SECONDS_TO_QUEUE = 120, 2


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
    with warnings.catch_warnings():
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
