"""Words such as "Z X" with their couplings, turned into matrices."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import reduce
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from ..arrays import Array
from ..checks import by_site, numbers, per_site, real_number, shown
from ..errors import InputError
from .local import LocalOperator, is_odd
from .sites import Site

Coupling: TypeAlias = ArrayLike | Mapping[str, Any]
Terms: TypeAlias = Mapping[str, Coupling]
LONGEST_TERM = 4
PAIR_KEYS = ("strength", "power", "range", "pairs")
_MEASURE = ' To measure two distant sites, give relax correlators={"zz": ("Sz", "Sz")}.'
_DISTANT = ' A Chain couples them by two letters and {"pairs": matrix}.'
# A current spans nearly two terms, and is held as a dense matrix. This allows spin-1 on four sites.
LARGEST_OPERATOR = 3**7


@dataclass(frozen=True, eq=False)
class Term:
    """`couplings[n]` times `matrix` on `span` sites from n on, for each n where it fits."""

    word: str
    span: int
    matrix: Array
    couplings: Array


def parse_terms(
    terms: object,
    site: Site,
    sites: int,
    cyclic: bool,
    longest: int = LONGEST_TERM,
    may_be_odd: bool = False,
) -> tuple[Term, ...]:
    if not isinstance(terms, Mapping) or not terms:
        raise InputError(
            f'terms must map words to couplings, as in {{"Z Z": 1, "X": 0.5}}, not {shown(terms)}.'
        )
    parsed = []
    for word, coupling in terms.items():
        factors = factors_of(word, site, min(longest, sites))
        starts = sites if cyclic else sites - len(factors) + 1
        name = f"The coupling of {shown(word)}"
        values = _couplings(name, coupling, sites, cyclic)
        if values.shape != (starts,):
            values = per_site(name, values, sites, allow_complex=True)[:starts]
        values.flags.writeable = False
        matrix = _product(str(word), factors, site)
        if not may_be_odd and is_odd(matrix, site):
            raise InputError(f"The term {shown(word)} has an odd number of fermion operators.")
        parsed.append(Term(word, len(factors), matrix, values))
    return tuple(parsed)


def _couplings(name: str, coupling: object, sites: int, cyclic: bool) -> Array:
    if not isinstance(coupling, Mapping):
        return by_site(name, coupling, allow_complex=True)
    if set(coupling) & set(PAIR_KEYS):
        raise InputError(f"{name} is long-range, which only the terms of a Chain can be.{_MEASURE}")
    if set(coupling) != {"repeat"}:
        raise InputError(
            f'{name} must be numbers, {{"repeat": [...]}}, {{"strength": 1, "power": 3}} or '
            f'{{"pairs": matrix}}, not {shown(coupling)}.'
        )
    pattern = numbers(name, coupling["repeat"], allow_complex=True)
    if not pattern.size or (cyclic and sites % pattern.size):
        raise InputError(f"{name} repeats {pattern.size} values, which do not fill {sites} sites.")
    return np.resize(pattern, sites)


def _product(word: str, factors: Sequence[Array], site: Site) -> Array:
    """The operators multiplied in the order written, each with its Jordan–Wigner string."""
    if (size := site.dimension ** (2 * len(factors) - 1)) > LARGEST_OPERATOR:
        raise InputError(
            f"The term {shown(word)} is too long for {site.name} sites: its current would be a "
            f"matrix of size {size:,}, and the limit is {LARGEST_OPERATOR:,}."
        )
    parity, product, odd = site.parity(1), np.ones((1, 1)), False
    for factor in reversed(factors):
        product = np.kron(factor * parity if odd else factor, product)
        odd ^= is_odd(factor, site)
    return product


def as_written(terms: Sequence[Term]) -> dict[str, complex | Array]:
    """A copy of the terms, with one number for each coupling that is uniform."""
    return {
        term.word: term.couplings.copy()
        if len(set(term.couplings)) > 1
        else term.couplings[0].item()
        for term in terms
    }


def agree_in_bulk(first: Sequence[Term], second: Sequence[Term]) -> bool:
    """Whether they have the same words and matrices, and the same couplings where both fit."""
    by_word = {term.word: term for term in second}
    return {term.word for term in first} == set(by_word) and all(
        np.array_equal(term.matrix, by_word[term.word].matrix)
        and all(a == b for a, b in zip(term.couplings, by_word[term.word].couplings, strict=False))
        for term in first
    )


def starting_at(terms: Sequence[Term], n: int) -> list[LocalOperator]:
    """The terms that start on site n, summed by span. Never empty, so a sum is always defined."""
    dimension = round(len(terms[0].matrix) ** (1 / terms[0].span))
    by_span = {1: np.zeros((dimension, dimension))}
    for term in terms:
        if n < len(term.couplings):
            by_span[term.span] = by_span.get(term.span, 0) + term.couplings[n] * term.matrix
    return [LocalOperator(n, span, matrix) for span, matrix in by_span.items()]


def letters_of(word: str) -> list[str]:
    """What acts on each site, such as "Sz*Sz"."""
    return re.sub(r"\s*\*\s*", "*", word).split()


def adjoint_word(term: Term, site: Site) -> tuple[str, float]:
    """The word of its adjoint, and the sign that putting fermions back in order gives."""

    def adjoint(name: str) -> str:
        wanted = site.operators[name].conj().T
        for other in (name, *site.operators):
            if np.allclose(site.operators[other], wanted):
                return other
        raise InputError(f"The site has no name for the adjoint of {shown(name)}. Give it one.")

    letters = (letter.split("*")[::-1] for letter in letters_of(term.word))
    word = " ".join("*".join(map(adjoint, names)) for names in letters)
    matrix = _product(word, factors_of(word, site, term.span), site)
    return word, float(np.sign(np.vdot(matrix, term.matrix.conj().T).real))


def factors_of(word: object, site: Site, longest: int) -> list[Array]:
    """One matrix for each site of the word."""
    letters = letters_of(word) if isinstance(word, str) else []
    if not letters or not all(name for letter in letters for name in letter.split("*")):
        raise InputError(f'A term must be a word such as "Z X" or "Sz*Sz", not {shown(word)}.')
    if len(letters) > longest:
        raise InputError(
            f"The term {shown(word)} spans {len(letters)} sites, but the limit here is {longest}."
            + (_MEASURE + _DISTANT) * (longest > 3)
        )
    return [
        reduce(np.matmul, [site.operator(name, str(word)) for name in letter.split("*")])
        for letter in letters
    ]


def with_complex_numbers(value: Any) -> Any:
    """Nested data as TOML and JSON hold it, where a complex number is { real = 0, imag = 1 }."""
    if isinstance(value, list):
        return [with_complex_numbers(each) for each in value]
    if not isinstance(value, dict):
        return value
    parts = {str(key).lower(): part for key, part in value.items()}
    if value and set(parts) <= {"real", "imag"} and len(parts) == len(value):
        return complex(*(real_number(key, parts.get(key, 0)) for key in ("real", "imag")))
    return {key: with_complex_numbers(each) for key, each in value.items()}
