"""A chain as the rest of the package sees it. `Chain` is its face for users."""

import math
from collections.abc import Iterable, Mapping
from copy import copy
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ..arrays import Array
from ..checks import shown
from ..errors import InputError
from .conserved import Conserved, parse_charges
from .cycle import Cycle
from .energy import EnergyOperators
from .local import LocalOperator, is_odd, local_sum
from .long_range import summed_long_range
from .pairs import split_terms
from .protocols.dynamics import PLAIN, Dynamics
from .sites import CUSTOM, Site
from .terms import Coupling, Terms, agree_in_bulk, as_written, parse_terms, starting_at


class System:
    is_unfolded = False  # it came from a TeNPy model whose sites are in another order

    def __init__(
        self,
        sites: int,
        terms: Terms,
        cyclic: bool,
        site: Site,
        charges: Mapping[str, Terms] | None,
        dynamics: Dynamics = PLAIN,
        least_span: int = 1,
    ) -> None:
        self.sites, self.cyclic, self.site, self.dynamics = sites, cyclic, site, dynamics
        self.terms, self.pairs = split_terms(terms, site, sites, cyclic)
        self.energy = EnergyOperators(self.terms, sites, site, cyclic, least_span, self.pairs)
        self.conserved = Conserved(self.energy, parse_charges(charges, self.energy))

    @property
    def written_site(self) -> str | dict[str, Array]:
        if self.site.name != CUSTOM:
            return self.site.name
        return {name: matrix.copy() for name, matrix in self.site.operators.items()}

    @property
    def written_terms(self) -> dict[str, Any]:
        return {term.word: term.written for term in self.pairs} | as_written(self.terms)

    @property
    def written_charges(self) -> dict[str, dict[str, complex | Array]]:
        return {name: as_written(each.terms) for name, each in self.conserved.charges.items()}

    def settings(self) -> dict[str, Any]:
        """The keywords of `Chain` that make this."""
        settings = {
            "sites": self.sites,
            "terms": self.written_terms,
            "cyclic": self.cyclic,
            "site": self.written_site,
        }
        return settings | ({"charges": self.written_charges} if self.conserved.charges else {})

    @property
    def is_uniform(self) -> bool:
        return not (self.varying_couplings or self.pairs)

    @property
    def period(self) -> int:
        """The fewest sites after which the couplings of a ring repeat."""
        return next(
            n for n in range(1, self.sites + 1) if self.sites % n == 0 and self.repeats_after(n)
        )

    def repeats_after(self, period: int) -> bool:
        """To rounding."""
        couplings = (c for _, c in self.varying_couplings if len(c) > period)
        gaps = (np.abs(c[period:] - c[:-period]).max() / np.abs(c).max() for c in couplings)
        return all(gap <= 1e-12 for gap in gaps) and not self.cyclic * self.sites % period

    @property
    def cycle(self) -> Cycle | None:
        """The circuit that evolves it, if any."""
        return self.dynamics.cycle

    def require_whole_cycles(self, name: str, times: ArrayLike) -> None:
        values = np.ravel(times)
        if self.cycle and (broken := values[np.abs(values - values.round()) > 1e-9]).size:
            raise InputError(
                f"{name} holds {broken[0]:g}, but a circuit's time counts whole cycles. Give "
                "whole numbers."
            )

    @property
    def varying_couplings(self) -> list[tuple[str, Array]]:
        """Of the terms and the charges, each with its word."""
        everything = [as_written(self.terms), *self.written_charges.values()]
        return [(w, c) for own in everything for w, c in own.items() if isinstance(c, np.ndarray)]

    def of_sites(self, places: Array, cyclic: bool, charges: Iterable[str]) -> "System":
        """The chain that has the couplings of these sites in turn, with charges in this order."""
        assert not self.pairs, "no long-range chain repeats"
        terms = self._on(places, as_written(self.terms))
        return System(len(places), terms, cyclic, self.site, self.taken(places, charges))

    def taken(self, places: Array, charges: Iterable[str]) -> dict[str, Terms]:
        """These charges, with the couplings of these sites."""
        return {name: self._on(places, self.written_charges[name]) for name in charges}

    def _on(self, places: Array, terms: Mapping[str, complex | Array]) -> dict[str, Coupling]:
        return {word: np.resize(c, self.sites)[places] for word, c in terms.items()}

    def repeated(self, sites: int) -> "System":
        """The ring of another length, which must be a whole number of periods."""
        return self.of_sites(np.arange(sites) % self.sites, True, self.conserved.charges)

    def under(self, dynamics: Dynamics, least_span: int = 1) -> "System":
        """The same chain, with cells that hold every operator of these dynamics too."""
        geometry = self.sites, self.written_terms, self.cyclic, self.site
        return System(*geometry, self.written_charges, dynamics, max(least_span, dynamics.span))

    @property
    def left_alone(self) -> "System":
        """With the same cells, and with nothing happening to it."""
        (plain := copy(self)).dynamics = PLAIN
        return plain

    def unrolled(self, ring_sites: Array) -> "System":
        """The open chain that has the couplings of these sites of the ring, one after another."""
        return self.of_sites(ring_sites, False, self.conserved.charges)

    def has_the_terms_of(self, other: "System") -> bool:
        """Whether the two agree wherever both have sites, so that they share their bulk.

        A charge that only one of them names does not count.
        """
        ours, theirs = self.conserved.charges, other.conserved.charges
        shared = [(ours[name].terms, theirs[name].terms) for name in ours if name in theirs]
        both = slice(min(self.sites, other.sites))
        own, others = ({t.word: t.couplings[both, both] for t in s.pairs} for s in (self, other))
        return (
            (self.site.name, set(own)) == (other.site.name, set(others))
            and all(np.array_equal(own[word], others[word]) for word in own)
            and all(agree_in_bulk(*pair) for pair in [(self.terms, other.terms), *shared])
        )

    def observable(self, terms: str | Terms) -> list[LocalOperator]:
        """A word, or a sum of terms, at every starting site."""
        mapping = {terms: 1} if isinstance(terms, str) else terms
        parsed = parse_terms(mapping, self.site, self.sites, self.cyclic)
        return [local_sum(starting_at(parsed, n), self.site.dimension) for n in range(self.sites)]

    def __repr__(self) -> str:
        """As the user would write it."""
        parts = [str(self.sites), _brief(self.written_terms), *self.written_keywords]
        return f"Chain({', '.join(parts)})"

    @property
    def written_keywords(self) -> list[str]:
        """Those that differ from their defaults."""
        parts = ["cyclic=True"] * self.cyclic
        if self.site.name != "spin-1/2":
            parts.append(f"site={_brief(self.written_site)}")
        if self.conserved.charges:
            parts.append(f"charges={_brief(self.written_charges)}")
        return parts


