"""Words of two letters that act on every pair of sites, by a power law or by a matrix."""

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np

from ..arrays import Array
from ..checks import numbers, real_number, shown, suggestion, whole_number
from ..errors import InputError
from ..tables.matrix import MOST_PAIRED_SITES, square_matrix
from .local import is_odd, traceless
from .sites import Site
from .terms import LONGEST_TERM, PAIR_KEYS, Term, factors_of, letters_of, parse_terms

# Beside the largest coupling, this much is the rounding of a sum in single precision.
_ROUNDING = 1e-5
_Given: TypeAlias = dict[str, Any] | Array  # a power law, or an upper triangle


@dataclass(frozen=True, eq=False)
class PairTerm:
    """Σ couplings[m, n] first(m) between … between second(n), over m < n.

    The three matrices have any Jordan–Wigner string in them.
    """

    word: str
    first: Array
    between: Array
    second: Array
    couplings: Array
    law: dict[str, Any] | None  # as it was written, if it is a power law

    @property
    def matrix(self) -> Array:
        """On the two sites, if they were neighbours."""
        return np.kron(self.first, self.second)

    @property
    def has_string(self) -> bool:
        return bool(np.any(self.between.diagonal() < 0))

    @property
    def written(self) -> dict[str, Any]:
        return dict(self.law) if self.law else {"pairs": self.couplings.copy()}


def split_terms(
    terms: object, site: Site, sites: int, cyclic: bool
) -> tuple[tuple[Term, ...], tuple[PairTerm, ...]]:
    """The terms on neighbouring sites, and those on distant pairs.

    Pairs that are close enough for gates to be the faster way become words such as "Z I Z".
    """
    if not isinstance(terms, Mapping) or not any(map(_is_paired, terms.values())):
        return parse_terms(terms, site, sites, cyclic), ()
    plain = {word: each for word, each in terms.items() if not _is_paired(each)}
    near = {t.word: t.couplings for t in parse_terms(plain, site, sites, cyclic)} if plain else {}
    closest = LONGEST_TERM - 1 if cyclic else 1 + (site.dimension == 2)
    found = {w: _checked(w, c, site, sites, cyclic) for w, c in terms.items() if w not in plain}
    if any(_range_of(each, sites) > closest for each in found.values()):
        pairs = tuple(_pair_term(word, each, site, sites) for word, each in found.items())
        return parse_terms(near, site, sites, cyclic) if near else (), pairs
    for word, each in found.items():
        for r in range(1, _range_of(each, sites) + 1):
            own = _by_law(each, r) if isinstance(each, dict) else each.diagonal(r)
            spelt = f" {'I ' * (r - 1)}".join(letters_of(word))
            near[spelt] = near.get(spelt, 0) + own
    return parse_terms(near, site, sites, cyclic), ()


def _checked(word: str, given: Mapping[str, Any], site: Site, sites: int, cyclic: bool) -> _Given:
    name = f"The coupling of {shown(word)}"
    if len(factors_of(word, site, LONGEST_TERM)) != 2:
        raise InputError(f'{name} is between pairs, so it needs a word of two letters: "Z Z".')
    law = None if "pairs" in given else _checked_law(name, given)
    if cyclic and not (law and law.get("range", np.inf) < LONGEST_TERM):
        raise InputError(
            f"{name} is long-range, which a ring does not take. Give a range of at most "
            f"{LONGEST_TERM - 1}, or leave the chain open: a matrix can still join its ends."
        )
    return law or _checked_matrix(name, given, sites)


def _range_of(given: _Given, sites: int) -> int:
    if isinstance(given, dict):
        return min(given.get("range", sites), sites - 1)
    firsts, seconds = np.nonzero(given)
    return int(np.max(seconds - firsts, initial=1))


def _is_paired(coupling: object) -> bool:
    return isinstance(coupling, Mapping) and bool(set(coupling) & set(PAIR_KEYS))


