"""The errors and warnings that users can catch or filter, and whether anyone is watching."""

import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path


class InputError(ValueError):
    """An argument, study file or path cannot be used. The message says what to change."""


class NumericalError(ArithmeticError):
    """A calculation broke down, so there is no result to return."""


class AccuracyWarning(UserWarning):
    """A result was returned, but part of it may be less accurate than it looks."""


def warn_inaccurate(message: str) -> None:
    """Issue an `AccuracyWarning` that points at the user's own line of code."""
    package = str(Path(__file__).parent)
    frame, depth = sys._getframe(), 1
    while frame.f_back is not None and frame.f_code.co_filename.startswith(package):
        frame, depth = frame.f_back, depth + 1
    warnings.warn(message, AccuracyWarning, stacklevel=depth)


def is_interactive() -> bool:
    """A script may import Jupyter's packages too, so this asks for a running kernel."""
    ipython = sys.modules.get("IPython")
    in_notebook = ipython is not None and hasattr(ipython.get_ipython(), "kernel")
    return in_notebook or (sys.stderr is not None and sys.stderr.isatty())


@contextmanager
def held_warnings() -> Iterator[list[warnings.WarningMessage]]:
    """For a run that may not be the last. `warn_again` issues them if it is."""
    with warnings.catch_warnings(record=True) as held:
        warnings.simplefilter("always")
        yield held


def warn_again(held: list[warnings.WarningMessage]) -> None:
    for each in held:
        warnings.warn_explicit(each.message, each.category, each.filename, each.lineno)
