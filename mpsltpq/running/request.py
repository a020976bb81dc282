"""A call of a study, and the keywords that say where it runs."""

import re
from collections.abc import Callable, Mapping
from concurrent.futures import Executor
from dataclasses import dataclass, replace
from typing import Any, Self, TypeAlias

from ..checks import flag, shown, whole_number
from ..errors import InputError
from ..records.declaration import Declaration, declaration_of
from ..records.spec import RunSpec
from .store import Checkpoint

Shard: TypeAlias = tuple[int, int] | str
Targets: TypeAlias = float | Mapping[str, float]

_MOST_WORKERS = 100_000


@dataclass(frozen=True)
class Request:
    """A public function with all of its arguments, and any `saved` work that it goes on from."""

    function: Callable[..., Any]
    arguments: Mapping[str, Any]
    saved: RunSpec | None = None

    def __getitem__(self, name: str) -> Any:
        return self.arguments[name]

    def changed(self, **changes: Any) -> Self:
        return replace(self, arguments={**self.arguments, **changes})

    @property
    def study(self) -> str:
        return self.function.__name__

    @property
    def declaration(self) -> Declaration:
        found = declaration_of(self.function)
        assert found is not None
        return found

    @property
    def potentials(self) -> tuple[Any, Any]:
        return self["potentials"], self["beta_potentials"]

    def saved_setting(self, name: str, otherwise: Any = None) -> Any:
        return self.saved.settings.get(name, otherwise) if self.saved else otherwise

    def saved_choice(self, name: str) -> Any:
        return self.saved.choices.get(name) if self.saved else None


@dataclass(frozen=True)
class Resources:
    """Where work runs and is saved. None of this changes a result."""

    workers: int | None = None
    progress: bool | None = None
    checkpoint: Checkpoint | None = None
    executor: Executor | None = None

    @classmethod
    def checked(cls, given: Mapping[str, Any]) -> Self:
        workers, progress = given.get("workers"), given.get("progress")
        checkpoint, executor = given.get("checkpoint"), given.get("executor")
        if executor is not None and hasattr(executor, "get_executor"):
            executor = executor.get_executor(pure=False)  # Dask need not hash what it is sent
        if executor is not None and not isinstance(executor, Executor):
            raise InputError(
                "executor must be a concurrent.futures.Executor or Dask client, not "
                f"{shown(executor)}."
            )
        return cls(
            None if workers is None else whole_number("workers", workers, 1, _MOST_WORKERS),
            None if progress is None else flag("progress", progress),
            checkpoint if isinstance(checkpoint, Checkpoint | None) else Checkpoint(checkpoint),
            executor,
        )


def checked_shard(shard: object, samples: int, what: str = "samples") -> tuple[int, int] | None:
    if shard is None:
        return None
    parts = shard
    if isinstance(shard, str) and re.fullmatch(r" *[0-9]{1,9} */ *[0-9]{1,9} *", shard):
        parts = [int(part) for part in shard.split("/")]
    if not isinstance(parts, tuple | list) or len(parts) != 2:
        raise InputError(f'shard must be K/N, such as "3/8" or (3, 8), not {shown(shard)}.')
    count = whole_number(f"With {samples} {what}, the number of shards", parts[1], 1, samples)
    return whole_number("Shards count from 1, so K in K/N", parts[0], 1, count), count
