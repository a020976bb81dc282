"""A term of the Hamiltonian that changes in time."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ...arrays import Array
from ...checks import flag, numbers, shown
from ...errors import InputError, warn_inaccurate
from ..energy import EnergyOperators, unwrapped
from ..local import LocalOperator, i_commutator
from ..terms import Terms, adjoint_word, as_written, parse_terms
from .amplitude import Amplitude, named_shape

_FORMS = (
    "a function of time, a table (times, values), or a named shape such as "
    '{"shape": "cosine", "height": 0.3, "frequency": 2}'
)


@dataclass(frozen=True, eq=False)
class Drive:
    """A drive, which adds amplitude(t) × terms to the Hamiltonian.

    Args:
        terms: Hermitian terms, written as for a `Chain`. They may differ from site to site.
        amplitude: A function of time; or a table `(times, values)`, which is joined by straight
            lines, and jumps where a time stands twice; or a named shape, as in
            `{"shape": "cosine", "height": 0.3, "frequency": 2}`.
        plus_adjoint: Add the Hermitian adjoint too. The terms then need not be Hermitian, and the
            amplitude may be complex, as for a field that rotates.

    >>> drive = Drive({"X": 1}, ([0, 1, 5], [0, 0.3, 0.3]))
    """

    terms: Terms
    amplitude: Callable[[float], float] | tuple[ArrayLike, ArrayLike] | Mapping[str, Any]
    plus_adjoint: bool = field(default=False, kw_only=True)


class Channel:
    """Hermitian terms with a real amplitude, on one chain and up to the last of these times."""

    def __init__(self, drive: Drive, energy: EnergyOperators, times: Array) -> None:
        self.terms = parse_terms(drive.terms, energy.site, energy.sites, energy.cyclic)
        self.operator = EnergyOperators(self.terms, energy.sites, energy.site, energy.cyclic)
        self.parts = self.operator.weighted(np.ones(energy.sites))
        self.scale = energy.size / self.operator.size  # of an amplitude that matters
        self.amplitude = _amplitude(drive.amplitude, times, energy, self.scale)

    def settings(self) -> dict[str, Any]:
        return {"terms": as_written(self.terms), "amplitude": {"pieces": self.amplitude.pieces}}

    def heating(self, energy: EnergyOperators) -> list[list[LocalOperator]]:
        """The parts of i[V, h(n)], whose mean times the amplitude is the power into site n."""
        found = []
        for h in energy.densities:
            starts = range(h.start - self.operator.span + 1, h.stop)
            near = [
                unwrapped(self.operator.densities, m) for m in starts if energy.cyclic or m >= 0
            ]
            found.append([i_commutator(v, h, energy.dimension) for v in near if v.stop > h.start])
        return found


class Driving:
    """One drive or several, as the channels that they add up to."""

    def __init__(self, given: object, energy: EnergyOperators, times: Array) -> None:
        drives: Any = given if isinstance(given, list | tuple) else [given]
        if not drives or not all(isinstance(each, Drive) for each in drives):
            raise InputError(
                f"drive must be a Drive(terms, amplitude) or a list of them, not {shown(given)}."
            )
        self.channels: list[Channel] = []
        for number, drive in enumerate(drives):
            try:
                self.channels += [Channel(each, energy, times) for each in _real(drive, energy)]
            except InputError as error:
                name = f"drive {number}" if len(drives) > 1 else "the drive"
                raise InputError(f"In {name}: {error}") from None
        if times[-1] and not self.strength and any(callable(d.amplitude) for d in drives):
            warn_inaccurate(
                "The drive's amplitude is 0 at every time that was tried. If it is a very short "
                "pulse, give it as a table (times, values)."
            )
        self.span = max(each.operator.span for each in self.channels)

    @property
    def strength(self) -> float:
        """The largest size that it can reach on any site."""
        sizes = (c.operator.site_sizes * np.abs(c.amplitude.extremes).max() for c in self.channels)
        return float(np.max(sum(sizes)))

    def settings(self) -> dict[str, Any] | list[dict[str, Any]]:
        own = [each.settings() for each in self.channels]
        return own if len(own) > 1 else own[0]

    def is_on(self, start: Array | float, stop: Array | float) -> Array:
        """Whether it acts at any time in between."""
        own = [each.amplitude.is_on(start, stop, each.scale) for each in self.channels]
        return np.asarray(np.any(own, axis=0))

    def moments(self, start: float, duration: float) -> Array:
        """Over (moment, channel)."""
        return np.transpose([each.amplitude.moments(start, duration) for each in self.channels])

    def at_extremes(self, energy: EnergyOperators) -> list[EnergyOperators]:
        """The whole Hamiltonian, with all amplitudes at their least and at their greatest."""
        found = []
        for values in zip(*(each.amplitude.extremes for each in self.channels), strict=True):
            added = [
                replace(term, couplings=value * term.couplings)
                for value, each in zip(values, self.channels, strict=True)
                for term in each.terms
            ]
            least_span = energy.span if energy.is_long_range else 1
            geometry = energy.sites, energy.site, energy.cyclic, least_span
            with suppress(InputError):  # the drive cancels the chain, so nothing moves
                found.append(EnergyOperators([*energy.terms, *added], *geometry, energy.pairs))
        return found


def _real(drive: Drive, energy: EnergyOperators) -> list[Drive]:
    """a V + a* V† = Re a (V + V†) + Im a (iV − iV†)."""
    if not flag("plus_adjoint", drive.plus_adjoint):
        return [drive]
    terms = parse_terms(drive.terms, energy.site, energy.sites, energy.cyclic)
    found = []
    for phase, part in ((1, np.real), (1j, np.imag)):
        words: dict[str, Any] = defaultdict(int)
        for term in terms:
            word, sign = adjoint_word(term, energy.site)
            words[term.word] = words[term.word] + phase * term.couplings
            words[word] = words[word] + sign * np.conj(phase * term.couplings)
        if (amplitude := _part_of(drive.amplitude, part)) is not None and any(
            map(np.any, words.values())
        ):
            found.append(Drive(dict(words), amplitude))
    return found or [drive]


def _part_of(amplitude: Any, part: Callable[[Any], Any]) -> Any:
    """The real or the imaginary one. A named shape has only the first."""
    if callable(amplitude):
        return lambda time: part(amplitude(time))
    if isinstance(amplitude, Mapping) and "values" in amplitude:
        return {**amplitude, "values": _part_of((0, amplitude["values"]), part)[1]}
    if isinstance(amplitude, tuple | list | np.ndarray) and len(amplitude) == 2:
        values = numbers("The amplitude's values", amplitude[1], allow_complex=True)
        return np.real(amplitude[0]), part(values)
    return amplitude if part is np.real else None


def _amplitude(given: object, times: Array, energy: EnergyOperators, scale: float) -> Amplitude:
    scales = 1 / energy.site_sizes.max(), scale
    if callable(given):
        return Amplitude.of_function(given, [], times, *scales, searches=True)
    if isinstance(given, Mapping):
        if "shape" in given:
            return Amplitude.of_function(*named_shape(given), times, *scales)
        if set(given) == {"pieces"} and len(given["pieces"]) == len(times):  # a result's record
            return Amplitude(given["pieces"])
        if set(given) == {"times", "values"}:
            given = given["times"], given["values"]
    if not isinstance(given, tuple | list | np.ndarray) or len(given) != 2:
        raise InputError(f"The drive's amplitude must be {_FORMS}, not {shown(given)}.")
    knots, values = (
        np.atleast_1d(numbers(f"The amplitude's {name}", each))
        for name, each in zip(("times", "values"), given, strict=True)
    )
    if len(knots) != len(values) or len(knots) < 2:
        raise InputError(
            f"The amplitude's table has {len(knots)} times and {len(values)} values. Give two or "
            "more times, and a value for each."
        )
    if (backward := np.flatnonzero(np.diff(knots) < 0)).size:
        raise InputError(
            f"The amplitude's times must not fall, as they do after {knots[backward[0]]:g}."
        )
    return Amplitude.of_table(knots, values, times)
