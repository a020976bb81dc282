"""Named chains and circuits. A coupling is one number, or one for each starting site."""

from __future__ import annotations

from numbers import Number
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..checks import MOST_SITES, by_site, flag, per_site, real_number, whole_number
from ..errors import InputError
from .chain import Chain
from .circuit import Circuit
from .terms import Coupling

__all__ = [
    "dm_ising",
    "fsim_circuit",
    "hubbard",
    "ion_chain",
    "j1_j2",
    "kicked_ising",
    "ladder",
    "mixed_field_ising",
    "rydberg",
    "spin_one_heisenberg",
    "t_v",
    "xxz",
]

_SPIN = {"spin": {"Sz": 1}}


def dm_ising(
    sites: int,
    *,
    jz: ArrayLike = 0.2,
    d: ArrayLike = 0.2,
    gamma: ArrayLike = 0.2,
    b: ArrayLike = -0.2,
    cyclic: bool = False,
) -> Chain:
    """The Ising chain with a Dzyaloshinskii–Moriya term, from arXiv:2106.12777.

    In Pauli matrices, h(n) = jz Z Z + d (Z X − X Z) + gamma X + b Z. The defaults are the
    paper's, for which energy is the only conserved charge.
    """
    terms = {"Z Z": jz, "Z X": d, "X Z": -by_site("d", d), "X": gamma, "Z": b}
    return Chain(sites, terms, cyclic=cyclic)


def mixed_field_ising(
    sites: int,
    *,
    j: ArrayLike = 1,
    hx: ArrayLike = 1.4,
    hz: ArrayLike = 0.9045,
    cyclic: bool = False,
) -> Chain:
    """In Pauli matrices, h(n) = j Z Z + hx X + hz Z. The defaults make it strongly chaotic."""
    return Chain(sites, {"Z Z": j, "X": hx, "Z": hz}, cyclic=cyclic)


def xxz(sites: int, *, j: ArrayLike = 1, delta: float = 1, cyclic: bool = False) -> Chain:
    """In spin operators, h(n) = j (Sx Sx + Sy Sy + delta Sz Sz). The charge is `spin` = Sz."""
    terms = _exchange(j) | {"Sz Sz": by_site("j", j) * real_number("delta", delta)}
    return Chain(sites, terms, cyclic=cyclic, charges=_SPIN)


def j1_j2(sites: int, *, j1: ArrayLike = 1, j2: ArrayLike = 0.5, cyclic: bool = False) -> Chain:
    """In spin operators, h(n) = j1 S(n)·S(n+1) + j2 S(n)·S(n+2). The charge is `spin` = Sz."""
    return Chain(sites, _exchange(j1) | _exchange(j2, " I "), cyclic=cyclic, charges=_SPIN)


def ladder(sites: int, *, j_leg: float = 1, j_rung: float = 1, cyclic: bool = False) -> Chain:
    """The two-leg Heisenberg ladder in spin-1/2 operators, with the charge `spin` = Sz.

    Sites 2k and 2k+1 form rung k, so `sites` is twice the length. h(n) = j_leg S(n)·S(n+2), plus
    j_rung S(n)·S(n+1) for even n.
    """
    if whole_number("sites", sites, 4) % 2:
        raise InputError(
            f"A ladder has two sites on each rung, so sites must be even, not {sites}."
        )
    rungs = {"repeat": [real_number("j_rung", j_rung), 0]}
    return Chain(sites, _exchange(rungs) | _exchange(j_leg, " I "), cyclic=cyclic, charges=_SPIN)


def spin_one_heisenberg(sites: int, *, j: ArrayLike = 1, cyclic: bool = False) -> Chain:
    """In spin-1 operators, h(n) = j S(n)·S(n+1), with the charge `spin` = Sz."""
    return Chain(sites, _exchange(j), cyclic=cyclic, site="spin-1", charges=_SPIN)


def t_v(sites: int, *, t: ArrayLike = 1, v: ArrayLike = 1, cyclic: bool = False) -> Chain:
    """Spinless fermions: h(n) = −t c†(n) c(n+1) + h.c. + v n(n) n(n+1).

    The charge is `particles` = n. A complex `t` threads a flux through a ring.
    """
    terms = _hopping(t, "") | {"n n": v}
    return Chain(sites, terms, cyclic=cyclic, site="fermion", charges={"particles": {"n": 1}})


def hubbard(sites: int, *, t: ArrayLike = 1, u: ArrayLike = 4, cyclic: bool = False) -> Chain:
    """Spinful fermions: h(n) = Σ_σ [−t c†_σ(n) c_σ(n+1) + h.c.] + u n_up(n) n_down(n).

    The charges are `particles` = n and `spin` = Sz.
    """
    terms = _hopping(t, "_up") | _hopping(t, "_down") | {"n_up*n_down": u}
    charges = {"particles": {"n": 1}} | _SPIN
    return Chain(sites, terms, cyclic=cyclic, site="spinful-fermion", charges=charges)


