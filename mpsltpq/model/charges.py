"""Conserved charges besides the energy, and their currents."""

import re
from collections.abc import Mapping
from functools import cached_property

import numpy as np

from ..checks import shown
from ..errors import InputError
from .energy import EnergyOperators, spread, unwrapped
from .local import LocalOperator, i_commutator, is_hermitian, local_sum
from .terms import parse_terms, starting_at

# These, with their endings, are the other variables and coordinates of results.
_TAKEN = re.compile(
    r"energy|current|log_z|trusted|truncation|time|site|sample|beta|run|gap|reference|parts_at"
    r"|temperature|conductivity|entropy_production|passed|max_bond|dt|fitted"
    r"|charge|force|entropy|heat_capacity|susceptibility"
    r"|(sample|twin|equilibrium|dense|state|matched|local|quantum|first|site)_.*"
    r"|.*_(error|current|gap|sigmas|replicas|passed|gradient|beta|mu)"
)


def require_free_name(kind: str, name: object) -> str:
    """A name that the user chose, which becomes that of a variable in results."""
    if not isinstance(name, str) or not name.isidentifier() or name.startswith("_"):
        raise InputError(
            f"The {kind} {shown(name)} needs a name of letters, digits and _, with a letter first."
        )
    if _TAKEN.fullmatch(name):
        raise InputError(f"Results use the name {shown(name)} already. Give the {kind} another.")
    return name


class Charge:
    """Q = Σ q(n), where q(n) acts on site n alone and Q commutes with every h(n)."""

    def __init__(self, name: str, terms: object, energy: EnergyOperators) -> None:
        self._energy = energy
        try:
            self.terms = parse_terms(terms, energy.site, energy.sites, energy.cyclic, longest=1)
        except InputError as error:
            raise InputError(f"In the charge {name!r}: {error}") from None
        self.densities = [starting_at(self.terms, n)[0] for n in range(energy.sites)]
        self.site_sizes = np.array([spread(q.matrix) for q in self.densities])
        self.size = float(np.sqrt(np.mean(self.site_sizes**2)))
        if not self.size or not all(is_hermitian(q.matrix) for q in self.densities):
            raise InputError(f"The charge {name!r} must be Hermitian, and not a constant.")
        for h in energy.densities:
            held = local_sum(
                [unwrapped(self.densities, n) for n in range(h.start, h.stop)], energy.dimension
            )
            if (
                spread(i_commutator(h, held, energy.dimension).matrix)
                > 1e-10 * energy.size * self.size
            ):
                raise InputError(
                    f"The charge {name!r} is not conserved: it does not commute with h({h.start}). "
                    "Remove it, or the terms that change it."
                )

    @cached_property
    def currents(self) -> list[list[LocalOperator]]:
        return self._energy.currents_of(self.densities)


def parse_charges(charges: object, energy: EnergyOperators) -> dict[str, Charge]:
    if charges is None:
        return {}
    if not isinstance(charges, Mapping):
        raise InputError(
            f'charges must map names to terms, as in {{"spin": {{"Sz": 1}}}}, not {shown(charges)}.'
        )
    return {
        require_free_name("charge", name): Charge(name, terms, energy)
        for name, terms in charges.items()
    }
