"""The keywords of a `Chain`, from a Hamiltonian of quimb."""

from collections.abc import Iterator, Mapping
from fractions import Fraction
from typing import Any

import numpy as np

from ...checks import shown, whole_number
from ...errors import InputError
from ..sites import MOST_SITES, site_from
from .spelling import Factor, Speller


def quimb_keywords(ham: Any, sites: object) -> dict[str, Any]:
    if hasattr(ham, "build_local_ham"):
        if sites is None:
            raise InputError("A SpinHam1D has no length of its own. Give sites.")
        count = whole_number("sites", sites, 2, MOST_SITES)
        products, dimension = _of_spin_ham(ham, count), round(2 * ham.S + 1)
    elif hasattr(ham, "terms") and hasattr(ham, "L"):
        count = ham.L
        if sites is not None and sites != count:
            raise InputError(f"sites is {shown(sites)}, but this LocalHam1D has {count}.")
        dimension = round(np.size(next(iter(ham.terms.values()))) ** 0.25)
        products = _of_pairs(ham.terms, dimension)
    else:
        raise InputError(f"ham must be a SpinHam1D or LocalHam1D of quimb, not {shown(ham)}.")
    name, cyclic = f"spin-{Fraction(dimension - 1, 2)}", bool(ham.cyclic)
    terms = Speller(site_from(name), count, cyclic).terms(products)
    return {"sites": count, "terms": terms, "cyclic": cyclic, "site": name}


def _of_spin_ham(ham: Any, sites: int) -> Iterator[list[Factor]]:
    """The terms of a site or a bond take the place of the general ones there, as in quimb."""
    from quimb import spin_operator  # slow to import, and most runs never need it

    places: dict[tuple[int, ...], Any] = {(n,): ham.one_site_terms for n in range(sites)}
    places |= {(n, (n + 1) % sites): ham.two_site_terms for n in range(sites - (not ham.cyclic))}
    places |= {(n,): terms for n, terms in ham.var_one_site_terms.items()}
    for held, terms in (places | dict(ham.var_two_site_terms)).items():
        if not all(0 <= n < sites for n in held):
            raise InputError(f"The Hamiltonian has a term on {held}, outside of {sites} sites.")
        for strength, *names in terms:
            first, *others = (
                np.asarray(spin_operator(name, S=ham.S) if isinstance(name, str) else name)
                for name in names
            )
            yield list(map(Factor, held, [strength * first, *others]))


def _of_pairs(terms: Mapping[tuple[int, int], Any], dimension: int) -> Iterator[list[Factor]]:
    units = np.eye(dimension**2).reshape(-1, dimension, dimension)
    for (first, second), matrix in terms.items():
        if np.size(matrix) != dimension**4:
            raise InputError(f"The sites {first} and {second} differ in size from the others.")
        blocks = np.reshape(np.asarray(matrix), [dimension] * 4).swapaxes(1, 2).reshape(units.shape)
        for unit, block in zip(units, blocks, strict=True):
            if block.any():
                yield [Factor(first, unit), Factor(second, block)]
