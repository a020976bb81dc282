"""Chains from the models of TeNPy and quimb, spelt as the words and couplings of a `Chain`.

The terms of a TeNPy model are read from its MPO, which holds all of them, whatever built it.
"""

import re
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from fractions import Fraction
from itertools import combinations, product
from math import prod
from typing import Any, NamedTuple

import numpy as np

from ..arrays import Array
from ..checks import MOST_SITES, shown, whole_number
from ..errors import InputError
from .local import is_odd
from .sites import Site, site_from
from .terms import LONGEST_TERM

# Beside the largest coupling, a smaller one or a smaller variation is rounding.
_ROUNDING = 1e-14
_PREFERRED = ("I", "Sx", "Sy", "Sz", "n_up", "n_down")
# TeNPy's name of a charge, with ours and the factor between them.
_CHARGES = {"2*Sz": ("spin", 0.5), "Sz": ("spin", 0.5), "N": ("particles", 1.0)}


class Factor(NamedTuple):
    """An operator on one site, without any Jordan–Wigner string."""

    site: int
    matrix: Array


class Speller:
    def __init__(self, site: Site, sites: int, cyclic: bool) -> None:
        self._site, self._sites, self.cyclic = site, sites, cyclic
        self._names, self._matrices = _alphabet(site)
        self._inverse = np.linalg.pinv(self._matrices.reshape(len(self._names), -1))
        self._known: dict[bytes, list[tuple[int, complex]]] = {}

    def terms(self, products: Iterable[Sequence[Factor]]) -> dict[str, Any]:
        """Each product is multiplied in the order given. A ring with distant pairs is opened."""
        weights = defaultdict[tuple[tuple[int, int], ...], complex](complex)
        for factors in products:
            for choice in product(*(self._letters(factor.matrix) for factor in factors)):
                letters = tuple((f.site, i) for f, (i, _) in zip(factors, choice, strict=True) if i)
                weights[letters or ((factors[0].site, 0),)] += prod(each for _, each in choice)
        floor = _ROUNDING * max(map(abs, weights.values()), default=0)
        found = {letters: each for letters, each in weights.items() if abs(each) > floor}
        is_long = any(len(own) == 2 and self._placed(own)[2] > LONGEST_TERM for own in found)
        self.cyclic &= not is_long
        sums: dict[str, Array] = defaultdict(lambda: np.zeros(self._sites, complex))
        pairs: dict[str, Array] = defaultdict(lambda: np.zeros((self._sites,) * 2, complex))
        for letters, weight in found.items():
            start, placed, span = self._placed(letters)
            odd = [place for place, i in placed if is_odd(self._matrices[i], self._site)]
            weight *= (-1) ** sum(a > b for a, b in combinations(odd, 2))
            if is_long and len(letters) == 2:
                word = " ".join(self._names[letter] for _, letter in sorted(placed))
                pairs[word][start, start + span - 1] += weight
            else:
                sums[self._word(letters)][start] += weight
        matrices = {word: {"pairs": _without(floor, each)} for word, each in pairs.items()}
        return matrices | self._tidied(sums, floor)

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

    def _placed(self, letters: Sequence[tuple[int, int]]) -> tuple[int, list[tuple[int, int]], int]:
        """Its first site, each letter with its distance from there, and its span."""
        held = [site for site, _ in letters]
        starts = held if self.cyclic else [min(held)]
        start = min(sorted(starts), key=lambda first: max((n - first) % self._sites for n in held))
        placed = [((site - start) % self._sites, letter) for site, letter in letters]
        return start, placed, 1 + max(place for place, _ in placed)

    def _word(self, letters: Sequence[tuple[int, int]]) -> str:
        _, placed, span = self._placed(letters)
        if span > LONGEST_TERM:
            named = " ".join(f"{self._names[letter]}({site})" for site, letter in letters)
            raise InputError(
                f"The term {named} spans {span} sites, but the limit is {LONGEST_TERM} for one "
                "that acts on more than two. Shorten the model's range."
            )
        return " ".join(self._names[dict(placed).get(place, 0)] for place in range(span))

    def _tidied(self, sums: dict[str, Array], floor: float) -> dict[str, complex | Array]:
        terms: dict[str, complex | Array] = {}
        for word, values in sums.items():
            values = _without(
                floor, values[: self._sites - (not self.cyclic) * (len(word.split()) - 1)]
            )
            if values.any():
                terms[word] = (
                    values if np.abs(values - values[0]).max() > floor else values[0].item()
                )
        return terms


