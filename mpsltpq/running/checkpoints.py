"""A folder that holds the samples of one study, finished or under way.

    study.json      the format and the settings
    TASK-17.npz     sample 17 of a task: plain arrays, each with a checksum
    point-KEY.nc    in a scan, the result of one point

Each file is replaced whole or not at all, and none depends on another.
"""

from __future__ import annotations

import errno
import json
import os
import re
import sys
import tempfile
import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import KW_ONLY, dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
from filelock import BaseFileLock, FileLock, Timeout

from ..arrays import Arrays
from ..checks import flag, positive_number
from ..errors import InputError
from ..paths import SCRATCH_ENDING, FilePath, as_path, replacing
from ..records.settings import (
    FORMAT_VERSION,
    first_difference,
    require_readable,
    versions,
    versions_of,
    with_later_settings,
    without_choices,
    without_extent,
)
from ..signals import uninterrupted
from ..version import __version__
from .migration import in_format_2
from .samples import Samples
from .tasks import Draw, Task, position

# The last is ENOTSUPP, which Cray's file systems give and Python does not name.
_NO_LOCKS = errno.ENOLCK, errno.ENOTSUP, errno.ENOSYS, 524
_STUDY, _LOCK = "study.json", "lock"
_SAMPLE = re.compile(r"[a-z_0-9]+-\d+\.npz|point-[0-9a-f]+\.nc")


@dataclass(frozen=True)
class Checkpoint:
    """Where and how a study saves its work. `checkpoint="folder"` takes these defaults.

    Args:
        folder: It is made if it does not exist, and serves one study.
        interval: The seconds between saves of a sample under way. Each finished one is saved.
        keep_states: Keep each sample's last state, so that later times can be added.

    >>> Checkpoint("ring.checkpoint", keep_states=True).interval
    60.0
    """

    folder: FilePath
    _: KW_ONLY
    interval: float = 60.0
    keep_states: bool = False

    def __post_init__(self) -> None:
        as_path(self.folder)
        object.__setattr__(self, "interval", positive_number("interval", self.interval))
        object.__setattr__(self, "keep_states", flag("keep_states", self.keep_states))


def part_of(checkpoint: Checkpoint, name: str) -> Checkpoint:
    """The checkpoint of one among several studies that share this folder."""
    path = as_path(checkpoint.folder)
    with _as_checkpoint(path):
        path.mkdir(exist_ok=True)
    return replace(checkpoint, folder=path / name)


def checked_checkpoint(checkpoint: Any) -> Checkpoint | None:
    return checkpoint if isinstance(checkpoint, Checkpoint | None) else Checkpoint(checkpoint)


class Folder:
    """A checkpoint that this process holds, until `opened` lets go of it."""

    def __init__(self, checkpoint: Checkpoint) -> None:
        self.checkpoint, self.path = checkpoint, as_path(checkpoint.folder)

    def settings(self, or_none: bool = False) -> dict[str, Any] | None:
        """Those of the study that the folder serves, if it has one yet. Damage gives an error."""
        path = self.path / _STUDY
        if not path.exists() and not self._sample_files():
            return None
        try:
            saved = self._record()
            version, settings = int(saved["format_version"]), dict(saved["settings"])
        except (OSError, ValueError, TypeError, KeyError, RecursionError):
            if or_none:
                return None
            raise InputError(
                f"{path} is missing or damaged, so the checkpoint cannot be matched to a study. "
                "Restore that file, or remove the folder to start again."
            ) from None
        require_readable(path, version)
        return with_later_settings(settings)

    def claim(self, settings: Mapping[str, Any], overwrite: bool) -> None:
        """Refuse a folder that this study cannot go on from, or with `overwrite` empty it."""
        try:
            saved = self.settings()
            if saved is not None and (key := first_difference(*without_extent(saved, settings))):
                raise InputError(
                    f"{self.path} is the checkpoint of another study: its {key} differs. "
                    "Choose another place, or remove the folder to start again."
                )
            longer = saved is not None and len(settings.get("times", ())) > len(
                saved.get("times", ())
            )
            if longer:
                self._require_states()
        except InputError:
            if not overwrite:
                raise
            self._empty()
            saved = None
        earlier = "" if saved is None else self.versions()
        is_old = saved is not None and self._record()["format_version"] < FORMAT_VERSION
        if is_old:
            self._migrate()
        if saved is None or longer or is_old or versions(earlier) != earlier:
            record: dict = {"format_version": FORMAT_VERSION, "mpsltpq_version": __version__}
            record |= {"versions": versions(earlier)}
            record |= {"settings": settings if saved is None or longer else saved}
            with replacing(self.path / _STUDY) as scratch:
                scratch.write_text(json.dumps(record), encoding="utf-8")

    def versions(self) -> str:
        """Of all the code that has claimed the folder."""
        return versions_of(self._record())

    def _record(self) -> dict[str, Any]:
        return json.loads((self.path / _STUDY).read_bytes())

    def _migrate(self) -> None:
        """A file changes only once all that it held is saved, so this can stop and start again."""
        for path in self.path.glob("*.npz"):
            if _SAMPLE.fullmatch(path.name) and (files := in_format_2(path.stem, _read(path))):
                for name, packed in files.items():
                    _write(path.with_stem(name), packed)
                if path.stem not in files:
                    path.unlink()

    def _require_states(self) -> None:
        if not all(position(_read(path, "place"))[2] for path in self._sample_files()):
            raise InputError(
                f"{self.path} holds samples to an earlier final time, without their states, so "
                "they cannot go on. Remove the folder to start again, and keep the states."
            )

    def restore(self, samples: Samples) -> None:
        """Take the finished samples. Every file is read, so damage is found before any work."""
        for row in np.flatnonzero(~samples.finished).tolist():
            packed = self.load(samples.task, samples.draws[row])
            if packed is not None and position(packed)[0] >= samples.task.stops:
                samples.finish(row, packed)

    def load(self, task: Task, draw: Draw) -> Arrays | None:
        path = self._file(task, draw)
        return _read(path) if path.exists() else None

    def save(self, task: Task, draw: Draw, packed: Mapping[str, Any]) -> None:
        _write(self._file(task, draw), packed)

    def discard(self, task: Task, draws: Sequence[Draw]) -> None:
        """Drop these samples, which a result now holds, unless more is kept of them."""
        for path in (self._file(task, draw) for draw in draws):
            if path.exists() and position(_read(path, "place")) == (task.stops, 0, 0):
                path.unlink()

    def remove_if_empty(self) -> None:
        if not self.holds_samples:
            with suppress(OSError):
                for name in (_STUDY, _LOCK):
                    (self.path / name).unlink(missing_ok=True)
                self.path.rmdir()

    def remove(self) -> None:
        self._empty()
        self.remove_if_empty()

    def empty_unless_for(self, settings: Mapping[str, Any]) -> None:
        """Keep only work on the same physics, by whatever method."""
        saved = self.settings(or_none=True)
        if saved is None or first_difference(without_choices(saved), without_choices(settings)):
            self._empty()

    @property
    def holds_samples(self) -> bool:
        return bool(self._sample_files())

    def _empty(self) -> None:
        for path in [*self._sample_files(), self.path / _STUDY]:
            path.unlink(missing_ok=True)

    def _sample_files(self) -> list[Path]:
        return [path for path in self.path.iterdir() if _SAMPLE.fullmatch(path.name)]

    def _file(self, task: Task, draw: Draw) -> Path:
        return self.path / f"{task.name}-{draw.number}.npz"


