"""Reading and writing whole files, with errors that name the path."""

import glob
import io
import json
import os
import re
import secrets
import shutil
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import TypeAlias

from .checks import shown
from .errors import InputError

FilePath: TypeAlias = str | os.PathLike[str]
SCRATCH_ENDING = ".partial"
LARGEST_INPUT = 32 * 1024**2


def as_path(path: object) -> Path:
    if not isinstance(path, str | os.PathLike) or "\0" in str(path):
        raise InputError(f"A path must be text, not {shown(path)}.")
    return Path(os.path.expanduser(path))


def path_from(folder: Path, written: object) -> Path:
    """A path as a study file gives it: relative to that file, and with either kind of slash."""
    if isinstance(written, str) and re.search(r"[\t\n\r\b\f]", written):
        raise InputError(
            f"The path {shown(written)} has a control character, as a backslash in double quotes "
            "gives. Write it with /, or in single quotes."
        )
    return folder / as_path(written.replace("\\", "/") if isinstance(written, str) else written)


def require_file(path: Path) -> None:
    if not os.path.isfile(path):
        problem = "is not a file" if os.path.exists(path) else "does not exist"
        raise InputError(f"{path} {problem}. Check the path.")


def read_input(path: Path) -> bytes:
    require_file(path)
    try:
        with path.open("rb") as file:
            content = file.read(LARGEST_INPUT + 1)
    except OSError as error:
        raise InputError(f"{path} cannot be read: {error.strerror}.") from None
    if len(content) > LARGEST_INPUT:
        raise InputError(f"{path} is larger than the limit of {LARGEST_INPUT // 1024**2} MiB.")
    return content


def decoded(content: bytes, path: Path) -> str:
    """Text as editors and spreadsheets save it, with plain line ends.

    Numbers and keys are ASCII, so what a legacy code page loses cannot change a result.
    """
    text = io.TextIOWrapper(io.BytesIO(content), json.detect_encoding(content), "replace").read()
    if "\0" in text:
        raise InputError(f"{path} is not a text file. Save it as plain text or CSV, in UTF-8.")
    return text


def require_writable(path: Path) -> None:
    """Find out now, by trying, whether a file can be made here."""
    if os.path.isdir(path):
        raise InputError(f"{path} is a folder. Give the name of a file.")
    if not os.path.isdir(path.parent):
        raise InputError(f"The folder {path.parent} does not exist. Create it, or choose another.")
    probe = _beside(path)
    try:
        probe.touch()
        probe.unlink()
    except OSError as error:
        raise InputError(f"{path} cannot be written: {error.strerror}. Choose another.") from None


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """Yield a scratch path that takes the place of `path` only once it is whole."""
    path = Path(os.path.realpath(path))
    scratch = _beside(path)
    try:
        yield scratch
        with scratch.open("rb+") as file:
            os.fsync(file.fileno())
        with suppress(OSError):  # there may be no old file, and some file systems have no modes
            shutil.copymode(path, scratch)
        scratch.replace(path)
        _sync(path.parent)
    except OSError as error:
        reason = os.strerror(error.errno) if error.errno else error
        raise InputError(f"{path} could not be written, and is unchanged: {reason}.") from None
    finally:
        scratch.unlink(missing_ok=True)


def _sync(folder: Path) -> None:
    """So that a new name outlasts a power cut. Windows and some file systems cannot do this."""
    with suppress(OSError):
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)


def remove_litter(path: Path) -> None:
    """Remove the scratch files that killed writers of this path left."""
    path = Path(os.path.realpath(path))
    for litter in path.parent.glob(f".{glob.escape(path.name)}.{'?' * 8}{SCRATCH_ENDING}"):
        litter.unlink(missing_ok=True)


def _beside(path: Path) -> Path:
    return path.with_name(f".{path.name}.{secrets.token_hex(4)}{SCRATCH_ENDING}")
