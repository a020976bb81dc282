"""Whether a chain between baths forgets how it started."""

import math
from functools import reduce
from typing import Any

import numpy as np
import scipy.linalg
from scipy.sparse.csgraph import connected_components

from ...arrays import Array
from ...errors import InputError, warn_inaccurate
from ...model.local import LocalOperator
from ...model.protocols.dissipation import with_string
from ...model.system import System
from ...tensor.threads import blas_threads

# The most states of a chain whose Lindblad equation is searched for all of its steady states, and
# of one that is searched for symmetries.
_MOST_STATES, _MOST_FOR_SYMMETRY = 32, 512
_REMEDY = "Add a bath that does, or give start."
_SHARED = (
    "There is no unique steady state: the chain and its baths share {}. Break it, or give start."
)


def require_one_steady_state(system: System, uptakes: Array, speed: float) -> None:
    conserved, sites = system.conserved, system.sites
    for name, uptake in zip(conserved.names, uptakes, strict=True):
        if uptake.max() <= 1e-12 * speed:
            raise InputError(
                f"There is no unique steady state: no bath changes the {name}. {_REMEDY}"
            )
    width = min(sites, int(math.log(_MOST_STATES + 0.5, system.site.dimension)))
    if width < sites:
        _require_every_piece_coupled(system)
        if _has_mirror(system):
            raise InputError(_SHARED.format("a mirror symmetry"))
        if system.site.dimension**sites <= _MOST_FOR_SYMMETRY and _fits(system):
            if _has_symmetry(system):
                raise InputError(_SHARED.format("a symmetry"))
            return
    if width < system.energy.span or (system.cyclic and width == sites and not _fits(system)):
        return
    if (count := _steady_states(system, width)) > 1 and width == sites:
        raise InputError(_SHARED.format(f"a symmetry, and have {count} of them"))
    if count > 1:
        warn_inaccurate(
            f"The steady state may not be unique: with these baths, {width} of its sites have "
            f"{count}. If a symmetry holds at your length too, the result depends on the start."
        )


def _fits(system: System) -> bool:
    return all(jump.stop <= system.sites for jump in system.dynamics.jumps)


def _require_every_piece_coupled(system: System) -> None:
    sites, parts = system.sites, system.energy.weighted(np.ones(system.sites))
    joined = np.zeros(sites, bool)  # to the site before
    for each in (*parts, *system.dynamics.jumps):
        joined[np.arange(each.start + 1, each.stop) % sites] |= each.matrix.any()
    pieces = np.cumsum(~joined) % max(np.sum(~joined), 1)
    if alone := set(pieces) - {pieces[jump.start] for jump in system.dynamics.jumps}:
        site = int(np.argmax(pieces == min(alone)))
        raise InputError(f"There is no unique steady state: no bath reaches site {site}. {_REMEDY}")


def _steady_states(system: System, width: int) -> int:
    """Of the first sites alone, with each jump moved to the like place among them."""
    site, sites = system.site, system.sites
    order, unit = list(range(width)), np.eye(site.dimension**width)

    def placed(jump: LocalOperator) -> np.ndarray:
        start = round(jump.start * (width - jump.span) / max(sites - jump.span, 1))
        moved = with_string(jump.moved(min(start, width - jump.span) - jump.start), 0, site)
        return moved.padded(0, width, site.dimension)

    parts = system.energy.weighted(np.ones(sites))
    kept = [part for part in parts if part.stop <= width or width == sites]
    left: Any = -1j * sum(part.on_sites(order, sites, site) for part in kept)
    flow = np.zeros((len(unit) ** 2,) * 2, complex)
    for jump in {each.tobytes(): each for each in map(placed, system.dynamics.jumps)}.values():
        flow += np.kron(jump, jump.conj())
        left = left - jump.conj().T @ jump / 2
    flow += np.kron(left, unit) + np.kron(unit, left.conj())
    even = np.outer(site.parity(width), site.parity(width)).ravel() > 0
    with blas_threads(1):
        values = scipy.linalg.svdvals(flow[np.ix_(even, even)])
    return int(np.sum(values < 1e-12 * values[0]))


def _has_symmetry(system: System) -> bool:
    """Whether any operator but 1 commutes with H and with every jump and its adjoint.

    It would commute with a random sum of their products too, and so make a level of that
    degenerate, or part the levels into groups that nothing joins.
    """
    site, sites, rng = system.site, system.sites, np.random.default_rng(0)
    parts = system.energy.weighted(np.ones(sites))
    operators: list[Any] = [sum(part.on_sites(range(sites), sites, site) for part in parts)]
    operators += [
        with_string(jump, 0, site).padded(0, sites, site.dimension)
        for jump in system.dynamics.jumps
    ]
    units = np.array([each / (np.abs(each).max() or 1) for each in operators])
    sums = np.tensordot(rng.normal(size=(2, len(units), 2)) @ [1, 1j], units, 1)
    first, second = sums + sums.conj().swapaxes(1, 2)
    with blas_threads(1):
        levels, states = np.linalg.eigh(first + first @ second + second @ first)
        joined = np.abs(states.conj().T @ second @ states) > 1e-7
    return bool(
        np.diff(levels).min() < 1e-13 * np.ptp(levels) or connected_components(joined)[0] > 1
    )


def _has_mirror(system: System) -> bool:
    """Whether a reflection leaves each bath's site in place, and a random state's energy alone."""
    sites, jumps = system.sites, system.dynamics.jumps
    images = 2 * jumps[0].start - np.arange(sites)
    images = images % sites if system.cyclic else images
    if images.max() != sites - 1 or any(j.span > 1 or images[j.start] != j.start for j in jumps):
        return False
    kets = np.random.default_rng(0).normal(size=(sites, system.site.dimension, 2)) @ [1, 1j]
    kets /= np.linalg.norm(kets, axis=1, keepdims=True)

    def energy(own: Array) -> float:
        parts = system.energy.weighted(np.ones(sites))
        held = (reduce(np.kron, own[np.arange(p.start, p.stop) % sites]) for p in parts)
        return float(sum(np.vdot(v, p.matrix @ v).real for v, p in zip(held, parts, strict=True)))

    return abs(energy(kets) - energy(kets[images])) < 1e-13 * sites * system.energy.size
