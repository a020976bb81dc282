"""Whether the steady state can depend on where the chain starts."""

import math
from typing import Any

import numpy as np
import scipy.linalg

from ...errors import InputError, warn_inaccurate
from ...model.local import LocalOperator
from ...model.protocols.dissipation import with_string
from ...model.system import System
from ...tensor.threads import blas_threads
from .slow_modes import SlowModes

# The most states of a chain whose Lindblad equation is searched for all of its steady states.
_MOST_STATES = 32
_REMEDY = "Add a bath that does, or follow one start with relax."


def require_one_steady_state(system: System, modes: SlowModes) -> None:
    conserved, sites = system.conserved, system.sites
    jumps = system.dynamics.jumps
    if not jumps:
        raise InputError("Without a bath whose rate is above 0 there is no steady state to find.")
    for name, uptake in zip(conserved.names, modes.uptake, strict=True):
        if uptake.max() <= 1e-12 * modes.speed:
            raise InputError(
                f"There is no unique steady state: no bath changes the {name}. {_REMEDY}"
            )
    width = min(sites, int(math.log(_MOST_STATES + 0.5, system.site.dimension)))
    if width < sites:
        _require_every_piece_coupled(system)
    if width < system.energy.span or (system.cyclic and width == sites and not _fits(system)):
        return
    if (count := _steady_states(system, width)) > 1 and width == sites:
        raise InputError(
            f"There is no unique steady state: the chain and its baths share a symmetry, and have "
            f"{count} of them. Break it, or follow one start with relax."
        )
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
