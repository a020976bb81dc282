"""Refusing, before any work, what cannot fit in memory."""

import math
from collections.abc import Iterator
from contextlib import suppress
from functools import cache
from itertools import product
from pathlib import Path, PurePosixPath

import psutil

from ..errors import InputError
from ..tensor.backends import Backend
from ..tensor.layout import Layout
from ..tensor.threads import cores

# Blocks in one charge held a quarter of the numbers or fewer, on the named models.
_SAVING_BY_A_CHARGE = 3
# Where each version of Linux's control groups keeps its limits.
_CGROUPS = {"sys/fs/cgroup": "memory.max", "sys/fs/cgroup/memory": "memory.limit_in_bytes"}


@cache
def memory_limit() -> int:
    """The bytes that this machine has, or that a container, a job or `ulimit -v` allows."""
    limits = [int(psutil.virtual_memory().total), *group_limits(Path("/"))]
    if hasattr(psutil, "RLIMIT_AS"):
        limits.append(psutil.Process().rlimit(psutil.RLIMIT_AS)[0])
    return min(limit for limit in limits if limit > 0)


def group_limits(root: Path) -> Iterator[int]:
    """Those of this process's control group, and of every group above it."""
    groups = ["/"]
    with suppress(OSError):
        lines = (
            line.split(":", 2) for line in (root / "proc/self/cgroup").read_text().splitlines()
        )
        groups += [path for _, kinds, path in lines if not kinds or "memory" in kinds.split(",")]
    for own, (mount, name) in product(map(PurePosixPath, groups), _CGROUPS.items()):
        for group in (own, *own.parents):
            with suppress(OSError, ValueError):
                yield int((root / mount / group.relative_to("/") / name).read_text())


def require_memory(needed: float, what: str, remedy: str) -> None:
    """`needed` may be an integer too large for a float."""
    if needed > memory_limit():
        raise InputError(
            f"{what} would need about {size_in_words(needed)} of memory, "
            f"but this machine or job has {size_in_words(memory_limit())}. {remedy}"
        )


def require_device(backend: Backend | None, needed: float) -> None:
    """For work that runs on this machine."""
    if backend and needed > (limit := backend.checked_memory()):
        raise InputError(
            f"This run would need about {size_in_words(needed)} of memory, but the device "
            f"{backend.device!r} has {size_in_words(limit)}. Lower max_bond."
        )


def size_in_words(count: float) -> str:
    for power, unit in enumerate(("bytes", "KiB", "MiB", "GiB", "TiB", "PiB")):
        if count < 1000 * 1024**power:
            return f"{count / 1024**power:.3g} {unit}"
    return f"1e{math.log10(count):.0f} bytes"


def tensor_memory(layout: Layout, max_bond: int, sides: int, charges: int = 0) -> int:
    """Bytes for three matrix products (old, new and measured), blocks and gates. Refuses too many.

    `charges` are those in which every one of these matrix products is block-sparse.
    """
    bonds, cells = layout.bond_dimensions(max_bond), layout.cell_dimensions
    count = len(cells)
    mps = sum(bonds[i] * (cells[i] * bonds[(i + 1) % count] + bonds[i]) for i in range(count))
    block = max(
        bonds[i] * cells[i] * cells[(i + 1) % count] * bonds[(i + 2) % count]
        for i in range(layout.bond_count)
    )
    gate = layout.dimension ** (2 * layout.widest_gate // sides)
    needed = (
        16 // sides * (3 * mps + 8 * cores() * block) // _SAVING_BY_A_CHARGE**charges
        + 16 * 24 * gate
    )
    require_memory(needed, f"max_bond={max_bond} on {layout.sites} sites", "Lower max_bond.")
    return needed
