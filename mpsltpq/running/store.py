"""A checkpoint folder, with its one lock and its one rule for what may be replaced.

    study.json          the format and the `RunSpec`
    TASK-17.npz         sample 17 of a task: plain arrays, each with a checksum
    PART/               the same, for one of several runs of a study, as in a search
    point-KEY-KEY.nc    in a scan, the result of one study at one point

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
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import KW_ONLY, dataclass
from itertools import count
from pathlib import Path
from typing import Any, Self

import numpy as np
from filelock import BaseFileLock, FileLock, Timeout

from ..arrays import Arrays
from ..checks import flag, positive_number
from ..errors import InputError
from ..paths import SCRATCH_ENDING, FilePath, as_path, replacing
from ..records import migrations
from ..records.settings import difference_in_study, first_difference, without_choices
from ..records.spec import FORMAT_VERSION, RunSpec, versions
from ..signals import uninterrupted
from ..version import __version__
from .samples import Samples
from .tasks import Draw, Task, position

# The last is ENOTSUPP, which Cray's file systems give and Python does not name.
_NO_LOCKS = errno.ENOLCK, errno.ENOTSUP, errno.ENOSYS, 524
_STUDY, _LOCK = "study.json", "lock"
_SAMPLE = re.compile(r"[a-z_0-9]+-\d+\.npz|point-[0-9a-f-]+\.nc")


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


class Folder:
    """The saved samples of one run."""

    def __init__(self, path: Path, checkpoint: Checkpoint) -> None:
        self.path, self.checkpoint = path, checkpoint
        self.used: set[Path] = set()  # the samples that the result will hold all of

    def spec(self) -> RunSpec | None:
        """That of the run which it serves, if it has one yet. Damage gives an error."""
        path = self.path / _STUDY
        if not path.exists() and not self.files():
            return None
        try:
            record = self._record()
            migrations.require_readable(path, int(record["format_version"]))
            sample = None if "choices" in record else self._sample_under_way()
            return migrations.spec_of_record(record, sample)
        except InputError:
            raise
        except (OSError, ValueError, TypeError, KeyError, RecursionError):
            raise InputError(
                f"{path} is missing or damaged, so the checkpoint cannot be matched to a study. "
                "Restore that file, or remove the folder to start again."
            ) from None

    def serve(self, spec: RunSpec) -> None:
        """Record the run, or the longer of it and the saved one, in today's format."""
        saved, earlier = self.spec(), ""
        if saved is not None:
            earlier = self.versions()
            self._upgrade(saved)
            spec = spec if _has_later_times(spec, saved) else RunSpec(saved.settings, spec.choices)
        record = {
            "format_version": FORMAT_VERSION,
            "mpsltpq_version": __version__,
            "versions": versions(earlier),
            "settings": spec.settings,
            "choices": spec.choices,
        }
        if saved is not None and record == self._record():
            return
        with _as_checkpoint(self.path):
            self.path.mkdir(exist_ok=True)
        with replacing(self.path / _STUDY) as scratch:
            scratch.write_text(json.dumps(record), encoding="utf-8")

    def versions(self) -> str:
        """Of all the code that has worked in it."""
        return migrations.versions_of(self._record())

    def _record(self) -> dict[str, Any]:
        return json.loads((self.path / _STUDY).read_bytes())

    def _sample_under_way(self) -> Arrays | None:
        return next((_read(path) for path in self.files(".npz") if _holds_states(path)), None)

    def _upgrade(self, spec: RunSpec) -> None:
        """A file goes only once all that it held is saved, so this can stop and start again."""
        version = self._record()["format_version"]
        for path in self.files(".npz") if version < FORMAT_VERSION else ():
            files = migrations.upgraded_sample(path.stem, _read(path), version, spec)
            for stem, arrays in files.items():
                other = path.with_stem(stem)  # two may come to one name, and the further one stays
                if (
                    other == path
                    or not other.exists()
                    or position(arrays) >= position(_read(other))
                ):
                    _write(other, arrays)
            if path.stem not in files:
                path.unlink()

    def restore(self, samples: Samples) -> None:
        """Take the finished samples. Every file is read, so damage is found before any work."""
        for row, draw in enumerate(samples.draws):
            packed = self.load(samples.task, draw)
            stops = 0 if packed is None else position(packed)[0]
            if stops <= samples.task.stops:
                self.used.add(self._file(samples.task, draw))
            if packed is not None and stops >= samples.task.stops and not samples.finished[row]:
                samples.finish(row, packed)

    def load(self, task: Task, draw: Draw) -> Arrays | None:
        path = self._file(task, draw)
        return _read(path) if path.exists() else None

    def save(self, task: Task, draw: Draw, packed: Mapping[str, Any]) -> None:
        _write(self._file(task, draw), packed)

    def empty(self) -> None:
        for path in [*self.files(), self.path / _STUDY]:
            path.unlink(missing_ok=True)

    def files(self, ending: str = "") -> list[Path]:
        paths = sorted(self.path.glob(f"*{ending}"))
        return [path for path in paths if _SAMPLE.fullmatch(path.name)]

    def _file(self, task: Task, draw: Draw) -> Path:
        return self.path / f"{task.name}-{draw.number}.npz"