@contextmanager
def opened(checkpoint: Checkpoint) -> Iterator[Folder]:
    """The system drops the lock when a process ends, however it ends."""
    folder = Folder(checkpoint)
    path, lock = folder.path, FileLock(folder.path / _LOCK, timeout=0)
    with _as_checkpoint(path):
        path.mkdir(exist_ok=True)
        names = [name for name in os.listdir(path) if name != _LOCK and not name.startswith(".")]
        if names and _STUDY not in names and not folder.holds_samples:
            raise InputError(f"{path} holds other files. Give the checkpoint a folder of its own.")
        _acquire(lock, path)
    try:
        for litter in path.glob(f".*{SCRATCH_ENDING}"):
            litter.unlink(missing_ok=True)
        yield folder
    finally:
        lock.release()


@contextmanager
def _as_checkpoint(path: Path) -> Iterator[None]:
    """Say why this folder cannot be used."""
    try:
        yield
    except Timeout:
        raise InputError(
            f"Another run is using {path}. Wait for it to end, or choose another place. If no run "
            f"is, as after one was killed on another machine, remove {path / _LOCK}."
        ) from None
    except OSError as error:
        raise InputError(f"{path} cannot be a checkpoint folder: {error.strerror}.") from None


def _acquire(lock: BaseFileLock, folder: Path) -> None:
    """Some cluster file systems have no locks, which must not bar a run."""
    try:
        if sys.platform != "win32":  # early versions of filelock take any refusal for another run
            import fcntl

            with tempfile.TemporaryFile(dir=folder, prefix=".") as probe:
                fcntl.flock(probe, fcntl.LOCK_EX | fcntl.LOCK_NB)
        lock.acquire()
    except (NotImplementedError, OSError) as error:
        if isinstance(error, OSError) and error.errno not in _NO_LOCKS:
            raise
        warnings.warn(f"{folder} cannot be locked. Start no second run on it.", stacklevel=1)


def _write(path: Path, packed: Mapping[str, Any]) -> None:
    own = {name: array for name, array in packed.items() if name != "count"}
    with uninterrupted(), replacing(path) as scratch, scratch.open("wb") as file:
        np.savez(file, count=len(own), **own)


def _read(path: Path, only: str | None = None) -> Arrays:
    try:
        with path.open("rb") as file, np.lib.npyio.NpzFile(file, allow_pickle=False) as archive:
            # No checksum covers the archive's own list of its arrays.
            if archive["count"] != len(archive) - 1:
                raise ValueError("some of its arrays are missing")
            return {name: archive[name] for name in ([only] if only else archive)}
    except Exception as error:  # the readers of zip files and of array headers raise many kinds
        raise InputError(
            f"{path} is damaged: {error}. Remove this one file, and its sample is computed again."
        ) from None
