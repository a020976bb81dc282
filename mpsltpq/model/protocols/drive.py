"""A term of the Hamiltonian that changes in time."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ...arrays import Array
from ...checks import numbers, shown
from ...errors import InputError
from ..energy import EnergyOperators, unwrapped
from ..local import LocalOperator, i_commutator
from ..terms import Terms, as_written, parse_terms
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

    >>> drive = Drive({"X": 1}, ([0, 1, 5], [0, 0.3, 0.3]))
    """

    terms: Terms
    amplitude: Callable[[float], float] | tuple[ArrayLike, ArrayLike] | Mapping[str, Any]


class Driving:
    """A drive on one chain, up to the last of these times."""

    def __init__(self, drive: object, energy: EnergyOperators, times: Array) -> None:
        if not isinstance(drive, Drive):
            raise InputError(f"drive must be a Drive(terms, amplitude), not {shown(drive)}.")
        geometry = energy.site, energy.sites, energy.cyclic
        try:
            self.terms = parse_terms(drive.terms, *geometry)
            self.operator = EnergyOperators(self.terms, energy.sites, energy.site, energy.cyclic)
        except InputError as error:
            raise InputError(f"In the drive: {error}") from None
        self.parts = self.operator.weighted(np.ones(energy.sites))
        self.amplitude = _amplitude(drive.amplitude, times, energy, self.operator)

    def settings(self) -> dict[str, Any]:
        return {"terms": as_written(self.terms), "amplitude": {"pieces": self.amplitude.pieces}}

    def at_extremes(self, energy: EnergyOperators) -> list[EnergyOperators]:
        """The whole Hamiltonian, at the least and at the greatest amplitude."""
        found = []
        for value in self.amplitude.extremes:
            added = [replace(term, couplings=value * term.couplings) for term in self.terms]
            try:
                found.append(
                    EnergyOperators(
                        [*energy.terms, *added], energy.sites, energy.site, energy.cyclic
                    )
                )
            except InputError:  # the drive cancels the chain, so nothing moves
                continue
        return found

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


def _amplitude(
    given: object, times: Array, energy: EnergyOperators, operator: EnergyOperators
) -> Amplitude:
    scales = 1 / energy.site_sizes.max(), energy.size / operator.size
    if callable(given):
        return Amplitude.of_function(given, [], times, *scales)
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
