"""A pool of local worker processes, kept between studies."""

from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import BrokenExecutor, Future
from functools import lru_cache
from typing import TypeVar

from joblib.externals.loky import ProcessPoolExecutor

from ..errors import NumericalError

Result = TypeVar("Result")

_IDLE_SECONDS = 120


def map_in_processes(
    function: Callable[[int], Result], items: Iterable[int], processes: int
) -> Iterator[Result]:
    """Results in order. Only a few tasks wait at once, and all work stops if the caller does."""
    pool = _pool(processes)
    waiting: deque[Future[Result]] = deque()
    try:
        for item in items:
            waiting.append(pool.submit(function, item))
            if len(waiting) >= 4 * processes:
                yield waiting.popleft().result()
        while waiting:
            yield waiting.popleft().result()
    except BaseException as error:
        _pool.cache_clear()
        pool.shutdown(kill_workers=True)
        if isinstance(error, BrokenExecutor):
            raise NumericalError(
                "A worker process died, perhaps for lack of memory. Try workers=1."
            ) from error
        raise


@lru_cache(maxsize=1)
def _pool(processes: int) -> ProcessPoolExecutor:
    # Loky needs no __main__ guard. The pool is our own, because joblib.Parallel fails once quimb's
    # contraction optimiser has taken the shared one.
    return ProcessPoolExecutor(processes, timeout=_IDLE_SECONDS)