def _without(floor: float, values: Array) -> Array:
    """With the real and imaginary parts below this taken as 0."""
    real, imaginary = (np.where(np.abs(v) > floor, v, 0) for v in (values.real, values.imag))
    return real + 1j * imaginary if imaginary.any() else real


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


def tenpy_keywords(model: Any) -> tuple[dict[str, Any], bool]:
    """With whether its sites have changed their order."""
    if not hasattr(model, "lat") or not (hasattr(model, "H_MPO") or hasattr(model, "H_bond")):
        raise InputError(f"model must be a model of TeNPy, not {shown(model)}.")
    lattice, theirs = model.lat, model.lat.mps_sites()
    if lattice.bc_MPS != "finite":
        raise InputError('The model is infinite. Give it a length, and bc_MPS="finite".')
    if len({repr(each) for each in theirs}) > 1:
        raise InputError("The model's sites are of several kinds, but a Chain has one.")
    written, basis = _site_of(theirs[0])
    site, cyclic, mpo = site_from(written), not lattice.bc[0], getattr(model, "H_MPO", None)
    products = list(_products(model.calc_H_MPO_from_bond() if mpo is None else mpo, basis))
    if type(lattice).__name__ == "TrivialLattice":  # what grouping leaves, which knows no boundary
        held = (
            {f.site for f in _without_strings(each, range(len(theirs)), site)} for each in products
        )
        cyclic = len(theirs) > 2 and {0, len(theirs) - 1} in held
    # A folded ring is unfolded.
    places = np.argsort(np.lexsort(lattice.order.T[::-1])) if cyclic else np.arange(len(theirs))
    speller = Speller(site, len(theirs), cyclic)
    terms = speller.terms(_without_strings(each, places.tolist(), site) for each in products)
    charges = {}
    for index, (name, modulus) in enumerate(
        zip(theirs[0].leg.chinfo.names, theirs[0].leg.chinfo.mod, strict=True)
    ):
        if modulus == 1:  # a parity has no density
            name, factor = _CHARGES.get(
                name, ("charge_" + re.sub(r"\W", "_", name or str(index)), 1)
            )
            values = (factor * np.diag(each.leg.to_qflat()[:, index]) for each in theirs)
            pairs = zip(places.tolist(), values, strict=True)
            charges[name] = speller.terms([Factor(n, basis.conj().T @ q @ basis)] for n, q in pairs)
    own = {"sites": len(theirs), "terms": terms, "cyclic": speller.cyclic, "site": written}
    return own | {"charges": charges or None}, bool(np.any(np.diff(places) < 0))


def tenpy_tensors(psi: Any) -> list[Array]:
    """Those of a finite MPS, over (left, site, right) and in our basis of each site."""
    if psi.bc != "finite" or len({repr(each) for each in psi.sites}) > 1:
        raise InputError("A state from TeNPy must be a finite MPS on sites of one kind.")
    basis, legs = _site_of(psi.sites[0])[1], ["vL", "p", "vR"]
    tensors = (psi.get_B(n, "B").transpose(legs).to_ndarray() for n in range(psi.L))
    return [(basis.conj().T @ tensor).astype(complex) for tensor in tensors]