def _checked_law(name: str, given: Mapping[str, Any]) -> dict[str, Any]:
    for key in set(given) - set(PAIR_KEYS):
        raise InputError(f"{name} has no key {shown(key)}. {suggestion(key, PAIR_KEYS)}")
    if "power" not in given:
        raise InputError(f'{name} needs a power, as in {{"strength": 1, "power": 3}}.')
    strength = numbers(f"{name}: its strength", given.get("strength", 1), allow_complex=True)
    if strength.ndim or (power := real_number(f"{name}: its power", given["power"])) < 0:
        raise InputError(
            f"{name} is strength / distance^power, so it needs one strength, and a power of at "
            "least 0. For anything else, give a matrix of pairs."
        )
    law = {"strength": strength.item(), "power": power}
    if given.get("range") is not None:
        law["range"] = whole_number(f"{name}: its range", given["range"], 1)
    return law


def _by_law(law: Mapping[str, Any], distances: Any) -> Array:
    reaches = (distances > 0) & (distances <= min(law.get("range", np.inf), 2**31))
    return law["strength"] * reaches * np.maximum(distances, 1.0) ** -law["power"]


def _require_few(name: str, sites: int) -> None:
    if sites > MOST_PAIRED_SITES:
        raise InputError(
            f"{name} is long-range, for which the limit is {MOST_PAIRED_SITES:,} sites, not "
            f"{sites:,}."
        )


def _checked_matrix(name: str, given: Mapping[str, Any], sites: int) -> Array:
    """With nothing on the diagonal or below it."""
    _require_few(name, sites)
    if len(given) > 1:
        raise InputError(f"{name} takes pairs, or else strength and power, but not both.")
    matrix = square_matrix(f"{name}, as a matrix,", given["pairs"], sites)
    upper, lower = np.triu(matrix, 1), np.tril(matrix, -1).T
    gaps = min((np.abs(lower - each) for each in (0, upper, upper.conj(), -upper)), key=np.max)
    if gaps.max() > _ROUNDING * np.abs(matrix).max():
        m, n = np.unravel_index(np.abs(lower - upper).argmax(), gaps.shape)
        remedy = (
            "Give the couplings of m < n at [m, n] alone" if upper.any() else "Give its transpose"
        )
        raise InputError(
            f"{name} is neither symmetric, antisymmetric nor upper triangular: it has "
            f"{matrix[m, n]:g} at [{m}, {n}] and {matrix[n, m]:g} at [{n}, {m}]. {remedy}."
        )
    if matrix.diagonal().any():
        warnings.warn(
            f"{name} leaves out the diagonal of its matrix. Give a term on one site by itself.",
            stacklevel=1,
        )
    return upper


def _pair_term(word: str, given: _Given, site: Site, sites: int) -> PairTerm:
    _require_few(f"The coupling of {shown(word)}", sites)
    first, second = factors_of(word, site, 2)
    distances = np.arange(sites) - np.arange(sites)[:, None]
    couplings, law = (
        (_by_law(given, distances), given) if isinstance(given, dict) else (given, None)
    )
    if is_odd(first, site) != (odd := is_odd(second, site)):
        raise InputError(f"The term {shown(word)} has an odd number of fermion operators.")
    between = np.diag(site.parity(1) ** odd).astype(float)
    couplings.flags.writeable = False
    return PairTerm(word, first @ between, between, second, couplings, law)


def spreads_of(matrices: Sequence[Array], amounts: Sequence[Array]) -> Array:
    """The spread of Σ amounts[k][m, n] matrices[k] at infinite temperature, over (m, n)."""
    columns = np.transpose([traceless(each).ravel() / len(each) ** 0.5 for each in matrices])
    squares = np.zeros(np.shape(amounts[0]))
    for row in np.linalg.qr(columns, mode="r"):
        squares += np.abs(sum(r * each for r, each in zip(row, amounts, strict=True))) ** 2
    return np.sqrt(squares)


def on_pair(terms: Sequence[PairTerm], m: int, n: int, has_string: bool) -> Array:
    """The matrix on these two sites, of the terms that have a string or of those that have none."""
    own = (t.couplings[m, n] * t.matrix for t in terms if t.has_string == has_string)
    return sum(own, np.zeros_like(terms[0].matrix))
