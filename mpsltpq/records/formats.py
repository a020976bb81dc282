"""The format of results and checkpoints, and what older ones leave unsaid."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from ..errors import InputError
from ..version import __version__

FORMAT_VERSION = 2
_FIRST_STUDIES = (
    "relax",
    "equation_of_state",
    "green_kubo",
    "entropy_production",
    "fluctuation_theorem",
    "cross_validate",
)

# For the name of a method or a study: each setting that it gained after the first release, with the
# value that the code before it worked by. That need not be today's default.
LATER_SETTINGS: dict[str, dict[str, Any]] = {
    # Companions change no sample, so saved work goes on with the default and only gains them.
    # A train is saved in its own form, dense or in blocks, and goes on in that.
    "mps": {"companion": True, "symmetric": None},
    "ensemble": {"symmetric": None},
    **{study: {"weights": "global"} for study in _FIRST_STUDIES},
}


def require_readable(path: Path, version: int) -> None:
    if version > FORMAT_VERSION:
        raise InputError(
            f"{path} has format {version}, and this release reads up to {FORMAT_VERSION}. "
            "Upgrade mpsltpq."
        )


def versions(*earlier: str) -> str:
    """Of all the code that has had a hand in some work: these, and that which is running."""
    listed = [*"; ".join(earlier).split("; "), f"mpsltpq {__version__} with NumPy {np.__version__}"]
    return "; ".join(dict.fromkeys(filter(None, listed)))


def versions_of(record: Mapping[Any, Any]) -> str:
    """From the attributes of a result or a checkpoint. The first release recorded its own alone."""
    return str(record.get("versions", f"mpsltpq {record.get('mpsltpq_version', 'unknown')}"))


def with_later_settings(saved: Any) -> Any:
    """Saved settings, and those of their sources, as this release would have written them."""
    if isinstance(saved, list):
        return [with_later_settings(each) for each in saved]
    if not isinstance(saved, dict):
        return saved
    name = saved.get("study", saved.get("name"))
    missing = LATER_SETTINGS.get(name, {}) if isinstance(name, str) else {}
    completed = {key: with_later_settings(value) for key, value in saved.items()}
    return completed | {key: value for key, value in missing.items() if key not in saved}
