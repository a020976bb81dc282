"""Baths, as the jump operators of a Lindblad equation."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import KW_ONLY, InitVar, dataclass
from typing import Any, NamedTuple

import numpy as np

from ...arrays import Array
from ...checks import numbers, one_of, positive_number, real_number, shown, whole_number, with_betas
from ...errors import InputError
from ..conserved import Conserved
from ..local import LocalOperator, is_odd, local_sum
from ..patches import patch_gibbs
from ..terms import LONGEST_TERM, as_written, parse_terms, starting_at
from .dissipation import with_string

# The states of the stretch of chain whose Gibbs state a heat bath takes its own from.
_PATCH_DIMENSION = 256
# A state that is filled less than this counts as filled so much, since its inverse is needed.
_EMPTY = 1e-14
# Times the size of h(n). A much faster bath would freeze the sites that it touches.
_RATE = 2


@dataclass(frozen=True, eq=False)
class Bath:
    """Lindblad jumps. An operator L at the rate r adds r (L ρ L† − ½{L†L, ρ}) to dρ/dt.

    In a circuit they act for one unit of time after each cycle.

    Args:
        sites: A site, several sites, or "all". Each has its own, independent jumps. −1 is the last.
        jumps: Words with their rates, as in `{"S+": 0.6, "S-": 0.4}` or `{"Sz": 0.1}`. A word of
            several letters starts on the site. A jump that is a sum of words goes in a list, as in
            `[{"terms": {"S- I": 1, "I S-": 1}, "rate": 0.5}]`.

    >>> source, dephasing = Bath(0, {"cdag": 0.5}), Bath(range(64), {"n": 0.1})
    """

    sites: int | Iterable[int] | str
    jumps: Mapping[str, float] | Sequence[Mapping[str, Any]]

    def __post_init__(self) -> None:
        object.__setattr__(self, "jumps", _checked_jumps(self.jumps))
        if isinstance(self.sites, Iterable) and not isinstance(
            self.sites, str | range | np.ndarray
        ):
            object.__setattr__(self, "sites", list(self.sites))


@dataclass(frozen=True, eq=False)
class HeatBath:
    """A bath that drives the first sites of one end towards their Gibbs state.

    It keeps replacing the end site by one that is in equilibrium with its neighbours. The chain
    settles near this β but not at it, so measure the temperature there.

    Args:
        end: "left" or "right".
        beta: The inverse temperature of that equilibrium.
        temperature: Its inverse takes the place of `beta`.
        beta_potentials: Its βμ for each named charge, by default 0.
        rate: The replacements per unit time. By default it is twice the size of h(n).
        sites: How many sites it acts on. More set a cold temperature better, and cost more. By
            default as many as the longest term has, and at least two.

    >>> hot, cold = HeatBath("left", beta=0.2), HeatBath("right", beta=0.4)
    """

    end: str
    beta: float | None = None
    _: KW_ONLY
    temperature: InitVar[float | None] = None
    beta_potentials: Mapping[str, float] | None = None
    rate: float | None = None
    sites: int | None = None

    def __post_init__(self, temperature: float | None) -> None:
        one_of("A heat bath's end", self.end, ("left", "right"))
        beta = with_betas({"beta": self.beta, "temperature": temperature})["beta"]
        object.__setattr__(self, "beta", real_number("A heat bath's beta or temperature", beta))
        if self.sites is not None:
            whole_number("A heat bath's sites", self.sites, 1, LONGEST_TERM)
        if self.rate is not None:
            positive_number("A heat bath's rate", self.rate)
        if self.beta_potentials is not None and not isinstance(self.beta_potentials, Mapping):
            raise InputError(
                'A heat bath\'s beta_potentials must map charges to numbers, as in {"spin": 0.1}.'
            )


class Coupled(NamedTuple):
    """One bath on one chain. Each jump has the root of its rate in it."""

    jumps: list[LocalOperator]
    settings: dict[str, Any]
    fields: Array | None = None  # of a heat bath's equilibrium


def coupled_baths(baths: object, conserved: Conserved, in_circuit: bool = False) -> list[Coupled]:
    listed = [baths] if isinstance(baths, Bath | HeatBath) else baths
    if not isinstance(listed, list | tuple) or not all(
        isinstance(b, Bath | HeatBath) for b in listed
    ):
        raise InputError(f"baths must be a list of Bath and HeatBath, not {shown(baths)}.")
    found = []
    for number, bath in enumerate(listed):
        try:
            if in_circuit and isinstance(bath, HeatBath):
                raise InputError("a circuit has no temperature. Use Bath.")
            found.append(
                _jumps(bath, conserved) if isinstance(bath, Bath) else _resets(bath, conserved)
            )
            if in_circuit and any(jump.span > 1 for jump in found[-1].jumps):
                raise InputError("a circuit takes only jumps on one site.")
        except InputError as error:
            raise InputError(f"In bath {number}: {error}") from None
    return found


def _checked_jumps(jumps: object) -> Any:
    if isinstance(jumps, Mapping) and jumps:
        return {word: _rate(f"The rate of {shown(word)}", rate) for word, rate in jumps.items()}
    listed = jumps if isinstance(jumps, list | tuple) else ()
    if listed and all(isinstance(j, Mapping) and set(j) == {"terms", "rate"} for j in listed):
        return [{**each, "rate": _rate("The rate of a jump", each["rate"])} for each in listed]
    raise InputError(
        'jumps must map words to rates, as in {"S-": 0.5}, or list the "terms" and the "rate" of '
        f"each, not {shown(jumps)}."
    )


def _rate(name: str, value: object) -> float:
    if (rate := real_number(name, value)) < 0:
        raise InputError(f"{name} is {rate:g}, but a rate cannot be negative.")
    return rate


def _jumps(bath: Bath, conserved: Conserved) -> Coupled:
    energy = conserved.energy
    geometry = energy.site, energy.sites, energy.cyclic
    listed: Any = bath.jumps
    if are_words := isinstance(listed, Mapping):
        listed = [{"terms": {word: 1}, "rate": rate} for word, rate in listed.items()]
    sums = [parse_terms(each["terms"], *geometry, may_be_odd=True) for each in listed]
    if any(len({is_odd(term.matrix, energy.site) for term in terms}) > 1 for terms in sums):
        raise InputError("a jump mixes terms that are odd in fermions with even ones.")
    last_start = min(len(term.couplings) for terms in sums for term in terms) - 1
    if isinstance(bath.sites, str):
        one_of("sites", bath.sites, ["all"])
        sites = list(range(last_start + 1))
    else:
        given = np.atleast_1d(numbers("sites", bath.sites)).tolist()
        sites = [whole_number("A site", n, -energy.sites, energy.sites - 1) for n in given]
        sites = sorted(n % energy.sites for n in sites)
    if not sites or len(set(sites)) < len(sites):
        raise InputError("sites must name one site or more, and each only once.")
    if sites[-1] > last_start:
        raise InputError(
            f"its longest word does not fit at site {sites[-1]}, only to {last_start}."
        )
    jumps = [
        local_sum(starting_at(terms, n), energy.dimension).scaled(math.sqrt(each["rate"]))
        for terms, each in zip(sums, listed, strict=True)
        for n in sites
    ]
    written = [each | {"terms": as_written(t)} for t, each in zip(sums, listed, strict=True)]
    settings = {"sites": sites, "jumps": bath.jumps if are_words else written}
    return Coupled([jump for jump in jumps if jump.matrix.any()], settings)


def _resets(bath: HeatBath, conserved: Conserved) -> Coupled:
    """The end site is traced out, and drawn afresh from equilibrium given its neighbours.

    That is Petz's recovery map, whose Kraus operators are ρ^½ (|i⟩⟨j| ⊗ ρ_neighbours^−½). A reset
    that ignored the neighbours would heat the bond to them towards infinite temperature.
    """
    energy, is_left = conserved.energy, bath.end == "left"
    span = max(h.span for h in energy.near) if energy.is_long_range else energy.span
    count, dimension = int(bath.sites or max(2, span)), energy.dimension
    if energy.cyclic:
        raise InputError("a ring has no ends. Leave the chain open, or use Bath.")
    if count > energy.sites or dimension**count > _PATCH_DIMENSION:
        raise InputError(f"{count} sites of this chain are too many for it. Lower its sites.")
    potentials = {
        one_of("A charge", name, conserved.charges): real_number(f"βμ of {name!r}", value)
        for name, value in (bath.beta_potentials or {}).items()
    }
    fields = np.array([bath.beta, *(-potentials.get(name, 0.0) for name in conserved.charges)])
    rate, rho = bath.rate or _RATE * energy.size, _reduced_gibbs(conserved, fields, count, is_left)
    start = 0 if is_left else energy.sites - count
    others = LocalOperator(start + is_left, count - 1, _traced(rho, dimension, is_left))
    root = _power(rho, 0.5) @ _power(others.padded(start, start + count, dimension), -0.5)
    signs = energy.site.parity(count)
    root *= math.sqrt(rate) * (signs == signs[:, None])  # rounding must not mix the parities
    jumps = []
    for unit in np.eye(dimension**2).reshape(-1, dimension, dimension):
        end = with_string(
            LocalOperator(0 if is_left else energy.sites - 1, 1, unit), start, energy.site
        )
        jumps.append(
            LocalOperator(start, count, root @ end.padded(start, start + count, dimension))
        )
    settings = {"end": bath.end, "beta": bath.beta, "rate": float(rate), "sites": count}
    return Coupled(
        jumps, settings | ({"beta_potentials": potentials} if potentials else {}), fields
    )


def _power(rho: Array, exponent: float) -> Array:
    fillings, states = np.linalg.eigh(rho)
    return states * fillings.clip(_EMPTY) ** exponent @ states.conj().T


def _traced(rho: Array, size: int, first: bool) -> Array:
    """Without its first or its last sites, which have `size` states."""
    rest = len(rho) // size
    if first:
        return np.einsum("iaib->ab", rho.reshape(size, rest, size, rest))
    return np.einsum("aibi->ab", rho.reshape(rest, size, rest, size))


def _reduced_gibbs(conserved: Conserved, fields: Array, count: int, is_left: bool) -> Array:
    energy, dimension = conserved.energy, conserved.energy.dimension
    width = min(energy.sites, max(count, int(math.log(_PATCH_DIMENSION + 0.5, dimension))))
    start = 0 if is_left else energy.sites - width
    rho = patch_gibbs(
        conserved, np.outer(fields, np.ones(energy.sites)), range(start, start + width)
    )
    return _traced(rho, dimension ** (width - count), first=not is_left)
