"""The errors and warnings that users can catch or filter, and whether anyone is watching."""

import sys
import threading
import warnings
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from contextvars import ContextVar
from functools import partial
from pathlib import Path
from typing import Any


class InputError(ValueError):
    """An argument, study file or path cannot be used. The message says what to change."""


class NumericalError(ArithmeticError):
    """A calculation broke down, so there is no result to return."""


class AccuracyWarning(UserWarning):
    """A result was returned, but part of it may be less accurate than it looks."""

    finding = ""  # without the advice on settings, if it has any


def warn_inaccurate(finding: str, advice: str = "") -> None:
    """Issue an `AccuracyWarning` that points at the user's own line of code."""
    package = str(Path(__file__).parent)
    frame, depth = sys._getframe(), 1
    while frame.f_back is not None and frame.f_code.co_filename.startswith(package):
        frame, depth = frame.f_back, depth + 1
    warning = AccuracyWarning(f"{finding} {advice}".strip())
    warning.finding = finding
    warnings.warn(warning, stacklevel=depth)


def is_interactive() -> bool:
    """A script may import Jupyter's packages too, so this asks for a running kernel."""
    ipython = sys.modules.get("IPython")
    in_notebook = ipython is not None and hasattr(ipython.get_ipython(), "kernel")
    return in_notebook or (sys.stderr is not None and sys.stderr.isatty())


class _Holders:
    """Python's filters belong to the whole process, so threads that hold warnings share them."""

    def __init__(self) -> None:
        self._lock, self._count, self._changes = threading.Lock(), 0, ExitStack()

    def __enter__(self) -> None:
        with self._lock:
            if not self._count:
                self._changes.enter_context(warnings.catch_warnings())
                warnings.showwarning = partial(_hold_or_show, warnings.showwarning)
            warnings.simplefilter("always", UserWarning)
            self._count += 1

    def __exit__(self, *details: object) -> None:
        with self._lock:
            self._count -= 1
            if not self._count:
                self._changes.close()


_holders = _Holders()
_held: ContextVar[list[warnings.WarningMessage] | None] = ContextVar("held", default=None)


def _hold_or_show(show: Callable[..., None], *warning: Any) -> None:
    if (held := _held.get()) is None:
        show(*warning)
    else:
        held.append(warnings.WarningMessage(*warning))


@contextmanager
def held_warnings() -> Iterator[list[warnings.WarningMessage]]:
    """Those of this thread are listed, and not shown. `warn_again` issues them after all."""
    token = _held.set(held := list[warnings.WarningMessage]())
    try:
        with _holders:
            shown = warnings.showwarning
            if not isinstance(shown, partial):  # the user's own catch_warnings has put it back
                warnings.showwarning = partial(_hold_or_show, shown)
            yield held
    finally:
        _held.reset(token)


def warn_again(held: list[warnings.WarningMessage]) -> None:
    for each in held:
        warnings.warn_explicit(each.message, each.category, each.filename, each.lineno)