def _site_of(theirs: Any) -> tuple[Any, Array]:
    """Our site, and its states as columns in their basis."""

    def matrix(name: str) -> Array:
        return theirs.get_op(name).to_ndarray()

    kind, unit = type(theirs).__name__, np.eye(theirs.dim)
    # Some models build a site of their own for a spin.
    levels = np.sort(matrix("Sz").diagonal()) if "Sz" in theirs.opnames else np.zeros(theirs.dim)
    if np.allclose(np.diff(levels), 1) and np.array_equal(matrix("JW"), unit):
        return f"spin-{Fraction(theirs.dim - 1, 2)}", unit[:, np.argsort(-matrix("Sz").diagonal())]
    if kind in ("FermionSite", "BosonSite"):
        name = "fermion" if kind == "FermionSite" else f"boson-{theirs.dim - 1}"
        return name, unit[:, np.argsort(matrix("N").diagonal())]
    if kind == "SpinHalfFermionSite":
        empty, up, down = unit[theirs.state_index("empty")], matrix("Cdu"), matrix("Cdd")
        return "spinful-fermion", np.array([empty, down @ empty, up @ empty, up @ down @ empty]).T
    if not np.array_equal(matrix("JW"), unit):
        raise InputError(f"The model's {kind} holds fermions of a kind that a Chain does not have.")
    names = sorted(theirs.opnames - {"Id", "JW"})
    return {re.sub(r"[\s*]", "_", name): matrix(name) for name in names}, unit


def _products(mpo: Any, basis: Array) -> Iterator[list[Factor]]:
    """Each path through the MPO, from where it leaves the identity to where it ends.

    The identities before and after a path may have factors, as `plus_identity` gives them.
    """
    legs = ["wL", "wR", "p", "p*"]
    tensors = [
        basis.conj().T @ mpo.get_W(n).transpose(legs).to_ndarray() @ basis for n in range(mpo.L)
    ]
    ends = ((n, mpo.get_IdR(n - 1), mpo.get_IdR(n)) for n in range(mpo.L - 1, 0, -1))
    after = [1.0, *(1.0 if None in (a, b) else tensors[n][a, b, 0, 0] for n, a, b in ends)]
    under_way, before = list[tuple[int, list[Factor]]](), 1.0
    for n, (tensor, later) in enumerate(zip(tensors, np.cumprod(after)[::-1], strict=True)):
        waiting, done = mpo.get_IdL(n + 1) if n + 1 < mpo.L else None, mpo.get_IdR(n)
        waiting, done = (None if i is None else i % tensor.shape[1] for i in (waiting, done))
        paths, under_way, first = under_way, [], mpo.get_IdL(n)
        for row, factors in paths + [(first, [])] * (first is not None):
            for column in np.flatnonzero(tensor[row].any(axis=(1, 2))).tolist():
                scale = (1 if factors else before) * (later if column == done else 1)
                longer = [*factors, Factor(n, scale * tensor[row, column])]
                if column == done:
                    yield longer
                    if mpo.explicit_plus_hc:
                        yield [Factor(m, matrix.conj().T) for m, matrix in longer]
                elif column != waiting and factors and _is_constant(longer[-1].matrix):
                    own = Factor(factors[0].site, longer[-1].matrix[0, 0] * factors[0].matrix)
                    under_way.append((column, [own, *factors[1:]]))  # a long path stays short
                elif column != waiting:
                    under_way.append((column, longer))
        before *= 1 if first is None or waiting is None else tensor[first, waiting, 0, 0]


def _is_constant(matrix: Array) -> bool:
    return np.array_equal(matrix, matrix[0, 0] * np.eye(len(matrix)))


def _without_strings(factors: Sequence[Factor], places: Sequence[int], site: Site) -> list[Factor]:
    """Identities that are left over are dropped, so a term round a ring stays short."""
    found, odd, scale = list[Factor](), False, 1.0
    for n, matrix in reversed(factors):
        matrix = matrix * site.parity(1) if odd else matrix
        odd ^= is_odd(matrix, site)
        if (found or n != factors[0].site) and _is_constant(matrix):
            scale *= matrix[0, 0]
        else:
            found.append(Factor(places[n], matrix))
    return [Factor(found[-1].site, scale * found[-1].matrix), *found[-2::-1]]


