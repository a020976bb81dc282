"""Telling whether a function, or a value, is the one that a checkpoint was made with."""

import hashlib
import json
import pickle
import sys
import sysconfig
from collections.abc import Iterator, Mapping
from functools import partial
from pathlib import Path
from types import CellType, CodeType, FunctionType, ModuleType
from typing import Any

import joblib
import numpy as np

from ..methods.interface import Method
from ..model.chain import Chain, system_of
from ..records.attributes import plain

_INSTALLED = [Path(sysconfig.get_path(name)) for name in ("stdlib", "purelib", "platlib")]
_INSTALLED.append(Path(__file__).parents[1])


def fingerprint(value: object) -> str:
    """A user's function counts with its code, and with the globals and closures that it reads."""
    text = json.dumps(_described(value, ()), default=plain)
    return hashlib.sha256(text.encode()).hexdigest()[:24]


def _described(value: Any, within: tuple[int, ...]) -> Any:
    if id(value) in within:
        return "itself"
    describe = partial(_described, within=(*within, id(value)))
    if isinstance(value, np.generic):
        value = value.item()
    if isinstance(value, float) and value.is_integer():
        return int(value)
    if isinstance(value, int | float | complex | str | None):
        return value
    if isinstance(value, Mapping):
        return [[describe(key), describe(each)] for key, each in value.items()]
    if isinstance(value, list | tuple):
        return list(map(describe, value))
    if isinstance(value, set | frozenset):
        return sorted(map(fingerprint, value))
    if isinstance(value, Chain):
        return system_of(value).settings()
    if isinstance(value, Method):  # without its defaults, so that a new setting changes nothing
        return repr(value)
    if isinstance(value, partial):
        return describe([value.func, value.args, value.keywords])
    if isinstance(value, CodeType):
        return [value.co_code.hex(), value.co_names, describe(value.co_consts)]
    if isinstance(value, FunctionType) and not _is_installed(value):
        read = {n: value.__globals__[n] for n in _names(value.__code__) if n in value.__globals__}
        closed = [c.cell_contents for c in value.__closure__ or () if c != CellType()]
        return describe([value.__code__, value.__defaults__, value.__kwdefaults__, read, closed])
    if isinstance(value, FunctionType | ModuleType | type):
        return value.__name__
    try:
        return joblib.hash(value)
    except (pickle.PicklingError, TypeError, AttributeError):  # a lock or a file holds no physics
        return type(value).__name__


def _names(code: CodeType) -> Iterator[str]:
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _names(constant)


def _is_installed(function: FunctionType) -> bool:
    file = getattr(sys.modules.get(function.__module__), "__file__", None)
    is_inside = file and any(Path(file).is_relative_to(folder) for folder in _INSTALLED)
    return bool(is_inside) and "<" not in function.__qualname__
