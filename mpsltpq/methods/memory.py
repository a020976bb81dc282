"""Refusing, before any work, what cannot fit in memory."""

import math
from functools import cache
from pathlib import Path

import psutil

from ..errors import InputError

_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


@cache
def memory_limit() -> int:
    """The bytes that this machine has, or this container if it has fewer."""
    limit = int(psutil.virtual_memory().total)
    for path in _CONTAINER_LIMITS:
        try:
            limit = min(limit, int(Path(path).read_text()))
        except (OSError, ValueError):
            continue
    return limit


def require_memory(needed: float, what: str, remedy: str) -> None:
    """`needed` may be an integer too large for a float."""
    if needed > memory_limit():
        raise InputError(
            f"{what} would need about {size_in_words(needed)} of memory, "
            f"but this machine has {size_in_words(memory_limit())}. {remedy}"
        )


def size_in_words(count: float) -> str:
    for power, unit in enumerate(("bytes", "KiB", "MiB", "GiB", "TiB", "PiB")):
        if count < 1000 * 1024**power:
            return f"{count / 1024**power:.3g} {unit}"
    return f"1e{math.log10(count):.0f} bytes"
