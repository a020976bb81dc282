"""A scan whose input has been checked: its points, and what is said of those that went wrong."""

import warnings
from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from ..errors import InputError, warn_inaccurate
from ..records.spec import RunSpec
from ..running.loop import Round, Rounds, Strategy
from ..running.request import Resources
from ..running.store import Store
from .joining import finished, joined
from .points import Outcome, PointJob, digest

_MOST_NAMED = 3


@dataclass(frozen=True)
class Scan(Strategy):
    """`identity` tells this function from others, where results are merged or replaced."""

    function: Callable[..., Any]
    identity: str
    axes: Mapping[str, Sequence[Any]]
    average: str | None
    shard: tuple[int, int] | None
    resources: Resources

    @property
    def points(self) -> list[dict[str, Any]]:
        return [dict(zip(self.axes, each, strict=True)) for each in product(*self.axes.values())]

    @property
    def labels(self) -> dict[str, list[Any]]:
        return {name: labels_of(values) for name, values in self.axes.items()}

    @property
    def spec(self) -> RunSpec:
        shard = {"shard": "{}/{}".format(*self.shard)} if self.shard else {}
        own = {"function": self.identity, "axes": self.labels, "average": self.average}
        return RunSpec({"study": "scan", **own, **shard})

    def rounds(self, store: Store | None, earlier: xr.Dataset | None) -> Rounds[xr.Dataset]:
        points, (first, stride) = self.points, self.shard or (1, 1)
        folder = store.claim(RunSpec({"study": "scan"})) if store else None
        saved = defaultdict[str, list[Path]](list)
        for path in folder.files(".nc") if folder else ():
            saved[path.stem.split("-")[1]].append(path)

        jobs = {}
        for i in range(first - 1, len(points), stride):
            key = digest(sorted(points[i].items())) if folder else ""
            stem = folder.path / f"point-{key}" if folder else None
            jobs[i] = PointJob(partial(self.function, **points[i]), stem, saved[key])
        yield Round("scan", jobs.values(), len(jobs), len(jobs))

        outcomes = {i: job.outcome for i, job in jobs.items()}
        self._report(outcomes)
        if folder and not any(each.studies for each in outcomes.values()):
            warnings.warn(
                "A checkpoint keeps the studies that a scan runs, and this function runs none.",
                stacklevel=1,
            )
        results = [outcomes[i].result if i in outcomes else None for i in range(len(points))]
        return finished(joined(results, self.labels), self.spec.settings)

    def _report(self, outcomes: Mapping[int, Outcome]) -> None:
        names = [
            ", ".join(map("{}={}".format, self.axes, each))
            for each in product(*self.labels.values())
        ]
        failures = [
            f"at {names[i]}, {each.failure}" for i, each in outcomes.items() if each.failure
        ]
        if len(failures) == len(outcomes):
            raise InputError(f"Every point of the scan failed. The first did {failures[0]}")
        if failures:
            message = f"{len(failures)} of the {len(outcomes)} points failed, and are NaN: "
            warn_inaccurate(message + _few(failures))
        warned = [f"at {names[i]}: {text}" for i, each in outcomes.items() for text in each.warned]
        if warned:
            warn_inaccurate(f"In the scan, {_few(warned)}")


def labels_of(values: Sequence[Any]) -> list[Any]:
    """Real numbers and text stand for themselves, and anything else by how it prints."""
    plain = [each.item() if isinstance(each, np.generic) else each for each in values]
    if all(isinstance(each, str) for each in plain) or all(
        isinstance(e, int | float) for e in plain
    ):
        return plain
    texts = [getattr(each, "__name__", None) or repr(each) for each in plain]
    return texts if len(set(texts)) == len(texts) else [f"{i}: {t}" for i, t in enumerate(texts)]


def _few(texts: Sequence[str]) -> str:
    rest = f" There are {len(texts) - _MOST_NAMED} more." * (len(texts) > _MOST_NAMED)
    return " And ".join(f"{text.rstrip('.')}." for text in texts[:_MOST_NAMED]) + rest
