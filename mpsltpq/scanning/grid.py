"""A scan whose input has been checked: computing its points anywhere, and keeping them."""

import json
import pickle
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent.futures import CancelledError, Executor
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from functools import partial
from itertools import islice, product
from numbers import Number
from typing import Any, NamedTuple

import cloudpickle
import numpy as np
import xarray as xr

from ..checks import shown
from ..errors import AccuracyWarning, InputError, NumericalError, held_warnings
from ..paths import replacing
from ..records.netcdf import as_netcdf, from_netcdf
from ..records.settings import first_difference, with_later_settings
from ..running.checkpoints import Checkpoint, Folder, opened
from ..running.plan import LISTENER
from ..running.processes import WINDOW, UnderWay, local_pool, process_count, thread_count
from ..running.progress import progress_bar
from ..running.samples import CHECKED
from ..signals import uninterrupted
from ..tensor.threads import confined_to
from .fingerprints import fingerprint
from .joining import finished, joined

# Single samples, and the fine grids that analyses use, would be most of a scan's size.
_LEFT_OUT = ("sample", CHECKED, "fine_time")
_WARNED, _FIRST_STUDY = "warnings_of_point", "first_study_of_point"
# The points that wait for each local process.
_QUEUED = 3
_MOST_NAMED = 3


class Outcome(NamedTuple):
    """A point's result with the texts of its warnings, or else why it failed."""

    result: xr.Dataset | None
    warned: list[str]
    failure: str = ""
    file: bytes = b""  # for a checkpoint. Making it takes long enough to be worth sharing out
    first_study: Mapping[str, Any] = {}  # the settings that a saved point began with


def computed(call: Callable[[], Any] | bytes, threads: int, is_kept: bool) -> Outcome:
    """`call` may come pickled, so that any executor can take a lambda."""
    studies = list[dict[str, Any]]()
    with (
        held_warnings() as caught,
        confined_to(threads),
        _listening(studies.append if is_kept else None),
    ):
        try:
            result = as_dataset((pickle.loads(call) if isinstance(call, bytes) else call)())
        except Exception as error:
            return Outcome(None, [], f"{type(error).__name__}: {error}")
    texts = (str(each.message) for each in caught if issubclass(each.category, UserWarning))
    warned = list(dict.fromkeys(texts))
    if not is_kept:
        return Outcome(result, warned)
    marks = {_WARNED: json.dumps(warned), _FIRST_STUDY: json.dumps(next(iter(studies), {}))}
    return Outcome(result, warned, file=as_netcdf(result.assign_attrs(marks)))


@contextmanager
def _listening(listener: Callable[[dict[str, Any]], None] | None) -> Iterator[None]:
    token = LISTENER.set(listener)
    try:
        yield
    finally:
        LISTENER.reset(token)


class _Planned(BaseException):
    """It passes any `except Exception` in the user's function."""


def _first_study(call: Callable[[], Any]) -> dict[str, Any]:
    """The settings of the first study that a call would run. It is stopped there."""

    def stop(settings: dict[str, Any]) -> None:
        raise _Planned(settings)

    try:
        with held_warnings(), _listening(stop), suppress(Exception):
            call()
    except _Planned as planned:
        return planned.args[0]
    return {}


def as_dataset(value: Any) -> xr.Dataset:
    if isinstance(value, xr.DataArray):
        value = value.to_dataset(name=value.name or "value")
    if not isinstance(value, xr.Dataset):
        named = value if isinstance(value, Mapping) else {"value": value}
        value = xr.Dataset({str(name): _as_array(str(name), each) for name, each in named.items()})
    return value.drop_dims(_LEFT_OUT, errors="ignore")


def _as_array(name: str, value: Any) -> Any:
    if isinstance(value, xr.DataArray):
        return value
    if isinstance(value, Number | list | tuple | np.ndarray | np.generic):
        array = np.asarray(value)
        if array.dtype.kind in "biufc":
            dims = [f"{name}_axis{axis}" for axis in range(array.ndim)]
            return xr.DataArray(array, list(map(np.arange, array.shape)), dims)
    raise InputError(
        f"The function must return a dataset, numbers or a dict of them, not {shown(value)}."
    )


class Shelf:
    """The finished points of a scan, each in a file of its checkpoint."""

    def __init__(self, folder: Folder) -> None:
        self._path = folder.path

    def load(self, key: str) -> Outcome | None:
        if not (path := self._path / f"point-{key}.nc").exists():
            return None
        try:
            result = from_netcdf(path)
            first = json.loads(result.attrs.pop(_FIRST_STUDY, "{}"))
            return Outcome(result, json.loads(result.attrs.pop(_WARNED)), first_study=first)
        except (OSError, ValueError, KeyError, RuntimeError) as error:
            raise InputError(
                f"{path} is damaged: {error}. Remove it, and that one point is computed again."
            ) from None

    def save(self, key: str, outcome: Outcome) -> None:
        if outcome.file:
            with uninterrupted(), replacing(self._path / f"point-{key}.nc") as scratch:
                scratch.write_bytes(outcome.file)


