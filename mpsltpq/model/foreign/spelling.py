"""Products of one-site matrices, spelt as the words and couplings of a `Chain`."""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from itertools import combinations, product
from math import prod
from typing import NamedTuple

import numpy as np

from ...arrays import Array
from ...errors import InputError
from ..local import LocalOperator, is_odd
from ..sites import Site
from ..terms import LONGEST_TERM

# Beside the largest coupling, a smaller one or a smaller variation is rounding.
_ROUNDING = 1e-14
_PREFERRED = ("I", "Sx", "Sy", "Sz", "n_up", "n_down")


class Factor(NamedTuple):
    """An operator on one site, without any Jordan–Wigner string."""

    site: int
    matrix: Array


class Speller:
    def __init__(self, site: Site, sites: int, cyclic: bool) -> None:
        self._site, self._sites, self._cyclic = site, sites, cyclic
        self._names, self._matrices = _alphabet(site)
        self._inverse = np.linalg.pinv(self._matrices.reshape(len(self._names), -1))
        self._known: dict[bytes, list[tuple[int, complex]]] = {}

    def terms(self, products: Iterable[Sequence[Factor]]) -> dict[str, complex | Array]:
        """Each product is multiplied in the order given."""
        sums: dict[str, Array] = defaultdict(lambda: np.zeros(self._sites, complex))
        for factors in products:
            for choice in product(*(self._letters(factor.matrix) for factor in factors)):
                letters = [(f.site, i) for f, (i, _) in zip(factors, choice, strict=True) if i]
                start, word, sign = self._word(letters or [(factors[0].site, 0)])
                sums[word][start] += sign * prod(weight for _, weight in choice)
        return self._tidied(sums)

    def _letters(self, matrix: Array) -> list[tuple[int, complex]]:
        key = np.asarray(matrix, complex).tobytes()
        if key not in self._known:
            weights = matrix.ravel() @ self._inverse
            spelt = np.tensordot(weights, self._matrices, 1)
            if np.abs(spelt - matrix).max() > 1e-10 * np.abs(matrix).max():
                raise InputError("A one-site operator is no sum of products of the site's own.")
            sizes = np.abs(weights) * np.abs(self._matrices).max(axis=(1, 2))
            kept = np.flatnonzero(sizes > _ROUNDING * np.abs(matrix).max())
            self._known[key] = [(i, weights[i]) for i in kept.tolist()]
        return self._known[key]

    def _word(self, letters: list[tuple[int, int]]) -> tuple[int, str, int]:
        """Its first site, the word, and the sign from putting its fermions in that order."""
        held = [site for site, _ in letters]
        starts = held if self._cyclic else [min(held)]
        start = min(sorted(starts), key=lambda first: max((n - first) % self._sites for n in held))
        placed = [((site - start) % self._sites, letter) for site, letter in letters]
        if (span := 1 + max(place for place, _ in placed)) > LONGEST_TERM:
            named = " ".join(f"{self._names[letter]}({site})" for site, letter in letters)
            raise InputError(
                f"The term {named} spans {span} sites, but the limit is {LONGEST_TERM}. "
                "Shorten the model's range."
            )
        odd = [
            place
            for place, letter in placed
            if is_odd(LocalOperator(0, 1, self._matrices[letter]), self._site)
        ]
        word = " ".join(self._names[dict(placed).get(place, 0)] for place in range(span))
        return start, word, (-1) ** sum(a > b for a, b in combinations(odd, 2))

    def _tidied(self, sums: dict[str, Array]) -> dict[str, complex | Array]:
        floor = _ROUNDING * max((np.abs(each).max() for each in sums.values()), default=0)
        terms: dict[str, complex | Array] = {}
        for word, values in sums.items():
            values = values[: self._sites - (not self._cyclic) * (len(word.split()) - 1)]
            real, imaginary = (
                np.where(np.abs(v) > floor, v, 0) for v in (values.real, values.imag)
            )
            values = real + 1j * imaginary if imaginary.any() else real
            if values.any():
                terms[word] = (
                    values if np.abs(values - values[0]).max() > floor else values[0].item()
                )
        return terms


def _alphabet(site: Site) -> tuple[list[str], Array]:
    """The shortest products of the site's operators that span all that they can, identity first."""
    names, matrices = ["I"], [site.operators["I"]]
    directions = [matrices[0].ravel() / site.dimension**0.5]
    for name, matrix in _candidates(site, names, matrices):
        rest = matrix.ravel() - (np.conj(directions) @ matrix.ravel()) @ directions
        if np.linalg.norm(rest) > 1e-6 * np.linalg.norm(matrix):
            names.append(name)
            matrices.append(matrix)
            directions.append(rest / np.linalg.norm(rest))
    return names, np.array(matrices, complex)


def _candidates(site: Site, names: list[str], matrices: list[Array]) -> Iterator[tuple[str, Array]]:
    """It runs on through what is added to the two lists meanwhile."""
    own = [name for name in _PREFERRED if name in site.operators]
    own += [name for name in site.operators if name not in own]
    if "n_up" in own:  # with spin and charge apart, each hop keeps one short word
        own = [name for name in own if not name.startswith("S")]
    for name, matrix in zip(names, matrices, strict=True):
        for other in own:
            yield f"{name}*{other}".removeprefix("I*"), matrix @ site.operators[other]
