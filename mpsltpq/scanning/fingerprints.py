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


def fingerprint(value: object, is_deep: bool = True) -> str:
    """A user's function counts with its code, and with the globals and closures that it reads.

    If it `is_deep`, so do the user's classes, modules and wrapped functions. Checkpoints of format
    1 left those out.
    """
    text = json.dumps(_described(value, (), is_deep), default=plain)
    return hashlib.sha256(text.encode()).hexdigest()[:24]


def _described(value: Any, within: tuple[int, ...], is_deep: bool) -> Any:
    if id(value) in within:
        return "itself"
    describe = partial(_described, within=(*within, id(value)), is_deep=is_deep)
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
        return sorted(fingerprint(each, is_deep) for each in value)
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
        for name, module in list(read.items()) if is_deep else ():
            if isinstance(module, ModuleType) and not _is_installed(module):
                read[name] = {
                    n: vars(module)[n] for n in _names(value.__code__) if n in vars(module)
                }
        closed = [c.cell_contents for c in value.__closure__ or () if c != CellType()]
        return describe([value.__code__, value.__defaults__, value.__kwdefaults__, read, closed])
    if is_deep and (inside := _inside(value)) is not None:
        return describe(inside)
    if isinstance(value, FunctionType | ModuleType | type):
        return value.__name__
    return _hash(value)


def _names(code: CodeType) -> Iterator[str]:
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _names(constant)


def _inside(value: Any) -> Any:
    """What counts of an object whose pickle would show too little, or would differ in each run."""
    if isinstance(value, type):
        if _is_installed(value):
            return None
        own = {
            name: member
            for name, member in vars(value).items()
            if isinstance(member, FunctionType) or not name.startswith(("__", "_abc_"))
        }
        return [value.__name__, value.__bases__, own]
    if isinstance(value, FunctionType | ModuleType):
        return None
    kind = type(value)
    if kind.__module__.startswith("quimb.") and hasattr(value, "tensors"):
        # The names of its bonds are random.
        return [kind.__name__, [tensor.data for tensor in value.tensors]]
    for name in ("py_func", "__wrapped__", "__func__", "fget", "func"):  # numba, caches, methods
        if _is_installed(kind) and isinstance(function := getattr(value, name, 0), FunctionType):
            return None if _is_installed(function) else [function, getattr(value, "__self__", None)]
    if _is_installed(kind):
        return None
    return [kind, vars(value) if hasattr(value, "__dict__") else _hash(value)]


def _hash(value: object) -> str:
    try:
        return str(joblib.hash(value))
    except (pickle.PicklingError, TypeError, AttributeError):  # a lock or a file holds no physics
        return type(value).__name__


def _is_installed(thing: FunctionType | ModuleType | type) -> bool:
    module = thing if isinstance(thing, ModuleType) else sys.modules.get(thing.__module__)
    if (file := getattr(module, "__file__", None)) is None:
        return getattr(module, "__name__", "__main__") in sys.builtin_module_names
    is_inside = any(Path(file).is_relative_to(folder) for folder in _INSTALLED)
    return is_inside and "<" not in getattr(thing, "__qualname__", "")
