"""The conserved charges of a chain, and all of its densities as one list."""

import re
from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from ..arrays import Array
from ..checks import shown
from ..errors import InputError
from .energy import EnergyOperators, sizes_of, spread, unwrapped
from .local import LocalOperator, i_commutator, is_hermitian, local_sum
from .long_range import Family
from .pairs import spreads_of
from .terms import parse_terms, starting_at

# These, with their endings, are the other variables and coordinates of results.
_TAKEN = re.compile(
    r"energy|current|log_z|trusted|truncation|time|site|sample|beta|run|gap|reference|parts_at"
    r"|temperature|conductivity|entropy_production|passed|max_bond|dt|fitted"
    r"|charge|force|other_site|entropy|heat_capacity|susceptibility"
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
        self.offsets = np.array(
            [np.trace(q.matrix).real / energy.dimension for q in self.densities]
        )
        self.family = Family(energy.sites, energy.site, self.densities, (), self.size)
        rates = self._rates_by_pairs()
        for h in energy.near:
            held = local_sum(
                [unwrapped(self.densities, n) for n in range(h.start, h.stop)], energy.dimension
            )
            rate = spread(i_commutator(h, held, energy.dimension).matrix) + rates[h.start]
            if rate > 1e-10 * energy.size * self.size:
                raise InputError(
                    f"The charge {name!r} is not conserved: it does not commute with h({h.start}). "
                    "Remove it, or the terms that change it."
                )

    def _rates_by_pairs(self) -> Array:
        """The size of its commutator with the long-range terms of each h(n)."""
        energy, matrices, amounts = self._energy, [], []
        unit = np.eye(energy.dimension)
        for pair, own in ((pair, own) for pair in energy.pairs for own in self.terms):
            for q in (np.kron(own.matrix, unit), np.kron(unit, own.matrix)):
                matrices.append(pair.matrix @ q - q @ pair.matrix)
            amounts += [pair.couplings * own.couplings[:, None], pair.couplings * own.couplings]
        return spreads_of(matrices, amounts).max(axis=1) if matrices else np.zeros(energy.sites)

    @cached_property
    def currents(self) -> list[list[LocalOperator]]:
        if self._energy.pairs:
            return self._energy.long_range_currents(self.family)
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


class Conserved:
    """K = Σ fields[a, n] c_a(n), where the field of the energy is β, and that of a charge −βμ.

    The energy comes first. A circuit has none.
    """

    def __init__(self, energy: EnergyOperators, charges: Mapping[str, Charge]) -> None:
        self.energy, self.charges, self.has_energy = energy, charges, energy.exists
        own: dict[str, Any] = {"energy": energy, **charges} if self.has_energy else dict(charges)
        self._all, self.names = list(own.values()), list(own)
        self.densities = [each.densities for each in self._all]
        self.current_names = [f"{name}_current" if name in charges else "current" for name in own]
        self.field_names = [f"{name}_beta_mu" if name in charges else "beta" for name in own]
        self.sizes = np.array([each.size for each in self._all])
        self.site_sizes: Array = np.reshape(
            [each.site_sizes for each in self._all], (-1, energy.sites)
        )
        self.offsets: Array = np.reshape([each.offsets for each in self._all], (-1, energy.sites))

    def beta(self, fields: Array) -> Array:
        """Their β. A circuit is at infinite temperature."""
        return fields[0] if self.has_energy else np.zeros(fields.shape[1:])

    @property
    def families(self) -> list[Family]:
        return [each.family for each in self._all]

    @cached_property
    def currents(self) -> list[list[list[LocalOperator]]]:
        """The parts of each current, by charge and site."""
        return [each.currents for each in self._all]

    @cached_property
    def speed(self) -> float:
        """The sites per unit time at which the quickest density first spreads, as an rms."""
        pairs = zip(self.currents, self.site_sizes, strict=True)
        return float(max(sizes_of(currents).max() / sizes.max() for currents, sizes in pairs))

    @property
    def all_densities(self) -> list[LocalOperator]:
        return [density for own in self.densities for density in own]

    @cached_property
    def _sums(self) -> list[list[LocalOperator]]:
        densities = [[density] for density in self.all_densities]
        return densities + [parts for by_site in self.currents for parts in by_site]

    @cached_property
    def measured(self) -> list[LocalOperator]:
        """The operators whose values `shaped` takes."""
        return [part for parts in self._sums for part in parts]

    def shaped(self, values: Array) -> Array:
        """Values over (density or current, charge, site)."""
        firsts = np.cumsum([0, *map(len, self._sums)])[:-1]
        return np.add.reduceat(values.real, firsts).reshape(2, len(self._all), self.energy.sites)

    def total_current(self, index: int) -> list[LocalOperator]:
        return [part for parts in self.currents[index] for part in parts]

    def fields(self, weights: Array) -> Array:
        """Take a profile of β alone as fields with no chemical potential."""
        rows = np.atleast_2d(weights)
        return np.pad(rows, ((0, len(self._all) - len(rows)), (0, 0)))

    def weighted(self, weights: Array, patch: range = range(0)) -> list[LocalOperator]:
        """The parts of K, for fields or for β alone. Long-range ones must lie in the `patch`."""
        fields = self.fields(weights)
        parts = self.energy.weighted(fields[0], patch) if self.has_energy else []
        for row, charge in zip(fields[self.has_energy :], self.charges.values(), strict=True):
            parts += [density.scaled(row[density.start]) for density in charge.densities]
        return parts

    def profile_strength(self, fields: Array) -> float:
        """How far these fields are from their mean, times the size of each density."""
        if not np.ptp(fields, axis=1).any():
            return 0.0
        departures = fields - fields.mean(axis=1, keepdims=True)
        return float(np.abs(departures * self.sizes[:, None]).max())

    def as_energy(self, differences: Array) -> float:
        """The largest of differences over (charge, site), each scaled to the size of h(n)."""
        largest = np.abs(differences).max(axis=-1)
        return float((largest * self.energy.size / self.sizes).max(initial=0))

    @property
    def active(self) -> Array:
        """A field has no meaning where its density is a constant, as h(n) may be at an end."""
        return self.site_sizes > 1e-12 * self.sizes[:, None]

    def named(self, fields: Array, rows: Sequence[int] | None = None) -> dict[str, Any]:
        """β and each βμ, under their names in results.

        The first axis of `fields` is over all densities, or over the `rows` among them.
        """
        places = range(len(self._all)) if rows is None else rows
        named = {"beta": self.beta(np.asarray(fields))}
        for row, field in zip(places, fields, strict=True):
            named.setdefault(self.field_names[row], 0 - field)
        return named

    def from_named(self, named: Mapping[Any, Any]) -> Array:
        """Undo `named`."""
        signs = {name: 1 if name == "beta" else -1 for name in self.field_names}
        return np.array([sign * np.asarray(named[name]) for name, sign in signs.items()])

    def keywords(self, fields: Array) -> dict[str, Any]:
        """The arguments that give these fields."""
        pairs = zip(self.charges, fields[self.has_energy :], strict=True)
        potentials = {name: 0 - row for name, row in pairs if row.any()}
        return {"beta": self.beta(fields)} | ({"beta_potentials": potentials} if potentials else {})
