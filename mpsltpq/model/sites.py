"""The kinds of site, and the named operators on each."""

import re
from collections.abc import Mapping
from dataclasses import dataclass
from fractions import Fraction

import numpy as np

from ..arrays import Array
from ..checks import shown, suggestion
from ..errors import InputError
from ..tables.matrix import square_matrix

_SPIN_FOR_PAULI = {"X": "Sx", "Y": "Sy", "Z": "Sz"}
_MOST_STATES = 12
_EXAMPLES = ("spin-1/2", "spin-1", "spin-3/2", "fermion", "spinful-fermion", "boson-3")
CUSTOM = "custom"


@dataclass(frozen=True, eq=False)
class Site:
    """`odd` marks the states with an odd number of fermions."""

    name: str
    operators: Mapping[str, Array]
    odd: tuple[bool, ...] = ()

    @property
    def dimension(self) -> int:
        return len(self.operators["I"])

    @property
    def is_fermionic(self) -> bool:
        return any(self.odd)

    def parity(self, sites: int) -> Array:
        """(−1) to the number of fermions, for each state of this many sites."""
        own = 1 - 2 * np.array(self.odd or [False] * self.dimension, np.int8)
        signs = np.ones(1, np.int8)
        for _ in range(sites):
            signs = np.outer(signs, own).ravel()
        return signs

    def operator(self, name: str, word: str) -> Array:
        """Look up an operator. `word` is the term that it stands in, for the message."""
        if name in self.operators:
            return self.operators[name]
        longest_first = sorted(self.operators, key=len, reverse=True)
        parts = re.findall("|".join(map(re.escape, longest_first)), name)
        if _SPIN_FOR_PAULI.get(name) in self.operators:
            advice = f"Pauli matrices are for spin-1/2. Use {_SPIN_FOR_PAULI[name]!r}."
        elif "".join(parts) == name:
            advice = f"Put a space between sites: {' '.join(parts)!r}."
        else:
            advice = suggestion(name, self.operators)
        raise InputError(
            f"The term {shown(word)} uses {shown(name)}, "
            f"which is not an operator of a {self.name} site. {advice}"
        )


def site_from(site: object) -> Site:
    """A site by its name, or from the user's own matrices."""
    if isinstance(site, Mapping) and site:
        return _custom_site(site)
    name = site if isinstance(site, str) else ""
    if name == "fermion":
        return _fermion_site()
    if name == "spinful-fermion":
        return _spinful_fermion_site()
    if match := re.fullmatch(r"spin-([1-9][0-9]{0,3}(?:/2)?)", name):
        return _spin_site(_checked_states(int(2 * Fraction(match[1]) + 1)))
    if match := re.fullmatch(r"boson-([1-9][0-9]{0,3})", name):
        return _boson_site(_checked_states(int(match[1]) + 1))
    raise InputError(
        f"site cannot be {shown(site)}. Give a name such as {', '.join(map(repr, _EXAMPLES))}, "
        "where a boson's number is its largest occupation, or give named matrices."
    )


def _checked_states(count: int) -> int:
    if not 2 <= count <= _MOST_STATES:
        raise InputError(f"A site must have from 2 to {_MOST_STATES} states, not {count}.")
    return count


def _spin_operators(raising: Array) -> dict[str, Array]:
    return {
        "Sx": (raising + raising.T) / 2,
        "Sy": (raising - raising.T) / 2j,
        "S+": raising,
        "S-": raising.T,
    }


def _spin_site(states: int) -> Site:
    s = (states - 1) / 2
    m = s - np.arange(states)
    raising = np.diag(np.sqrt(s * (s + 1) - m[1:] * (m[1:] + 1)), 1)
    operators = {"I": np.eye(states), **_spin_operators(raising), "Sz": np.diag(m)}
    if states == 2:
        operators |= {pauli: 2 * operators[name] for pauli, name in _SPIN_FOR_PAULI.items()}
        operators["n"] = raising @ raising.T
    return Site(f"spin-{Fraction(states - 1, 2)}", operators)


def _boson_site(states: int) -> Site:
    n = np.arange(states, dtype=float)
    b = np.diag(np.sqrt(n[1:]), 1)
    return Site(f"boson-{states - 1}", {"I": np.eye(states), "b": b, "bdag": b.T, "n": np.diag(n)})


def _fermion_site() -> Site:
    c = np.eye(2, k=1)
    return Site("fermion", {"I": np.eye(2), "c": c, "cdag": c.T, "n": c.T @ c}, (False, True))


def _spinful_fermion_site() -> Site:
    """Two modes, up before down: the states are empty, down, up and both."""
    c = np.eye(2, k=1)
    up, down = np.kron(c, np.eye(2)), np.kron(np.diag([1.0, -1.0]), c)
    operators = {"I": np.eye(4), "n": up.T @ up + down.T @ down}
    for spin, mode in (("up", up), ("down", down)):
        operators |= {f"c_{spin}": mode, f"cdag_{spin}": mode.T, f"n_{spin}": mode.T @ mode}
    operators |= _spin_operators(up.T @ down) | {"Sz": (up.T @ up - down.T @ down) / 2}
    return Site("spinful-fermion", operators, (False, True, True, False))


def _custom_site(matrices: Mapping[object, object]) -> Site:
    operators = {}
    for name, rows in matrices.items():
        if not isinstance(name, str) or not re.fullmatch(r"[^\s*]+", name):
            raise InputError(f"A site's operator cannot be named {shown(name)}: no spaces or *.")
        operators[name] = square_matrix(f"The site's operator {shown(name)}", rows)
    sizes = {len(matrix) for matrix in operators.values()}
    if len(sizes) > 1:
        raise InputError(f"A site's matrices must have one size, not {sorted(sizes)}.")
    identity = np.eye(_checked_states(sizes.pop()))
    if not np.array_equal(operators.setdefault("I", identity), identity):
        raise InputError("The name 'I' is for the identity. Give that matrix another name.")
    return Site(CUSTOM, operators)