def ion_chain(
    sites: int, *, j: ArrayLike = 1, power: float | None = None, b: ArrayLike = 0
) -> Chain:
    """Trapped ions in a strong field: Σ J(m, n) (Sx Sx + Sy Sy) over all pairs, plus b Sz.

    J is j / distance^power, with a power of 1.5 by default. Or `j` is the whole measured matrix.
    The charge is `spin` = Sz.
    """
    pairs = _pairs("j", j, power, 1.5, None)
    field = {"Sz": b} if by_site("b", b).any() else {}
    return Chain(sites, {"Sx Sx": pairs, "Sy Sy": pairs} | field, charges=_SPIN)


def rydberg(
    sites: int,
    *,
    omega: ArrayLike = 1,
    delta: ArrayLike = 0,
    v: ArrayLike = 1,
    power: float | None = None,
    range: int | None = None,
) -> Chain:
    """Rydberg atoms: omega Sx − delta n on each site, and V(m, n) n n on all pairs.

    Spin up is the Rydberg state, so n = S+ S−. V is v / distance^power up to the distance `range`,
    with a power of 6 by default. Or `v` is the whole matrix. `relax` gives ⟨n⟩ as `population`.
    """
    terms = {"S+*S- S+*S-": _pairs("v", v, power, 6, range), "Sx": omega}
    return Chain(sites, terms | {"S+*S-": -by_site("delta", delta)})


def fsim_circuit(
    sites: int, *, theta: float = 0.4 * np.pi, phi: float = 0.8 * np.pi, cyclic: bool = False
) -> Circuit:
    """The XXZ circuit: a brickwork of fSim gates, with the charge `spin` = Sz.

    A gate has cos θ on the diagonal and −i sin θ off it between |01⟩ and |10⟩, and exp(−iφ) on
    |11⟩. The defaults are the isotropic point φ = 2θ of arXiv:2306.09333.
    """
    theta, phi = real_number("theta", theta), real_number("phi", phi)
    gate = np.diag([1, np.cos(theta), np.cos(theta), np.exp(-1j * phi)])
    gate[1, 2] = gate[2, 1] = -1j * np.sin(theta)
    return Circuit(sites, gate, cyclic=cyclic, charges=_SPIN)


def kicked_ising(
    sites: int,
    *,
    j: float = np.pi / 4,
    b: float = np.pi / 4,
    h: ArrayLike = 0.6,
    cyclic: bool = False,
) -> Circuit:
    """In Pauli matrices, a cycle is exp(−i Σ [j Z Z + h Z]) and then the kick exp(−i b Σ X).

    The defaults j = b = π/4 are the self-dual point, where it is chaotic for any h but 0.
    """
    sites, angle = whole_number("sites", sites, 2, MOST_SITES), real_number("b", b)
    coupling = np.diag(np.exp(-1j * real_number("j", j) * np.array([1, -1, -1, 1])))
    bonds = [range(first, sites - 1, 2) for first in (0, 1)]
    layers = [dict.fromkeys(own, coupling) for own in bonds]
    if flag("cyclic", cyclic):
        layers += [{}] * (sites % 2)
        layers[-1][sites - 1] = coupling
    kick = np.cos(angle) * np.eye(2) - 1j * np.sin(angle) * np.eye(2)[::-1]
    phases = np.exp(-1j * np.outer(per_site("h", h, sites), [1, -1]))
    return Circuit(sites, [*layers, dict(enumerate(kick * phases[:, None]))], cyclic=cyclic)


def _pairs(name: str, given: Any, power: float | None, usual: float, most: int | None) -> Any:
    if isinstance(given, Number):
        return {"strength": given, "power": usual if power is None else power, "range": most}
    if (power, most) != (None, None):
        raise InputError(f"{name} is a whole matrix, so it takes no power and no range.")
    return {"pairs": given}


def _exchange(coupling: Coupling, between: str = " ") -> dict[str, Coupling]:
    return {f"S{axis}{between}S{axis}": coupling for axis in "xyz"}


def _hopping(t: ArrayLike, spin: str) -> dict[str, Coupling]:
    # The conjugate c†(n+1) c(n) is written in site order, as −c(n) c†(n+1).
    amplitude = by_site("t", t, allow_complex=True)
    return {f"cdag{spin} c{spin}": -amplitude, f"c{spin} cdag{spin}": np.conj(amplitude)}
