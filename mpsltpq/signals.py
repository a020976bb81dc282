"""Ctrl-C, and the SIGTERM that a scheduler sends before it kills."""

import os
import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

# The handlers that ours stand in for, the outermost first.
_replaced: list[dict[signal.Signals, Any]] = []


def _put_back() -> None:
    """An executor may fork inside one of these blocks. Its workers must still heed signals."""
    for number, old in _replaced[0].items() if _replaced else ():
        signal.signal(number, old)
    _replaced.clear()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_put_back)


@contextmanager
def handling_stops(handler: Callable[[int], object]) -> Iterator[None]:
    """Call `handler` with the number of either signal. Only the main thread ever gets them."""
    in_main = threading.current_thread() is threading.main_thread()
    before = {number: signal.getsignal(number) for number in (signal.SIGINT, signal.SIGTERM)}
    # A handler that was not set from Python could not be put back.
    before = {number: old for number, old in before.items() if in_main and old is not None}
    depth = len(_replaced)
    try:
        _replaced.extend([before] if before else [])
        for number in before:
            signal.signal(number, lambda number, frame: handler(number))
        yield
    finally:
        for number, old in before.items():
            signal.signal(number, old)
        if before:
            del _replaced[depth:]


@contextmanager
def uninterrupted() -> Iterator[None]:
    """Hold either signal back until the block has ended."""
    held: list[int] = []
    try:
        with handling_stops(held.append):
            yield
    finally:
        if held:
            signal.raise_signal(held[0])
