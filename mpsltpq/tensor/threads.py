"""How many cores the calculation at hand may use, and how fast one of them is."""

import timeit
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from contextvars import ContextVar
from functools import cache
from typing import Any

import joblib
import numpy as np
import scipy.linalg  # noqa: F401  (its BLAS must be loaded before the controller looks)
from threadpoolctl import ThreadpoolController

_budget: ContextVar[int | None] = ContextVar("cores", default=None)


@cache
def available_cores() -> int:
    return int(joblib.cpu_count())


def cores() -> int:
    return _budget.get() or available_cores()


@contextmanager
def using_cores(count: int) -> Iterator[None]:
    token = _budget.set(count)
    try:
        with blas_threads(count):
            yield
    finally:
        _budget.reset(token)


def blas_threads(count: int) -> AbstractContextManager[Any]:
    return _controller().limit(limits=count, user_api="blas")


@cache
def _controller() -> ThreadpoolController:
    return ThreadpoolController()


@cache
def flop_rate() -> float:
    square = np.ones((256, 256))
    with blas_threads(1):
        return 2 * len(square) ** 3 / min(timeit.repeat(lambda: square @ square, number=1))
