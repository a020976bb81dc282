"""Words such as "Z X" with their couplings, turned into matrices."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import reduce
from typing import Any

import numpy as np

from ..arrays import Array
from ..checks import numbers, one_of, per_site, real_number, shown
from ..errors import InputError
from .local import LocalOperator
from .sites import Site


@dataclass(frozen=True, eq=False)
class Term:
    """`couplings[n]` times `matrix` on `span` sites from n on, for each n where it fits."""

    word: str
    span: int
    matrix: Array
    couplings: Array


def parse_terms(
    terms: object, site: Site, sites: int, cyclic: bool, longest: int
) -> tuple[Term, ...]:
    if not isinstance(terms, Mapping) or not terms:
        raise InputError(
            f'terms must map words to couplings, as in {{"Z Z": 1, "X": 0.5}}, not {shown(terms)}.'
        )
    parsed = []
    for word, coupling in terms.items():
        factors = _factors(word, site, min(longest, sites))
        starts = sites if cyclic else sites - len(factors) + 1
        name = f"The coupling of {shown(word)}"
        values = numbers(name, coupling, allow_complex=True)
        if values.shape != (starts,):
            values = per_site(name, values, sites, allow_complex=True)[:starts]
        values.flags.writeable = False
        parsed.append(Term(word, len(factors), reduce(np.kron, factors), values))
    return tuple(parsed)


def starting_at(terms: Sequence[Term], n: int) -> list[LocalOperator]:
    """The terms that start on site n, summed by span. Never empty, so a sum is always defined."""
    dimension = round(len(terms[0].matrix) ** (1 / terms[0].span))
    by_span = {1: np.zeros((dimension, dimension))}
    for term in terms:
        if n < len(term.couplings):
            by_span[term.span] = by_span.get(term.span, 0) + term.couplings[n] * term.matrix
    return [LocalOperator(n, span, matrix) for span, matrix in by_span.items()]


def _factors(word: object, site: Site, longest: int) -> list[Array]:
    """One matrix for each site of the word."""
    letters = re.sub(r"\s*\*\s*", "*", word).split() if isinstance(word, str) else []
    if not letters or not all(name for letter in letters for name in letter.split("*")):
        raise InputError(f'A term must be a word such as "Z X" or "Sz*Sz", not {shown(word)}.')
    if len(letters) > longest:
        raise InputError(
            f"The term {shown(word)} spans {len(letters)} sites, but the limit here is {longest}."
        )
    return [
        reduce(np.matmul, [site.operator(name, str(word)) for name in letter.split("*")])
        for letter in letters
    ]


def complex_couplings(terms: Mapping[str, Any]) -> dict[str, Any]:
    """Terms as TOML and JSON hold them, where a complex number is { real = 0, imag = 1 }."""

    def decoded(value: object) -> object:
        if isinstance(value, list):
            return [decoded(each) for each in value]
        if not isinstance(value, dict):
            return value
        for key in value:
            one_of("The key of a complex coupling", key, ("real", "imag"))
        return complex(*(real_number(key, value.get(key, 0)) for key in ("real", "imag")))

    return {word: decoded(value) for word, value in terms.items()}
