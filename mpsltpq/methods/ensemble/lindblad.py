"""The gates of a Lindblad equation, on the real coefficients of a density operator."""

from collections.abc import Sequence
from functools import partial

import numpy as np

from ...arrays import Array
from ...errors import InputError
from ...model.local import is_odd
from ...model.protocols.dissipation import with_string
from ...model.protocols.dynamics import Dynamics
from ...model.sites import Site
from ...model.system import System
from ...tensor.gates import kinds_of
from ...tensor.layout import Layout
from .operator_basis import OperatorMap

_LARGEST_GENERATOR = 1296


def needs_grading(system: System, layout: Layout) -> bool:
    """A jump that is odd in fermions is local only in the graded basis. Refuses what cannot run."""
    jumps, start = system.dynamics.jumps, system.dynamics.start
    by_maps = jumps or system.dynamics.counts_by_phases
    if by_maps and layout.dimension**layout.widest_gate > _LARGEST_GENERATOR:
        raise InputError(
            f"With {'baths' if jumps else 'distribution=True'}, a gate of Ensemble on "
            f"{layout.widest_gate} of these sites is too large. Use Dense, or shorter terms, "
            "or an open chain."
        )
    odd = any(is_odd(jump, system.site) for jump in jumps)
    if odd and system.cyclic:
        raise InputError("On a ring, Ensemble takes no jumps that are odd in fermions. Use Dense.")
    if odd and start and not start.is_basis_state:
        raise InputError(
            "With jumps that are odd in fermions, Ensemble starts only from a temperature or from "
            "one of lt.states. Use Dense."
        )
    return odd


def lindblad_generators(
    on_bonds: list[list[Array]],
    dynamics: Dynamics,
    layout: Layout,
    site: Site,
    odd: tuple[bool, ...],
) -> list[list[Array]]:
    """`on_bonds` holds the Hamiltonian of the chain, and those of the drive."""
    fixed, *driven = on_bonds
    jumps: list[list[Array]] = [[] for _ in range(layout.bond_count)]
    for jump in dynamics.jumps:
        bonds = layout.bonds_holding(n % layout.sites for n in range(jump.start, jump.stop))
        for bond in bonds:
            held = layout.bond_sites(bond)
            whole = with_string(jump, held[0], site) if is_odd(jump, site) else jump
            jumps[bond].append(whole.on_sites(held, layout.sites, site) / np.sqrt(len(bonds)))

    def generators(hamiltonians: Sequence[Array], own: Sequence[list[Array]]) -> list[Array]:
        kinds, known = kinds_of(hamiltonians, [np.array(each) for each in own]), {}
        for bond, kind in enumerate(kinds):
            if kind not in known:
                parity = site.parity(len(layout.bond_sites(bond)))
                flow = partial(_flow, hamiltonians[bond], own[bond], parity)
                linear = OperatorMap(flow, len(parity), site.dimension, odd)
                known[kind] = (linear @ np.eye(len(linear))[None])[0]
        return [known[kind] for kind in kinds]

    return [generators(fixed, jumps), *(generators(each, [[]] * len(jumps)) for each in driven)]


def _flow(hamiltonian: Array, jumps: Sequence[Array], parity: Array, matrices: Array) -> Array:
    """An odd jump passes the rest of an even ρ, which is odd just where these matrices are."""
    signs = parity * parity[:, None]
    total = -1j * (hamiltonian @ matrices - matrices @ hamiltonian)
    for jump in jumps:
        passed = signs * matrices if np.any(jump * (signs < 0)) else matrices
        decay = jump.conj().T @ jump
        total += jump @ passed @ jump.conj().T - (decay @ matrices + matrices @ decay) / 2
    return total
