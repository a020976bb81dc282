"""Sharing work out: how many processes and threads, and the calls that an executor has."""

from collections.abc import Callable
from concurrent.futures import Executor, Future
from queue import SimpleQueue
from typing import Any, Generic, Self, TypeVar

from ..signals import uninterrupted
from ..tensor.threads import allowed_threads, available_cores, is_confined
from .processes import can_have_workers

# The calls that an executor of unknown size is given at once.
WINDOW = 1024

_Key = TypeVar("_Key")


def usable_cores(workers: int | None) -> int:
    return min(available_cores(), workers or available_cores())


def process_count(workers: int | None, jobs: int) -> int:
    return (
        1 if is_confined() or not can_have_workers() else max(1, min(usable_cores(workers), jobs))
    )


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

    def submit(self, key: _Key, work: Callable[..., Any], *arguments: Any) -> None:
        with uninterrupted():  # an interruption inside the executor could leave its locks held
            self.futures[key] = self._executor.submit(work, *arguments)
        self.futures[key].add_done_callback(lambda future: self._returned.put(key))

    def next_done(self) -> _Key:
        return self._returned.get()
