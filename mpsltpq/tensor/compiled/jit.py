"""Compiling with numba, and keeping the result from one run to the next."""

import hashlib
import sys
import threading
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
from llvmlite import binding
from tqdm import tqdm

from ...errors import is_interactive
from ..update import FAINT, FAINTEST

_Function = TypeVar("_Function", bound=Callable[..., Any])
_OPTIONS = {"nogil": True, "fastmath": {"contract"}, "error_model": "numpy"}
_PATIENCE, _NOTICE = 4, "Compiling a tensor update. This takes under a minute, and is done once."


def inner(function: _Function) -> _Function:
    """For a function that only compiled code calls."""
    return numba.njit(no_cpython_wrapper=True, no_cfunc_wrapper=True, **_OPTIONS)(function)


def entry(function: _Function) -> _Function:
    """From numba's cache, or without it if it has no folder, or is full or damaged."""
    # numba would notice a change to this function's file, but not to those that it calls.
    function.__qualname__ += _digest()
    ready: dict[object, Callable[..., Any]] = {}

    def call(*arguments: Any) -> Any:
        kind = getattr(arguments[0], "dtype", None)  # a kernel may serve real and complex tensors
        if kind not in ready:
            ready[kind] = _compiled(function, tuple(map(numba.typeof, arguments)))
        try:
            return ready[kind](*arguments)
        except SystemError as error:  # in which numba wraps a Ctrl-C, once or more
            cause: BaseException | None = error
            while isinstance(cause, SystemError):
                cause = cause.__cause__
            if isinstance(cause, KeyboardInterrupt):
                raise cause from None
            raise

    return cast(_Function, call)


def _compiled(function: Callable[..., Any], types: tuple[Any, ...]) -> Callable[..., Any]:
    notice = threading.Timer(_PATIENCE, tqdm.write, [_NOTICE], {"file": sys.stderr})
    if is_interactive():
        notice.start()
    try:
        compiled = numba.njit(cache=True, **_OPTIONS)(function)
        compiled.compile(types)
    except Exception:  # a damaged file raises whatever its unpickling happens to
        compiled = _afresh(function, types)
    finally:
        notice.cancel()
    return compiled


def _afresh(function: Callable[..., Any], types: tuple[Any, ...]) -> Callable[..., Any]:
    """Replace what the cache holds, so that the next run need not compile too."""
    try:
        compiled = numba.njit(cache=True, **_OPTIONS)(function)
        compiled.recompile()  # it has no signatures yet, so this only empties its cache
        compiled.compile(types)
    except Exception:
        compiled = numba.njit(**_OPTIONS)(function)
    return compiled


@cache
def _digest() -> str:
    """Of all that is compiled in, and of the processor: nodes of a cluster share the cache."""
    sources = [path.read_bytes() for path in sorted(Path(__file__).parent.glob("*.py"))]
    processor = binding.get_host_cpu_name(), binding.get_host_cpu_features().flatten()
    return hashlib.sha256(
        b"".join([*sources, repr((processor, FAINT, FAINTEST)).encode()])
    ).hexdigest()[:8]
