"""What a run will do, decided before any work, as results and checkpoints record it."""

import json
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ..version import __version__

FORMAT_VERSION = 3


@dataclass(frozen=True)
class RunSpec:
    """`settings` say which study it is, with the keys of a study file and every default filled in.

    `choices` are what `resolve` has decided for it: the `Resolution` of its main task, how each
    other task differs from that under "tasks", and the study's own choices, such as its "pairing".
    """

    settings: Mapping[str, Any]
    choices: Mapping[str, Any] = field(default_factory=dict)

    @property
    def attrs(self) -> dict[str, Any]:
        return {
            "format_version": FORMAT_VERSION,
            "mpsltpq_version": __version__,
            "versions": versions(),
            "study": self.settings["study"],
            "settings": json.dumps(self.settings),
            "choices": json.dumps(self.choices),
        }

    def described(self) -> Iterator[str]:
        """The choices, with a line for each task."""
        own = {key: value for key, value in self.choices.items() if key != "tasks"}
        yield f"Choices: {_listed(own)}"
        for name, changes in self.choices.get("tasks", {}).items():
            yield f"  task {name}: {_listed(changes) or 'as above'}"


def _listed(values: Mapping[str, Any]) -> str:
    return ", ".join(f"{key}={json.dumps(value)}" for key, value in values.items())


def versions(*earlier: str) -> str:
    """Of all the code that has had a hand in some work: these, and that which is running."""
    listed = [*"; ".join(earlier).split("; "), f"mpsltpq {__version__} with NumPy {np.__version__}"]
    return "; ".join(dict.fromkeys(filter(None, listed)))


def as_json(settings: dict[str, Any]) -> dict[str, Any]:
    """Settings as they come back from a file, in which form they can be compared."""
    return json.loads(json.dumps(settings, default=plain))


def plain(value: Any) -> Any:
    """The `default` of `json.dumps`."""
    if isinstance(value, complex):
        return {"real": value.real, "imag": value.imag}
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    if isinstance(value, Mapping):
        return dict(value)
    if isinstance(value, Iterable):
        return np.asarray(value).tolist()
    raise TypeError(f"cannot record {type(value)}")
