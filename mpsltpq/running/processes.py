"""A pool of local worker processes, kept between studies."""

import os
import signal
import threading
import time
import weakref
from collections.abc import Callable, Iterator
from concurrent.futures import Executor, Future
from contextlib import contextmanager
from functools import lru_cache
from typing import Any

import psutil
from joblib.externals.loky import ProcessPoolExecutor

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
        self._submitted: weakref.WeakSet[Future[Any]] = weakref.WeakSet()

    def submit(self, work: Callable[..., Any], *arguments: Any) -> Future[Any]:
        self._submitted.add(future := super().submit(work, *arguments))
        return future

    def kill(self) -> None:
        """Loky's own thread dies with a KeyError if it has not yet queued all that it was given."""
        deadline = time.monotonic() + _SECONDS_TO_QUEUE
        try:
            for future in self._submitted:
                while not (future.running() or future.done()) and time.monotonic() < deadline:
                    time.sleep(0.001)
        finally:
            self.shutdown(kill_workers=True)


_pool = lru_cache(maxsize=1)(_Pool)


@contextmanager
def local_pool(processes: int) -> Iterator[Executor]:
    """All work stops if the caller does."""
    pool = _pool(processes)
    try:
        yield pool
    except BaseException:
        _pool.cache_clear()
        pool.kill()
        raise


def _serve(parent: int) -> None:
    """Leave it to the parent to act on signals, and do not outlive it."""
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, signal.SIG_IGN)

    def watch() -> None:
        while psutil.Process().ppid() == first and psutil.pid_exists(parent):
            time.sleep(1)
        os._exit(1)

    first = psutil.Process().ppid()
    threading.Thread(target=watch, daemon=True).start()