@dataclass(frozen=True)
class Scan:
    """`identity` tells this function from any other, and `former` did so in format 1.

    `inputs` gives whatever else a point reads, such as the content of files.
    """

    function: Callable[..., Any]
    identity: str
    axes: Mapping[str, Sequence[Any]]
    average: str | None = None
    workers: int | None = None
    progress: bool | None = None
    checkpoint: Checkpoint | None = None
    executor: Executor | None = None
    shard: tuple[int, int] | None = None
    former: str = ""
    inputs: Callable[[dict[str, Any]], list[str]] = lambda point: []

    @property
    def points(self) -> list[dict[str, Any]]:
        return [dict(zip(self.axes, each, strict=True)) for each in product(*self.axes.values())]

    @property
    def labels(self) -> dict[str, list[Any]]:
        return {name: labels_of(values) for name, values in self.axes.items()}

    @property
    def settings(self) -> dict[str, Any]:
        shard = {"shard": "{}/{}".format(*self.shard)} if self.shard else {}
        own = {"function": self.identity, "axes": self.labels, "average": self.average}
        return {"study": "scan", **own, **shard}

    def run(self, overwrite: bool = False) -> xr.Dataset:
        points, (first, stride) = self.points, self.shard or (1, 1)
        own = range(first - 1, len(points), stride)
        with ExitStack() as stack:
            shelf, outcomes = None, {}
            if self.checkpoint:
                folder = stack.enter_context(opened(self.checkpoint))
                is_former = (folder.settings(or_none=True) or {}).get("function") == self.former
                is_deep = not is_former or self.former == self.identity
                folder.claim(
                    {"study": "scan", "function": self.identity if is_deep else self.former},
                    overwrite,
                )
                shelf, keys = Shelf(folder), {i: self._key(points[i], is_deep) for i in own}
                outcomes = {i: saved for i, key in keys.items() if (saved := shelf.load(key))}
                for i in islice((i for i in outcomes if outcomes[i].first_study), 1):
                    self._require_unchanged(points[i], outcomes[i].first_study, folder)
            missing = {i: points[i] for i in own if i not in outcomes}
            advance = stack.enter_context(progress_bar("scan", len(missing), self.progress))
            for i, outcome in self._outcomes(missing, stack):
                outcomes[i] = outcome._replace(file=b"")
                if shelf:
                    shelf.save(keys[i], outcome)
                advance(1)
        self._report(dict(sorted(outcomes.items())))
        results = [outcomes[i].result if i in outcomes else None for i in range(len(points))]
        return finished(joined(results, self.labels), self.settings)

    def _key(self, point: dict[str, Any], is_deep: bool) -> str:
        return fingerprint([*sorted(point.items()), *self.inputs(point)], is_deep)

    def _require_unchanged(
        self, point: dict[str, Any], saved: Mapping[str, Any], folder: Folder
    ) -> None:
        """No fingerprint sees all that code depends on, such as a file that it reads."""
        call = partial(self.function, **point)
        key = first_difference(with_later_settings(saved), now := _first_study(call))
        if key and not first_difference(now, _first_study(call)):  # or else it draws at random
            raise InputError(
                f"{folder.path} is the checkpoint of another scan: at {shown(point)} the study's "
                f"{key} has changed. Choose another place, or remove the folder to start again."
            )

    def _outcomes(
        self, points: Mapping[int, Any], stack: ExitStack
    ) -> Iterator[tuple[int, Outcome]]:
        processes = process_count(self.workers, len(points))
        threads = thread_count(self.workers, processes)
        if self.executor:
            calls = stack.enter_context(UnderWay[int](self.executor, cancel=True))
            return self._on(calls, points, self.workers or WINDOW, 1)
        if processes > 1:
            calls = UnderWay[int](stack.enter_context(local_pool(processes)), cancel=False)
            return self._on(calls, points, _QUEUED * processes, threads)
        here = partial(computed, threads=threads, is_kept=self.checkpoint is not None)
        return ((i, here(partial(self.function, **point))) for i, point in points.items())

    def _on(
        self, calls: UnderWay[int], points: Mapping[int, Any], window: int, threads: int
    ) -> Iterator[tuple[int, Outcome]]:
        waiting, is_kept = iter(points), self.checkpoint is not None
        try:
            while True:
                for i in islice(waiting, window - len(calls.futures)):
                    call = _pickled(partial(self.function, **points[i]))
                    calls.submit(i, computed, call, threads, is_kept)
                if not calls.futures:
                    return
                yield (i := calls.next_done()), calls.futures.pop(i).result()
        except InputError:
            raise
        except (Exception, CancelledError) as error:  # those of the function itself never get here
            raise NumericalError(
                "A worker process died, perhaps for lack of memory, or the executor was lost. Try "
                "fewer workers. With a checkpoint, the same call goes on from the finished points."
            ) from error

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
            warnings.warn(message + _few(failures), AccuracyWarning, stacklevel=4)
        if warned := [
            f"at {names[i]}: {text}" for i, each in outcomes.items() for text in each.warned
        ]:
            warnings.warn(f"In the scan, {_few(warned)}", AccuracyWarning, stacklevel=4)


def labels_of(values: Sequence[Any]) -> list[Any]:
    """Real numbers and text stand for themselves, and anything else by how it prints."""
    plain = [each.item() if isinstance(each, np.generic) else each for each in values]
    if all(isinstance(each, str) for each in plain) or all(
        isinstance(e, int | float) for e in plain
    ):
        return plain
    texts = [getattr(each, "__name__", None) or repr(each) for each in plain]
    return texts if len(set(texts)) == len(texts) else [f"{i}: {t}" for i, t in enumerate(texts)]


def _pickled(call: Callable[[], Any]) -> bytes:
    try:
        return cloudpickle.dumps(call)
    except (pickle.PicklingError, TypeError) as error:
        raise InputError(
            f"The function cannot be sent to a worker: {error}. Give workers=1."
        ) from None


def _few(texts: Sequence[str]) -> str:
    rest = f" There are {len(texts) - _MOST_NAMED} more." * (len(texts) > _MOST_NAMED)
    return " And ".join(f"{text.rstrip('.')}." for text in texts[:_MOST_NAMED]) + rest
