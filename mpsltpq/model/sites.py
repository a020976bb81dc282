"""The kinds of site, and the named operators on each."""

import re
from collections.abc import Mapping
from dataclasses import dataclass
from fractions import Fraction

import numpy as np

from ..arrays import Array
from ..checks import shown, suggestion
from ..errors import InputError

_SPIN_FOR_PAULI = {"X": "Sx", "Y": "Sy", "Z": "Sz"}
_LARGEST_SPIN = Fraction(7, 2)


@dataclass(frozen=True, eq=False)
class Site:
    name: str
    operators: Mapping[str, Array]

    @property
    def dimension(self) -> int:
        return len(self.operators["I"])

    def operator(self, name: str, word: str) -> Array:
        """Look up an operator. `word` is the term that it stands in, for the message."""
        if name in self.operators:
            return self.operators[name]
        parts = re.findall("|".join(map(re.escape, self.operators)), name)
        if name in _SPIN_FOR_PAULI:
            advice = f"Pauli matrices are for spin-1/2. Use {_SPIN_FOR_PAULI[name]!r}."
        elif "".join(parts) == name:
            advice = f"Put a space between sites: {' '.join(parts)!r}."
        else:
            advice = suggestion(name, self.operators)
        raise InputError(
            f"The term {shown(word)} uses {shown(name)}, "
            f"which is not an operator of a {self.name} site. {advice}"
        )


def site_named(name: object) -> Site:
    match = re.fullmatch(r"spin-([1-9](?:/2)?)", name) if isinstance(name, str) else None
    if match is None or Fraction(match[1]) > _LARGEST_SPIN:
        raise InputError(
            f"site cannot be {shown(name)}. Choose from 'spin-1/2', 'spin-1', 'spin-3/2' "
            f"and so on, up to 'spin-{_LARGEST_SPIN}'."
        )
    return _spin_site(Fraction(match[1]))


def _spin_site(spin: Fraction) -> Site:
    s = float(spin)
    m = np.arange(s, -s - 1, -1)
    raising = np.diag(np.sqrt(s * (s + 1) - m[1:] * (m[1:] + 1)), 1)
    operators = {
        "I": np.eye(len(m)),
        "Sx": (raising + raising.T) / 2,
        "Sy": (raising - raising.T) / 2j,
        "Sz": np.diag(m),
        "S+": raising,
        "S-": raising.T,
    }
    if len(m) == 2:
        operators |= {pauli: 2 * operators[name] for pauli, name in _SPIN_FOR_PAULI.items()}
    return Site(f"spin-{spin}", operators)
