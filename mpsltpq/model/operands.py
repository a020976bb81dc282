"""The operators of a correlation: any word, sum of terms, density or current, at every site."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from ..checks import shown
from ..errors import InputError
from .local import LocalOperator, is_odd, local_sum
from .system import System
from .terms import parse_terms, starting_at


class Operand(NamedTuple):
    """`parts[n]` sum to the operator of site n. They may lie past a ring's ends, but never wrap."""

    parts: list[list[LocalOperator]]
    odd: bool
    span: int  # of its longest term, or 1 if the chain itself says what fits at its ends

    def at(self, site: int, dimension: int) -> LocalOperator:
        return local_sum(self.parts[site], dimension)


def operand_from(name: str, given: object, system: System) -> Operand:
    conserved, sites = system.conserved, system.sites
    if isinstance(given, str) and given in conserved.names:
        owner = conserved.charges.get(given, system.energy)
        return Operand([[density] for density in owner.densities], False, 1)
    if isinstance(given, str) and given in conserved.current_names:
        currents = conserved.currents[conserved.current_names.index(given)]
        parts = [[p.moved(-sites * (p.start > n)) for p in each] for n, each in enumerate(currents)]
        return Operand(parts, False, 1)
    named = ", ".join(map(repr, [*conserved.names, *conserved.current_names]))
    if not isinstance(given, str | Mapping):
        raise InputError(f"{name} must be a word, terms, or one of {named}, not {shown(given)}.")
    try:
        words = {given: 1} if isinstance(given, str) else given
        terms = parse_terms(words, system.site, sites, system.cyclic, may_be_odd=True)
    except InputError as error:
        raise InputError(f"In {name}: {error} It can also be one of {named}.") from None
    held = [LocalOperator(0, term.span, term.matrix) for term in terms if np.any(term.matrix)]
    if len(parities := {is_odd(operator, system.site) for operator in held}) > 1:
        raise InputError(f"{name} mixes terms that are odd in fermions with even ones. Split it.")
    parts = [[local_sum(starting_at(terms, n), system.site.dimension)] for n in range(sites)]
    return Operand(parts, any(parities), max(term.span for term in terms))
