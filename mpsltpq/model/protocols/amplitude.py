"""The amplitude of a drive, as polynomial pieces.

A user's function is read once, before any long work. The pieces can be sent to any worker, and a
checkpoint can tell from them whether the function has changed.
"""

import inspect
import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import cache, partial
from itertools import pairwise
from typing import Any

import numpy as np

from ...arrays import Array
from ...checks import one_of, positive_number, real_number, shown, suggestion
from ...errors import InputError

# A piece is its start, its end, and its values at the Chebyshev points between them.
Piece = list[float]
_VALUES, _ACCURACY, _MOST_PIECES = 8, 1e-9, 100_000
# The times at which a function is tried in each block, and at most in all.
_LOOKS, _MOST_LOOKS = 2000, 300_000
# Where a piece is checked. A jump just inside either end must show too.
_CHECKS = np.r_[1e-7, np.linspace(0, 1, 8)[1:-1], 1 - 1e-7]
# A piece that is this small a share of its block holds a jump, and counts as constant.
_JUMP = 1e-9
# The share of its size by which the mean over a `smooth_time` may differ from an amplitude.
_BLUR = 0.04


class Amplitude:
    """`pieces` has a list for the way to each of a run's times, so later times only add to it."""

    def __init__(self, pieces: Sequence[Sequence[Piece]]) -> None:
        self.pieces = pieces
        flat = [piece for each in pieces for piece in each] or [[0.0, 1.0, 0.0]]
        coefficients = np.zeros((_VALUES, len(flat)))
        for column, (start, stop, *values) in zip(coefficients.T, flat, strict=True):
            powers = np.arange(len(values))
            column[-1 - powers] = _fit(len(values)) @ values / (stop - start) ** powers
        from scipy.interpolate import PPoly  # slow to import, and only a drive needs it

        self.curve = PPoly(coefficients, [*(piece[0] for piece in flat), flat[-1][1]])
        self._once, self._twice = (self.curve.antiderivative(count) for count in (1, 2))
        values = [value for piece in flat for value in piece[2:]]
        self.extremes = min(values), max(values)
        self._heights = np.array([max(map(abs, piece[2:])) for piece in flat])

    def is_on(self, start: Array | float, stop: Array | float, scale: float) -> Array:
        """Whether it differs from 0 in between, as far as it is known beside this `scale`."""
        counts = np.r_[0, np.cumsum(self._heights > _ACCURACY * scale)]
        first = np.searchsorted(self.curve.x[1:], start, "right")
        return np.asarray(counts[np.searchsorted(self.curve.x[:-1], stop)] > counts[first])

    @classmethod
    def of_function(
        cls,
        function: Callable[[float], object],
        marks: Sequence[float],
        times: Array,
        block: float,
        scale: float,
        searches: bool = False,
    ) -> "Amplitude":
        """No piece is longer than `block` or spans a mark. `scale` is an amplitude that matters.

        If it `searches`, the function is also tried at many times between, for a short pulse.
        """
        pieces: list[list[Piece]] = []
        tried = int(min(_LOOKS * max(times[-1] / block, 1), _MOST_LOOKS) * searches)
        count, looks = 0, np.linspace(0, times[-1], tried + 1)
        seen = np.array([_value(function, time) for time in looks])
        for ends in _ways(times, marks):
            pieces.append([])
            for start, stop in pairwise(ends):
                blocks = np.linspace(start, stop, math.ceil((stop - start) / block) + 1).tolist()
                for piece in (
                    p for e in pairwise(blocks) for p in _refined(function, *e, scale, looks, seen)
                ):
                    pieces[-1].append(piece)
                    if (count := count + 1) > _MOST_PIECES:
                        raise InputError(
                            f"The amplitude changes too often to be followed past time "
                            f"{piece[0]:.3g}. If it is random, draw it first and give a table."
                        )
        return cls(pieces)

    @classmethod
    def of_table(cls, knots: Array, values: Array, times: Array) -> "Amplitude":
        """Straight lines between the knots. A knot that stands twice is a jump."""
        if knots[0] > 0 or knots[-1] < times[-1] * (1 - 1e-12):
            raise InputError(
                f"The amplitude's table runs from time {knots[0]:g} to {knots[-1]:g}, but the run "
                f"goes from 0 to {times[-1]:g}. Extend the table, with zeros if the drive is off."
            )

        def line(start: float, stop: float) -> Piece:
            inside = start + (stop - start) * _points(2)
            return [start, stop, *np.interp(inside, knots, values).tolist()]

        return cls([[line(*each) for each in pairwise(ends)] for ends in _ways(times, knots)])

    def moments(self, start: float, duration: float) -> tuple[float, float]:
        """∫ a dt and ∫ a (t − middle) dt."""
        once, twice = (curve([start, start + duration]) for curve in (self._once, self._twice))
        return once[1] - once[0], once.sum() * duration / 2 - (twice[1] - twice[0])

    def polynomial(self, time: float) -> tuple[Array, float]:
        """The coefficients of the powers of t − `time`, and the time up to which they hold."""
        breaks = self.curve.x
        end = breaks[i] if (i := np.searchsorted(breaks, time, "right")) < len(breaks) else math.inf
        return np.array([self.curve(time, k) / math.factorial(k) for k in range(_VALUES)]), end

    @property
    def smooth_time(self) -> float:
        """About the longest time over which it is close to a straight line: 1/ω for a cosine."""
        breaks = self.curve.x
        count = min(64, max(4, _MOST_PIECES // len(breaks)))
        widths = np.repeat(np.diff(breaks), count)
        times = (
            breaks[:-1, None] + np.outer(np.diff(breaks), np.arange(0.5, count) / count)
        ).ravel()
        values = self.curve(times)
        size = widths @ np.abs(values - np.average(values, weights=widths))
        span = float(breaks[-1])
        if size <= 1e-7 * widths @ np.abs(values):
            return math.inf
        while span > _JUMP * breaks[-1]:
            first = np.clip(times - span / 2, 0, breaks[-1] - span)
            mean = (self._once(first + span) - self._once(first)) / span
            if widths @ np.abs(mean - values) < _BLUR * size:
                break
            span /= 2**0.25
        return span


def _ways(times: Array, marks: Sequence[float] | Array) -> Iterator[list[float]]:
    """For each time, the ends of the stretches that lead to it from the one before."""
    inner = np.unique(marks)
    for start, stop in pairwise([0.0, *times.tolist()]):
        between = inner[np.searchsorted(inner, start, "right") : np.searchsorted(inner, stop)]
        yield [start, *between.tolist(), stop] if stop > start else []


def _refined(
    function: Callable[[float], object],
    start: float,
    stop: float,
    scale: float,
    looks: Array,
    seen: Array,
) -> Iterator[Piece]:
    waiting, shortest = [(start, stop)], max(_JUMP * (stop - start), 1e-13 * stop)
    while waiting:
        start, stop = waiting.pop()
        places = start + (stop - start) * np.r_[_points(_VALUES), _CHECKS]
        values, checks = np.split(np.array([_value(function, t) for t in places]), [_VALUES])
        curve, size = (
            np.polynomial.Polynomial(_fit(_VALUES) @ values),
            max(scale, np.abs(values).max()),
        )
        within = slice(
            np.searchsorted(looks, start + shortest), np.searchsorted(looks, stop - shortest)
        )
        # Between its checks a good piece may stray a little further.
        missed = np.abs(curve((looks[within] - start) / (stop - start)) - seen[within]).max(
            initial=0
        )
        if (
            np.abs(curve(_CHECKS) - checks).max() <= _ACCURACY * size
            and missed <= 100 * _ACCURACY * size
        ):
            yield [start, stop, *values.tolist()]
        elif stop - start < shortest:
            yield [start, stop, float(values.mean())]
        else:
            waiting += [((start + stop) / 2, stop), (start, (start + stop) / 2)]


def _value(function: Callable[[float], object], time: float) -> float:
    try:
        value = function(float(time))
    except Exception as error:
        kind = type(error).__name__
        raise InputError(f"The amplitude fails at time {time:.4g}, with {kind}: {error}") from error
    value = float(value) if isinstance(value, bool | np.bool_) else value
    return real_number(f"The amplitude at time {time:.4g}", value)


@cache
def _points(count: int) -> Array:
    return (1 + np.polynomial.chebyshev.chebpts1(count)) / 2


@cache
def _fit(count: int) -> Array:
    """From values at the points to the coefficients of rising powers."""
    return np.linalg.inv(np.vander(_points(count), increasing=True))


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
