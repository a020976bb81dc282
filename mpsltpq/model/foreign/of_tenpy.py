"""The keywords of a `Chain`, from a model of TeNPy.

Its terms are read from its MPO, which holds all of them, whatever kind of model built it.
"""

import re
from collections.abc import Iterator, Sequence
from fractions import Fraction
from typing import Any

import numpy as np

from ...arrays import Array
from ...checks import shown
from ...errors import InputError
from ..local import LocalOperator, is_odd
from ..sites import Site, site_from
from .spelling import Factor, Speller

# TeNPy's name of a charge, with ours and the factor between them.
_CHARGES = {"2*Sz": ("spin", 0.5), "Sz": ("spin", 0.5), "N": ("particles", 1.0)}


def tenpy_keywords(model: Any) -> dict[str, Any]:
    if not hasattr(model, "lat") or not (hasattr(model, "H_MPO") or hasattr(model, "H_bond")):
        raise InputError(f"model must be a model of TeNPy, not {shown(model)}.")
    lattice, theirs = model.lat, model.lat.mps_sites()
    if lattice.bc_MPS != "finite":
        raise InputError('The model is infinite. Give it a length, and bc_MPS="finite".')
    if len({repr(each) for each in theirs}) > 1:
        raise InputError("The model's sites are of several kinds, but a Chain has one.")
    written, basis = _site_of(theirs[0])
    site, cyclic = site_from(written), not lattice.bc[0]
    # A folded ring is unfolded.
    places = np.argsort(np.lexsort(lattice.order.T[::-1])) if cyclic else np.arange(len(theirs))
    speller, mpo = Speller(site, len(theirs), cyclic), getattr(model, "H_MPO", None)
    mpo = model.calc_H_MPO_from_bond() if mpo is None else mpo
    terms = speller.terms(
        _without_strings(each, places.tolist(), site) for each in _products(mpo, basis)
    )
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
    own = {"sites": len(theirs), "terms": terms, "cyclic": cyclic, "site": written}
    return own | {"charges": charges or None}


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
    """Each path through the MPO, from where it leaves the identity to where it ends."""
    under_way: list[tuple[int, list[Factor]]] = []
    for n in range(mpo.L):
        tensor = (
            basis.conj().T @ mpo.get_W(n).transpose(["wL", "wR", "p", "p*"]).to_ndarray() @ basis
        )
        waiting, done = mpo.get_IdL(n + 1) if n + 1 < mpo.L else None, mpo.get_IdR(n)
        waiting, done = (None if i is None else i % tensor.shape[1] for i in (waiting, done))
        paths, under_way = under_way, []
        paths += [] if mpo.get_IdL(n) is None else [(mpo.get_IdL(n), [])]
        for row, factors in paths:
            for column in np.flatnonzero(tensor[row].any(axis=(1, 2))).tolist():
                longer = [*factors, Factor(n, tensor[row, column])]
                if column == done:
                    yield longer
                    if mpo.explicit_plus_hc:
                        yield [Factor(m, matrix.conj().T) for m, matrix in longer]
                elif column != waiting:
                    under_way.append((column, longer))


def _without_strings(factors: Sequence[Factor], places: Sequence[int], site: Site) -> list[Factor]:
    """Identities that are left over are dropped, so a term round a ring stays short."""
    found, odd, scale = list[Factor](), False, 1.0
    for n, matrix in reversed(factors):
        matrix = matrix * site.parity(1) if odd else matrix
        odd ^= is_odd(LocalOperator(0, 1, matrix), site)
        if (found or n != factors[0].site) and np.array_equal(
            matrix, matrix[0, 0] * np.eye(len(matrix))
        ):
            scale *= matrix[0, 0]
        else:
            found.append(Factor(places[n], matrix))
    return [Factor(found[-1].site, scale * found[-1].matrix), *found[-2::-1]]