def quimb_keywords(ham: Any, sites: object) -> dict[str, Any]:
    if hasattr(ham, "build_local_ham") and not hasattr(ham, "two_site_terms"):
        ham = ham.build_local_ham()  # a SparseOperatorBuilder
    if hasattr(ham, "two_site_terms"):
        if sites is None:
            raise InputError("A SpinHam1D has no length of its own. Give sites.")
        count = whole_number("sites", sites, 2, MOST_SITES)
        products, dimension = _of_spin_ham(ham, count), round(2 * ham.S + 1)
    elif isinstance(getattr(ham, "terms", None), Mapping) and hasattr(ham, "nsites"):
        held = [site for pair in ham.terms for site in pair]
        count = getattr(
            ham, "L", 1 + max(whole_number("A site of ham", n, 0, MOST_SITES) for n in held)
        )
        if sites is not None and sites != count:
            raise InputError(f"sites is {shown(sites)}, but this Hamiltonian has {count}.")
        dimension = round(np.size(_as_matrix(next(iter(ham.terms.values())))) ** 0.25)
        products = _of_pairs(ham.terms, dimension)
    else:
        raise InputError(
            f"ham must be a SpinHam1D, LocalHam1D or LocalHamGen of quimb, not {shown(ham)}."
        )
    name = f"spin-{Fraction(dimension - 1, 2)}"
    speller = Speller(site_from(name), count, bool(getattr(ham, "cyclic", False)))
    terms = speller.terms(products)
    return {"sites": count, "terms": terms, "cyclic": speller.cyclic, "site": name}


def _of_spin_ham(ham: Any, sites: int) -> Iterator[list[Factor]]:
    """The terms of a site or a bond take the place of the general ones there, as in quimb."""
    from quimb import spin_operator  # slow to import, and most runs never need it

    places: dict[tuple[int, ...], Any] = {(n,): ham.one_site_terms for n in range(sites)}
    places |= {(n, (n + 1) % sites): ham.two_site_terms for n in range(sites - (not ham.cyclic))}
    places |= {(n,): terms for n, terms in ham.var_one_site_terms.items()}
    for held, terms in (places | dict(ham.var_two_site_terms)).items():
        if not all(0 <= n < sites for n in held):
            raise InputError(f"The Hamiltonian has a term on {held}, outside of {sites} sites.")
        if terms and held[::-1] in places and len(held) == 2 < sites:
            raise InputError(
                f"The Hamiltonian has terms on {held}, which quimb's own builders read in "
                f"different ways. Give them on {held[::-1]}."
            )
        for strength, *names in terms:
            given = (spin_operator(n, S=ham.S) if isinstance(n, str) else n for n in names)
            first, *others = map(_as_matrix, given)
            yield list(map(Factor, held, [strength * first, *others]))


def _as_matrix(operator: Any) -> Array:
    return np.asarray(operator.toarray() if hasattr(operator, "tocsr") else operator)


def _of_pairs(terms: Mapping[tuple[int, int], Any], dimension: int) -> Iterator[list[Factor]]:
    units = np.eye(dimension**2).reshape(-1, dimension, dimension)
    for (first, second), matrix in terms.items():
        if np.size(matrix := _as_matrix(matrix)) != dimension**4:
            raise InputError(f"The sites {first} and {second} differ in size from the others.")
        blocks = np.reshape(np.asarray(matrix), [dimension] * 4).swapaxes(1, 2).reshape(units.shape)
        for unit, block in zip(units, blocks, strict=True):
            if block.any():
                yield [Factor(first, unit), Factor(second, block)]
