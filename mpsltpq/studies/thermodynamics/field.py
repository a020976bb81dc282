"""The infinite chain in a field h, which adds −h Σ O(n)."""

from collections.abc import Mapping

import numpy as np

from ...checks import shown
from ...errors import InputError
from ...model.conserved import Charge
from ...model.local import LocalOperator
from ...model.periodic import as_ring, repeating_ring
from ...model.system import System
from ...model.terms import Terms

# The name of O among the charges, where it is conserved and the chain has not named it.
FIELD = "field"


class Field:
    """`parts` are those of Σ O(n) on the ring, and there are none if no field can act."""

    def __init__(self, system: System, field_on: object) -> None:
        operator = None if field_on is None else _operator(system, field_on)
        self._ring, _, self.first = repeating_ring(system, operator)
        self._charges: dict[str, Terms] = dict(self._ring.written_charges)
        self._terms: Terms = {}
        self.parts: list[LocalOperator] = []
        self.size, self.is_conserved = 1.0, False
        if operator is None:
            return
        operator = as_ring(operator, self._ring.sites, self.first)
        self._terms, self.size = operator.written_terms, operator.energy.size
        self.parts = operator.energy.weighted(np.ones(operator.sites))
        self._charges = {n: own for n, own in self._charges.items() if _conserves(operator, own)}
        self.is_conserved = _conserves(self._ring, self._terms) and _conserves(
            operator, self._terms
        )
        named = (self._ring.conserved.charges[name].densities for name in self._charges)
        if self.is_conserved and not any(
            _are_equal(own, operator.energy.densities) for own in named
        ):
            self._charges[FIELD] = self._terms

    def ring_in(self, field: float) -> System:
        """Without the charges that O breaks."""
        ring, terms = self._ring, self._ring.written_terms
        for word, coupling in self._terms.items():
            terms[word] = terms.get(word, 0) - field * np.asarray(coupling)
        return System(ring.sites, terms, True, ring.site, self._charges)


def _operator(system: System, field_on: object) -> System:
    if not isinstance(field_on, str | Mapping):
        raise InputError(f'field_on must be a word such as "Sx", or terms, not {shown(field_on)}.')
    terms = {field_on: 1} if isinstance(field_on, str) else field_on
    try:
        operator = System(system.sites, terms, system.cyclic, system.site, None)
        repeating_ring(operator)
    except InputError as error:
        raise InputError(f"In field_on: {error}") from None
    return operator


def _conserves(ring: System, terms: Terms) -> bool:
    try:
        Charge(FIELD, terms, ring.energy)
    except InputError:
        return False
    return True


def _are_equal(first: list[LocalOperator], second: list[LocalOperator]) -> bool:
    return all(np.array_equal(a.matrix, b.matrix) for a, b in zip(first, second, strict=True))