class Store:
    """It is locked for the length of a `with` block, and serves one physical study.

    Work on another is refused, or with `overwrite` removed. The system drops the lock when a
    process ends, however it ends.
    """

    def __init__(self, checkpoint: Checkpoint, overwrite: bool = False) -> None:
        self.checkpoint, self.overwrite = checkpoint, overwrite
        self.path = as_path(checkpoint.folder)
        self._lock = FileLock(self.path / _LOCK, timeout=0)
        self._folders = [Folder(self.path, checkpoint)]

    def __enter__(self) -> Self:
        with _as_checkpoint(self.path):
            self.path.mkdir(exist_ok=True)
            names = {name for name in os.listdir(self.path) if not name.startswith(".")}
            parts = sorted(path.parent for path in self.path.glob(f"*/{_STUDY}"))
            if names - {_LOCK} and not (_STUDY in names or parts or self.holds_work):
                raise InputError(
                    f"{self.path} holds other files. Give the checkpoint a folder of its own."
                )
            _acquire(self._lock, self.path)
        self._folders += [Folder(path, self.checkpoint) for path in parts]
        for folder in self._folders:
            for litter in folder.path.glob(f".*{SCRATCH_ENDING}"):
                litter.unlink(missing_ok=True)
        return self

    def __exit__(self, *details: object) -> None:
        self._lock.release()

    @property
    def holds_work(self) -> bool:
        return any(folder.files() for folder in self._folders)

    @property
    def spec(self) -> RunSpec | None:
        """That of the one run which it serves, if it is not in parts."""
        return self._spec_of(self._folders[0])

    def specs_of_parts(self) -> list[RunSpec]:
        return [spec for spec in map(self._spec_of, self._folders[1:]) if spec]

    def saved_spec(self, spec: RunSpec, is_part: bool) -> RunSpec | None:
        """That of the work which this run would go on from."""
        return self._spec_of(self._folder_for(spec, is_part))

    def claim(self, spec: RunSpec, is_part: bool = False) -> Folder:
        """The folder for a run. One that `is_part` of a study has its own, for its method."""
        own = self._folder_for(spec, is_part)
        for folder in self._folders:
            try:
                _require_fit(folder, spec, folder is own)
            except InputError:
                if not self.overwrite:
                    raise
                folder.empty()
        own.serve(spec)
        if own not in self._folders:
            self._folders.append(own)
        return own

    def _spec_of(self, folder: Folder) -> RunSpec | None:
        with suppress(InputError):  # `claim` reports it
            return folder.spec()
        return None

    def _folder_for(self, spec: RunSpec, is_part: bool) -> Folder:
        if not is_part:
            return self._folders[0]
        method = spec.settings["method"]
        for folder in self._folders[1:]:
            saved = self._spec_of(folder)
            if saved and not first_difference(saved.settings["method"], method):
                return folder
        taken = {
            folder.path.name for folder in self._folders if folder.files() or self._spec_of(folder)
        }
        names = (f"{method['name']}-{number}" for number in count(1))
        return Folder(
            self.path / next(name for name in names if name not in taken), self.checkpoint
        )

    def discard_used(self) -> None:
        """Drop the samples that a saved result now holds, unless their states are kept."""
        for folder in self._folders:
            for path in folder.used:
                if path.exists() and not _holds_states(path):
                    path.unlink()

    def discard_parts(self) -> None:
        for folder in self._folders[1:]:
            folder.empty()

    def remove_if_empty(self) -> None:
        for folder in reversed(self._folders):
            if not folder.files() and not (folder.path == self.path and self.holds_work):
                with suppress(OSError):
                    folder.empty()
                    (folder.path / _LOCK).unlink(missing_ok=True)
                    folder.path.rmdir()


def _require_fit(folder: Folder, spec: RunSpec, is_own: bool) -> None:
    """A run goes on only from work on itself. Beside it may lie other runs of the same physics."""
    saved = folder.spec()
    if saved is None:
        return
    pair = saved.settings, spec.settings
    key = difference_in_study(*(pair if is_own else map(without_choices, pair)))
    if key:
        raise InputError(
            f"{folder.path} is the checkpoint of another study: its {key} differs. "
            "Choose another place, or remove the folder to start again."
        )
    if is_own and _has_later_times(spec, saved) and not all(map(_holds_states, folder.files())):
        raise InputError(
            f"{folder.path} holds samples to an earlier final time, without their states, so "
            "they cannot go on. Remove the folder to start again, and keep the states."
        )


def _has_later_times(spec: RunSpec, saved: RunSpec) -> bool:
    return len(spec.settings.get("times", ())) > len(saved.settings.get("times", ()))


def _holds_states(path: Path) -> bool:
    return position(_read(path, "place"))[2] > 0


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
