"""How many cores the calculation at hand may use, how they share it, and how fast one is."""

import os
import timeit
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager, contextmanager
from contextvars import ContextVar
from functools import cache, partial
from typing import Any, TypeAlias

import joblib
import numpy as np
import scipy.linalg  # noqa: F401  (its BLAS must be loaded before the controller looks)
from threadpoolctl import ThreadpoolController

Share: TypeAlias = Callable[[Callable[[int], None], Iterable[int]], None]

_budget: ContextVar[int | None] = ContextVar("cores", default=None)
_confined: ContextVar[int | None] = ContextVar("confined", default=None)
# Forecasts are for a core that does so many flops a second, so that all machines choose alike.
FLOP_RATE = 5e10
_LIMITS = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS")


def available_cores() -> int:
    return _confined.get() or _machine_cores()


@cache
def _machine_cores() -> int:
    return int(joblib.cpu_count())


def allowed_threads(wanted: int) -> int:
    """No more than the user's environment gives one process."""
    given = (os.environ.get(name, "").partition(",")[0].strip() for name in _LIMITS)
    return min([wanted, *(int(text) for text in given if text.isdecimal() and int(text))])


def cores() -> int:
    return _budget.get() or allowed_threads(available_cores())


def is_confined() -> bool:
    return _confined.get() is not None


@contextmanager
def confined_to(count: int) -> Iterator[None]:
    """For one of many calculations that run side by side. It starts no processes of its own."""
    token = _confined.set(count)
    try:
        with using_cores(count):
            yield
    finally:
        _confined.reset(token)


@contextmanager
def using_cores(count: int) -> Iterator[None]:
    token = _budget.set(count)
    try:
        with blas_threads(count):
            yield
    finally:
        _budget.reset(token)


@contextmanager
def sharing_work() -> Iterator[Share]:
    """Yield a function that calls `work(item)` for each item, on all cores, and then returns.

    The caller works too, and each thread takes its next item itself. A thread that sleeps between
    items is slow to wake, most of all in a virtual machine. Under OpenMP a limit on BLAS holds only
    in the thread that set it, so each sets its own.
    """
    helpers = cores() - 1
    limit = partial(blas_threads, 1)
    with limit(), ThreadPoolExecutor(max(1, helpers), initializer=limit) as pool:

        def share(work: Callable[[int], None], items: Iterable[int]) -> None:
            waiting = deque(items)
            futures = [
                pool.submit(_drain, work, waiting) for _ in range(min(helpers, len(waiting) - 1))
            ]
            _drain(work, waiting)
            for future in futures:
                future.result()

        yield share


def _drain(work: Callable[[int], None], waiting: deque[int]) -> None:
    try:
        while True:
            try:
                item = waiting.popleft()
            except IndexError:
                return
            work(item)
    finally:
        waiting.clear()  # a failure stops the other threads too


def blas_threads(count: int) -> AbstractContextManager[Any]:
    return _controller().limit(limits=count, user_api="blas")


@cache
def _controller() -> ThreadpoolController:
    return ThreadpoolController()


@cache
def core_speed() -> float:
    """Of one core of this machine, over `FLOP_RATE`."""
    square = np.ones((256, 256))
    with blas_threads(1):
        seconds = min(timeit.repeat(lambda: square @ square, number=1))
    return 2 * len(square) ** 3 / seconds / FLOP_RATE


@cache
def keep_freed_memory() -> None:
    """Stop the C library from returning each temporary to the system, which costs a fifth of a run.

    glibc keeps freed blocks up to the size of the largest that it has seen freed, to 32 MiB. This
    one is never touched, so it takes no memory. Elsewhere it does nothing.
    """
    np.empty(31 * 1024**2, np.uint8)
