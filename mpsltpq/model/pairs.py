"""Words of two letters that act on every pair of sites, by a power law or by a matrix."""

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..arrays import Array
from ..checks import numbers, real_number, shown, square_matrix, suggestion, whole_number
from ..errors import InputError
from .local import is_odd, traceless
from .sites import Site
from .terms import LONGEST_TERM, PAIR_KEYS, Term, factors_of, letters_of, parse_terms

# The couplings are held as a full matrix, and stand in every result.
MOST_PAIRED_SITES = 1000
_ROUNDING = 1e-10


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
    closest, pairs = LONGEST_TERM - 1 if cyclic else 1 + (site.dimension == 2), []
    for word, given in ((word, each) for word, each in terms.items() if word not in plain):
        name, letters = f"The coupling of {shown(word)}", letters_of(str(word))
        if len(factors := factors_of(word, site, LONGEST_TERM)) != 2:
            raise InputError(f'{name} is between pairs, so it needs a word of two letters: "Z Z".')
        law = None if "pairs" in given else _checked_law(name, given)
        longest = min(law.get("range", sites), sites - 1) if law else sites - 1
        if cyclic and (not law or longest > closest):
            raise InputError(
                f"{name} reaches past {closest} sites, which a ring does not take. Give a range, "
                "or leave the chain open: a matrix of pairs can still join its ends."
            )
        couplings = None if law and longest <= closest else _matrix(name, given, law, sites)
        if couplings is not None and np.triu(couplings, closest + 1).any():
            pairs.append(_pair_term(word, factors, couplings, law, site))
            continue
        for r in range(1, min(longest, closest) + 1):
            own = _by_law(law, r) if law else np.diagonal(np.asarray(couplings), r)
            if r == 1 or np.any(own):
                spelt = " ".join([letters[0], *"I" * (r - 1), letters[1]])
                near[spelt] = near.get(spelt, 0) + own
    return parse_terms(near, site, sites, cyclic) if near else (), tuple(pairs)


def _is_paired(coupling: object) -> bool:
    return isinstance(coupling, Mapping) and bool(set(coupling) & set(PAIR_KEYS))


def _checked_law(name: str, given: Mapping[str, Any]) -> dict[str, Any]:
    for key in set(given) - set(PAIR_KEYS):
        raise InputError(f"{name} has no key {shown(key)}. {suggestion(key, PAIR_KEYS)}")
    if "power" not in given:
        raise InputError(f'{name} needs a power, as in {{"strength": 1, "power": 3}}.')
    strength = numbers(f"{name}'s strength", given.get("strength", 1), allow_complex=True)
    if strength.ndim or (power := real_number(f"{name}'s power", given["power"])) < 0:
        raise InputError(
            f"{name} is strength / distance^power, so it needs one strength, and a power of at "
            "least 0. For anything else, give a matrix of pairs."
        )
    law = {"strength": strength.item(), "power": power}
    if given.get("range") is not None:
        law["range"] = whole_number(f"{name}'s range", given["range"], 1)
    return law


def _by_law(law: Mapping[str, Any], distances: Any) -> Array:
    reaches = (distances > 0) & (distances <= min(law.get("range", np.inf), 2**31))
    return law["strength"] * reaches * np.maximum(distances, 1.0) ** -law["power"]


def _matrix(name: str, given: Mapping[str, Any], law: dict[str, Any] | None, sites: int) -> Array:
    """With nothing on the diagonal or below it."""
    if sites > MOST_PAIRED_SITES:
        raise InputError(
            f"{name} is long-range, for which the limit is {MOST_PAIRED_SITES:,} sites, not "
            f"{sites:,}."
        )
    if law:
        return _by_law(law, np.arange(sites) - np.arange(sites)[:, None])
    if len(given) > 1:
        raise InputError(f"{name} takes pairs, or else strength and power, but not both.")
    matrix = square_matrix(f"{name}'s matrix", given["pairs"], sites)
    upper, lower = np.triu(matrix, 1), np.tril(matrix, -1).T
    gaps = min((np.abs(lower - each) for each in (0, upper, upper.conj())), key=np.max)
    if gaps.max() > _ROUNDING * np.abs(matrix).max():
        m, n = np.unravel_index(np.abs(lower - upper).argmax(), gaps.shape)
        remedy = "Average it with its transpose" if upper.any() else "Give its transpose"
        raise InputError(
            f"{name}'s matrix is neither symmetric nor upper triangular: it has {matrix[m, n]:g} "
            f"at [{m}, {n}] and {matrix[n, m]:g} at [{n}, {m}]. {remedy}."
        )
    if matrix.diagonal().any():
        warnings.warn(
            f"{name} leaves out the diagonal of its matrix. Give a term on one site by itself.",
            stacklevel=1,
        )
    return upper


def _pair_term(
    word: str, factors: Sequence[Array], couplings: Array, law: dict[str, Any] | None, site: Site
) -> PairTerm:
    first, second = factors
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
