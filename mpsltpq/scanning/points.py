"""One point of a scan, and the saved studies that answer its calls.

The function is called again at every point, and only the studies that it asks for are saved, each
under its own settings. So no change to the function, or to what it reads, can leave a stale result.
"""

import hashlib
import json
import pickle
import warnings
from collections import Counter
from collections.abc import Callable, Iterator, Mapping
from functools import partial
from numbers import Number
from pathlib import Path
from typing import Any, NamedTuple

import cloudpickle
import numpy as np
import xarray as xr

from ..checks import shown
from ..errors import AccuracyWarning, InputError, NumericalError, held_warnings
from ..model.chain import Chain, system_of
from ..paths import replacing
from ..records import migrations
from ..records.netcdf import as_netcdf, from_netcdf
from ..records.spec import RunSpec, plain
from ..running.loop import INTERCEPTOR, Job, Strategy, execute
from ..running.samples import CHECKED
from ..signals import uninterrupted
from ..tensor.threads import confined_to

# Single samples, and the fine grids that analyses use, would be most of a scan's size.
_LEFT_OUT = ("sample", CHECKED, "fine_time")
_WARNED = "warnings_of_study"


def digest(value: object) -> str:
    """A short name for plain data, chains and methods, which is the same in every run."""
    text = json.dumps(_described(value), default=plain)
    return hashlib.sha256(text.encode()).hexdigest()[:24]


def _described(value: Any) -> Any:
    if isinstance(value, np.generic | np.ndarray):
        value = value.tolist()
    if isinstance(value, float) and value.is_integer():
        return int(value)
    if isinstance(value, int | float | complex | str | None):
        return value
    if isinstance(value, Mapping):
        return [[_described(key), _described(each)] for key, each in value.items()]
    if isinstance(value, list | tuple):
        return [_described(each) for each in value]
    if isinstance(value, Chain):
        return system_of(value).settings()
    return getattr(value, "__name__", None) or repr(value).partition(" at 0x")[0]


class Outcome(NamedTuple):
    """A point's result with the texts of its warnings, or else why it failed."""

    result: xr.Dataset | None
    warned: list[str]
    failure: str = ""
    files: Mapping[str, bytes] = {}  # of the studies that it ran, by their keys
    studies: int = 0  # all that it asked for


class _Answered(BaseException):
    """The whole point is known. This passes any `except Exception` in the user's function."""


class SavedStudies:
    """It answers each study of one point from the `saved` ones, or else runs it and keeps it."""

    def __init__(self, saved: Mapping[str, xr.Dataset]) -> None:
        self._saved, self.asked = saved, Counter[str]()
        self.files: dict[str, bytes] = {}

    def __call__(self, strategy: Strategy) -> xr.Dataset:
        aim = strategy.aim
        if aim is None:
            return execute(strategy)
        is_first = not self.asked
        self.asked[digest(aim)] += 1  # two calls without a seed are two different runs
        key = digest([aim, self.asked[digest(aim)]])
        if is_first and "" in self._saved and key not in self._saved:
            whole = migrations.whole_point(self._saved[""])
            begun = strategy.as_begun(RunSpec(whole.first_study)) if whole.first_study else strategy
            if whole.is_of({**begun.spec.settings, "seed": aim.get("seed")}):
                raise _Answered(Outcome(whole.result, whole.warned, studies=1))

        if key in self._saved:
            result = self._saved[key]
            warned = json.loads(result.attrs.pop(_WARNED))
        else:
            with held_warnings() as caught:
                result = execute(strategy)
            warned = _texts(caught)
            self.files[key] = as_netcdf(result.assign_attrs({_WARNED: json.dumps(warned)}))
        for text in warned:
            warnings.warn(text, AccuracyWarning, stacklevel=1)
        return result


def computed(
    call: Callable[[], Any] | bytes, threads: int, saved: Mapping[str, xr.Dataset] | None
) -> Outcome:
    """`call` may come pickled, so that any executor can take a lambda."""
    studies = SavedStudies(saved or {})
    token = INTERCEPTOR.set(INTERCEPTOR.get() if saved is None else studies)
    try:
        with held_warnings() as caught, confined_to(threads):
            result = as_dataset((pickle.loads(call) if isinstance(call, bytes) else call)())
    except _Answered as answer:
        return answer.args[0]
    except Exception as error:
        return Outcome(None, [], f"{type(error).__name__}: {error}", studies.files)
    finally:
        INTERCEPTOR.reset(token)
    return Outcome(result, _texts(caught), "", studies.files, studies.asked.total())


def _texts(caught: list[warnings.WarningMessage]) -> list[str]:
    texts = (str(each.message) for each in caught if issubclass(each.category, UserWarning))
    return list(dict.fromkeys(texts))


class PointJob(Job):
    """With a checkpoint, its files are named `stem`-KEY.nc, and `saved` lists those that exist."""

    name = "a point of the scan"

    def __init__(self, call: Callable[[], Any], stem: Path | None, saved: list[Path]) -> None:
        self._call, self._stem, self._paths = call, stem, saved
        self.outcome = Outcome(None, [])

    def run_here(self, threads: int) -> Iterator[None]:
        self.receive(computed(self._call, threads, self._saved()))
        yield

    def next_call(self, threads: int, seconds: float) -> Callable[[], Outcome]:
        try:
            pickled = cloudpickle.dumps(self._call)
        except (pickle.PicklingError, TypeError) as error:
            raise InputError(
                f"The function cannot be sent to a worker: {error}. Give workers=1."
            ) from None
        return partial(computed, pickled, threads, self._saved())

    def receive(self, answer: Outcome) -> None:
        for key, content in answer.files.items():
            with uninterrupted(), replacing(Path(f"{self._stem}-{key}.nc")) as scratch:
                scratch.write_bytes(content)
        self.outcome, self.steps_done = answer._replace(files={}), 1

    def failure(self, error: Exception) -> Exception:
        """Those of the function itself never get here."""
        return NumericalError(
            f"A worker was lost, with {type(error).__name__}. Try fewer workers. With a "
            "checkpoint, the same call goes on from the finished points."
        )

    def _saved(self) -> dict[str, xr.Dataset] | None:
        if self._stem is None:
            return None
        found = {}
        for path in self._paths:
            try:
                found[path.stem[len(self._stem.name) + 1 :]] = from_netcdf(path)
            except (OSError, ValueError, KeyError, RuntimeError) as error:
                raise InputError(
                    f"{path} is damaged: {error}. Remove it, and that one point is computed again."
                ) from None
        return found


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
