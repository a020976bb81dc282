"""Named amplitudes, for a study file, which can hold no code."""

import inspect
import math
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

from ...checks import one_of, positive_number, real_number, shown, suggestion
from ...errors import InputError


def _cosine(time: float, *, height: float, frequency: float, phase: float = 0) -> float:
    return height * math.cos(frequency * time + phase)


def _sine(time: float, *, height: float, frequency: float, phase: float = 0) -> float:
    return height * math.sin(frequency * time + phase)


def _pulse(time: float, *, height: float, centre: float, width: float) -> float:
    return height * math.exp(-(((time - centre) / width) ** 2) / 2)


def _ramp(time: float, *, height: float, duration: float) -> float:
    return height * min(time / duration, 1)


_SHAPES: dict[str, Callable[..., float]] = {
    "cosine": _cosine,
    "sine": _sine,
    "pulse": _pulse,
    "ramp": _ramp,
}


def named_shape(table: Mapping[str, Any]) -> tuple[Callable[[float], float], list[float]]:
    """The function, and the times at which it bends or must not be overlooked."""
    name = one_of("The amplitude's shape", table["shape"], _SHAPES)
    _, *parameters = inspect.signature(_SHAPES[name]).parameters.values()
    known, given = [each.name for each in parameters], {}
    for key in set(table) - {"shape"}:
        if key not in known:
            raise InputError(f"A {name} has no {shown(key)}. {suggestion(key, known)}")
        check = positive_number if key in ("width", "duration") else real_number
        given[key] = check(f"The {name}'s {key}", table[key])
    for each in parameters:
        if each.default is each.empty and each.name not in given:
            raise InputError(f"A {name} needs its {each.name}.")
    marks = [given["duration"]] if name == "ramp" else []
    if name == "pulse":
        marks = [given["centre"] + given["width"] * widths for widths in (-8, 0, 8)]
    return partial(_SHAPES[name], **given), marks
