"""A pool of local worker processes, kept between studies."""

import os
import signal
import threading
import time
from collections.abc import Iterator
from concurrent.futures import Executor
from contextlib import contextmanager
from functools import lru_cache

import psutil
from joblib.externals.loky import ProcessPoolExecutor

_IDLE_SECONDS = 120


@contextmanager
def local_pool(processes: int) -> Iterator[Executor]:
    """All work stops if the caller does."""
    pool = _pool(processes)
    try:
        yield pool
    except BaseException:
        _pool.cache_clear()
        pool.shutdown(kill_workers=True)
        raise


@lru_cache(maxsize=1)
def _pool(processes: int) -> ProcessPoolExecutor:
    # Loky needs no __main__ guard. The pool is our own, because joblib.Parallel fails once quimb's
    # contraction optimiser has taken the shared one.
    return ProcessPoolExecutor(
        processes, timeout=_IDLE_SECONDS, initializer=_serve, initargs=(os.getpid(),)
    )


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
