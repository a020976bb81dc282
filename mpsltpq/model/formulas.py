"""Local operators written out as words, and a chain's densities and currents as formulas."""

import re
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from ..arrays import Array
from .conserved import Conserved
from .local import LocalOperator, local_sum
from .sites import Site
from .terms import Term, letters_of

_MOST_TERMS, _TERMS_ON_A_LINE = 24, 4
_SYMBOLS = {"Sx": "S^x", "Sy": "S^y", "Sz": "S^z", "S+": "S^+", "S-": "S^-"}
_SPECIAL = {"\\": r"\backslash ", "^": r"\wedge ", "~": r"\sim ", "<": r"\lt ", ">": r"\gt "}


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


class Formula(NamedTuple):
    """Each term is a coupling, and operators with their sites, counted from the formula's own."""

    charge: str
    is_current: bool
    terms: list[tuple[complex, list[tuple[str, int]]]]


def formulas(terms: Sequence[Term], conserved: Conserved, n: int) -> Iterator[Formula]:
    """The density and the current of each conserved quantity, at site n."""
    site = conserved.energy.site
    used = [
        name for term in terms for letter in letters_of(term.word) for name in letter.split("*")
    ]
    densities = densities_alone(terms, conserved, n)
    for density, currents in zip(densities, conserved.currents, strict=True):
        current = local_sum(currents[n], site.dimension)
        derived = as_words(current, site, [each for each in used if each != "I"] or used)
        parts = [(c, _placed(word, current.start - n)) for word, c in derived if c]
        yield from (density, Formula(density.charge, True, parts))


def densities_alone(terms: Sequence[Term], conserved: Conserved, n: int) -> Iterator[Formula]:
    everything = [terms, *(charge.terms for charge in conserved.charges.values())]
    for name, own in zip(conserved.names, everything, strict=True):
        written = [(letters_of(t.word), t.couplings[n]) for t in own if n < len(t.couplings)]
        yield Formula(name, False, [(complex(c), _placed(word, 0)) for word, c in written if c])


def _placed(word: Sequence[str], start: int) -> list[tuple[str, int]]:
    factors = [(name, i) for i, letter in enumerate(word, start) for name in letter.split("*")]
    return [(name, place) for name, place in factors if name != "I"]


def as_text(formula: Formula, n: int | None) -> str:
    """With n = None the formula holds for any site."""
    own = "h" if formula.charge == "energy" else formula.charge
    current = "J" if formula.charge == "energy" else f"J_{formula.charge}"
    head = f"{current if formula.is_current else own}({_site(n, 0)}) = "
    words = [" ".join(f"{name}({_site(n, i)})" for name, i in word) for _, word in formula.terms]
    return head + f"\n{' ' * len(head)}".join(_lines(formula, words, " ", "..."))


def as_latex(formula: Formula, n: int | None) -> str:
    """Rows of an `aligned` environment."""
    label = "" if formula.charge == "energy" else f"^{{{_upright(formula.charge)}}}"
    symbol = "J" if formula.is_current else "q" if label else "h"
    words = ["".join(f"{_symbol(x)}_{{{_site(n, i)}}}" for x, i in w) for _, w in formula.terms]
    rows = r" \\ &\quad {} ".join(_lines(formula, words, r"\,", r"\dots"))
    return f"{symbol}{label}_{{{_site(n, 0)}}} &= {rows}"


def _lines(formula: Formula, words: list[str], space: str, dots: str) -> Iterator[str]:
    parts = [
        _term(coupling, word, space)
        for (coupling, _), word in zip(formula.terms[:_MOST_TERMS], words, strict=False)
    ] or ["0"]
    parts += [f"+ {dots}"] * (len(words) > _MOST_TERMS)
    parts[0] = parts[0].removeprefix("+ ").replace("- ", "-", parts[0].startswith("-"))
    for first in range(0, len(parts), _TERMS_ON_A_LINE):
        yield " ".join(parts[first : first + _TERMS_ON_A_LINE])


def _term(coupling: complex, word: str, space: str) -> str:
    real, imag = (
        x if abs(x) > 1e-10 * abs(coupling) else 0 for x in (coupling.real, coupling.imag)
    )
    if real and imag:
        return f"+ ({real:.4g}{imag:+.4g}i){space}{word}"
    size = f"{abs(real or imag):.4g}"
    factor = ("" if size == "1" and (word or imag) else size) + ("i" if imag else "")
    return f"{'-' if (real or imag) < 0 else '+'} {space.join(filter(None, [factor, word]))}"


def _site(n: int | None, offset: int) -> str:
    return str(n + offset) if n is not None else f"n{offset:+}" if offset else "n"


def _symbol(name: str) -> str:
    if match := re.fullmatch(r"([bcn])(dag)?(?:_(up|down))?", name):
        marks = (r"\dagger" if match[2] else "") + (rf"\{match[3]}arrow" if match[3] else "")
        return f"{match[1]}^{{{marks}}}" if marks else name
    return _SYMBOLS.get(name, name if name in ("X", "Y", "Z") else _upright(name))


def _upright(name: str) -> str:
    """The user's own name, with nothing in it that LaTeX or a web page would act on."""
    escaped = "".join(_SPECIAL.get(c, f"\\{c}" if c in "_$%&#{}" else c) for c in name)
    return rf"\mathrm{{{escaped}}}"
