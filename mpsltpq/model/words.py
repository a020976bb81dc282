"""A local operator written out as words of a site's named operators."""

from collections.abc import Iterable, Iterator

import numpy as np

from ..arrays import Array
from .local import LocalOperator
from .sites import Site


def as_words(
    operator: LocalOperator, site: Site, preferred: Iterable[str]
) -> list[tuple[tuple[str, ...], complex]]:
    """Each word, with one name for each site, and its coupling. The largest come first."""
    names, matrices = zip(*_basis(site, list(preferred)), strict=True)
    dimension, span, signs = site.dimension, operator.span, site.parity(1)
    basis, flips = np.array(matrices), signs != signs[:, None]
    plain, with_string = (np.linalg.pinv(b.reshape(len(b), -1).T) for b in (basis, basis * signs))
    legs = operator.matrix.reshape([dimension] * (2 * span))
    rest = legs.transpose(np.arange(2 * span).reshape(2, -1).T.ravel()).reshape(-1, 1)
    # From the last site back: a site carries a string if the operators after it are odd.
    odd = np.zeros(1, bool)
    for _ in range(span):
        legs = rest.reshape(-1, dimension**2, len(odd))
        rest = np.where(odd, with_string @ legs, plain @ legs)
        odd = (np.any(basis * flips, axis=(1, 2))[:, None] ^ odd).ravel()
    couplings = rest.reshape([len(names)] * span)
    places = np.argwhere(np.abs(couplings) > 1e-10 * np.abs(couplings).max())
    words = [(tuple(names[i] for i in place), complex(couplings[*place])) for place in places]
    return sorted(words, key=lambda word: -float(f"{abs(word[1]):.9g}"))


def _basis(site: Site, preferred: list[str]) -> Iterator[tuple[str, Array]]:
    """Independent operators that span all products of the named ones, the shortest first."""
    # Names as long as the preferred ones are of their family: Y beside X, and Sy beside Sx.
    others = sorted(site.operators, key=lambda name: abs(len(name) - len(preferred[0])))
    if site.is_fermionic:  # products of c and n read better than those with a spin
        others = [name for name in others if not name.startswith("S")]
    waiting = [(name, site.operators[name]) for name in dict.fromkeys(["I", *preferred, *others])]
    single: list[tuple[str, Array]] = []
    spanned, named = np.zeros((0, site.dimension**2)), len(waiting)
    for place, (name, matrix) in enumerate(waiting):
        rest = matrix.ravel() - (spanned.conj() @ matrix.ravel()) @ spanned
        if np.linalg.norm(rest) > 1e-6 * np.linalg.norm(matrix):
            spanned = np.vstack([spanned, rest / np.linalg.norm(rest)])
            yield name, matrix
            if place >= named:
                waiting += [(f"{name}*{other}", matrix @ factor) for other, factor in single]
            elif place:
                single.append((name, matrix))
        if place == named - 1:
            waiting += [(f"{a}*{b}", left @ right) for a, left in single for b, right in single]