def _brief(value: object) -> str:
    if isinstance(value, dict):
        return "{" + ", ".join(f"{key!r}: {_brief(each)}" for key, each in value.items()) + "}"
    return f"<{value.size} values>" if isinstance(value, np.ndarray) else repr(value)


class Operand(NamedTuple):
    """`parts[n]` sum to the operator of site n. They may lie past a ring's ends, but never wrap."""

    parts: list[list[LocalOperator]]
    odd: bool
    span: int  # of its longest term, or 1 if the chain itself says what fits at its ends
    is_uniform: bool = True  # its own couplings are the same on every site

    def at(self, site: int, dimension: int) -> LocalOperator:
        return summed_long_range(self.parts[site]) or local_sum(self.parts[site], dimension)


def operand_from(name: str, given: object, system: System) -> Operand:
    conserved, sites = system.conserved, system.sites
    if isinstance(given, str) and given in ("energy", "current") and not system.energy.exists:
        raise InputError(f"{name} is {given!r}, but a circuit has no energy. Name a charge.")
    if isinstance(given, str) and given in conserved.names:
        owner = conserved.charges.get(given, system.energy)
        return Operand([[density] for density in owner.densities], False, 1)
    if isinstance(given, str) and given in conserved.current_names:
        currents = conserved.currents[conserved.current_names.index(given)]
        parts = [[p.moved(-sites * (p.start > n)) for p in each] for n, each in enumerate(currents)]
        return Operand(parts, False, 1)
    named = ", ".join(map(repr, [*conserved.names, *conserved.current_names]))
    if not isinstance(given, str | Mapping):
        raise InputError(f"{name} must be a word, terms, or one of {named}, not {shown(given)}.")
    try:
        words = {given: 1} if isinstance(given, str) else given
        terms = parse_terms(words, system.site, sites, system.cyclic, may_be_odd=True)
    except InputError as error:
        raise InputError(f"In {name}: {error} It can also be one of {named}.") from None
    if len(parities := {is_odd(t.matrix, system.site) for t in terms if t.matrix.any()}) > 1:
        raise InputError(f"{name} mixes terms that are odd in fermions with even ones. Split it.")
    parts = [[local_sum(starting_at(terms, n), system.site.dimension)] for n in range(sites)]
    is_uniform = all(len(set(term.couplings)) == 1 for term in terms)
    return Operand(parts, any(parities), max(term.span for term in terms), is_uniform)


def unit_cell(system: System, operand: Operand) -> int | None:
    """The fewest sites after which the chain and an operator repeat, away from any ends."""
    if system.pairs:
        laws = all(term.law for term in system.pairs)
        return 1 if laws and operand.is_uniform and not system.varying_couplings else None
    span, dimension = max(system.energy.span, operand.span), system.site.dimension
    sites = range(system.sites) if system.cyclic else range(span - 1, system.sites - span + 1)
    rows = [[own[n].matrix for n in sites] for own in system.conserved.densities]
    rows.append([operand.at(n, dimension).matrix for n in sites])
    for cell in range(1, max(len(sites) // 2, 1) + 1):
        pairs = (pair for row in rows for pair in zip(row, row[cell:], strict=False))
        is_even = (
            system.repeats_after(cell) if system.cycle else not system.cyclic * system.sites % cell
        )
        if is_even and all(np.array_equal(*pair) for pair in pairs):
            return cell
    return None


def light_cone(system: System, time: float) -> int:
    """About how many sites a signal can cover. Its front is faster than the rms speed."""
    return math.ceil(2.5 * system.conserved.speed * time)
