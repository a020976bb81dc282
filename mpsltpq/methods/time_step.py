"""Choosing the Trotter step from the error that it makes on a small patch of the chain.

The size of h(n) alone is a poor guide: at the same step in those units, the XXZ chain's error is
ten times that of the paper's chain.
"""

import math
from collections.abc import Iterable
from functools import lru_cache
from itertools import count

import numpy as np

from ..arrays import Array
from ..errors import InputError
from ..model.energy import EnergyOperators
from ..model.local import LocalOperator, traceless
from ..model.protocols.dissipation import fastest_rate
from ..model.sites import Site
from ..model.stiffness import without_field
from ..model.system import System
from ..tensor.layout import Layout, choose_layout
from ..tensor.random_states import complex_normal
from ..tensor.threads import blas_threads
from ..tensor.trotter import Schedule
from .settings import DEFAULT_TOLERANCE

# The share of the tolerance that the default step spends on Trotter error.
TROTTER_SHARE = 0.15
_PATCH_DIMENSION, _PROBES = 100, 16
# Steps times the size of h(n). Long steps heat the chain, whatever their leading error.
_PROBE, _LONGEST_DEFAULT, _LONGEST, _SHORTEST = 0.2, 0.6, 1.2, 1e-6
# By the order: the error of steps by MPOs, over (dt × the size of what crosses a bond)^order. It is
# the largest that Ising, XY and Heisenberg power laws from 1.1 up showed.
_ERROR_OF_MPOS = {2: 1.2, 4: 0.09}
# By the order: the phase of a drive, or the number of jumps on a site, that one step may take in.
_CHANGE_IN_A_STEP = {2: 0.15, 4: 1.0}
# Times the default under a drive or baths.
_UNSAFE = 4


def step_for_system(
    system: System, dt: float | None, order: int, tolerance: float, fields: tuple[str, ...] = ()
) -> tuple[float, str]:
    """The user's step or else one that suits the chain, its drive and its baths, and any doubt.

    The uniform part of the terms `fields` does not count.
    """
    energy = without_field(system.energy, fields)
    drive, jumps = system.dynamics.drive, system.dynamics.jumps
    if not energy.exists:
        return 1.0, ""
    own, doubt = _checked_step(energy, dt, order, tolerance)
    if system.dynamics.is_closed:
        return own, doubt
    limits = [time_step(energy, order, tolerance)]
    if drive:
        limits += [time_step(each, order, tolerance) for each in drive.at_extremes(energy)]
        # The work is summed from a reading at each step, which must resolve the power.
        limits = [
            min(limits) / (order // 2),
            _CHANGE_IN_A_STEP[order] * min(c.amplitude.smooth_time for c in drive.channels),
        ]
    if jumps:
        limits.append(_CHANGE_IN_A_STEP[order] / fastest_rate(jumps, energy.sites))
    safe = float(f"{min(limits):.3g}")
    if dt is not None and dt > _UNSAFE * safe and not doubt:
        return dt, f"dt={dt:g} is too long for the drive or the baths. dt={safe:.2g} is safe."
    return dt or safe, doubt


def time_step(
    energy: EnergyOperators, order: int = 4, tolerance: float = DEFAULT_TOLERANCE
) -> float:
    """The default step for these couplings."""
    error = TROTTER_SHARE * min(tolerance, DEFAULT_TOLERANCE)
    # Rounded, so that the machines of a cluster agree on it.
    return float(f"{_step_for(energy, order, error, _LONGEST_DEFAULT):.3g}")


def _checked_step(
    energy: EnergyOperators, dt: float | None, order: int, tolerance: float
) -> tuple[float, str]:
    safe = time_step(energy, order, tolerance)
    if dt is not None and dt * energy.site_sizes.max() < _SHORTEST:
        raise InputError(f"dt={dt:g} is too short ever to finish. dt={safe:.2g} is enough.")
    if dt is not None and dt > _step_for(energy, order, tolerance, _LONGEST):
        return dt, (
            f"dt={dt:g} is too long for these couplings at order {order}, and truncation_error "
            f"does not count the Trotter error. dt={safe:.2g} is safe."
        )
    return dt or safe, ""


def _step_for(energy: EnergyOperators, order: int, error: float, longest: float) -> float:
    if not energy.exists:
        return 1.0
    size = float(energy.site_sizes.max())
    if energy.is_long_range:  # no patch holds all the terms that cross a bond
        own = (max(error, 1e-10) / _ERROR_OF_MPOS[order]) ** (1 / order)
        return min(longest / size, own / energy.bond_size)
    with blas_threads(1):  # on matrices this small, more threads only wait for each other
        probed = max(_trotter_error(energy, order, _PROBE / size) / energy.size, 1e-14)
    return min(longest, _PROBE * (max(error, 1e-10) / probed) ** (1 / order)) / size


@lru_cache(maxsize=4)
def _trotter_error(energy: EnergyOperators, order: int, dt: float) -> float:
    """The size, per site, of the difference between H and what one Trotter step evolves with."""
    dimension, reach = energy.dimension, energy.reach
    width = min(energy.sites, max(2 * reach + 1, int(math.log(_PATCH_DIMENSION, dimension))))
    layout = choose_layout(width, False, dimension, 1, reach)
    halves = [np.zeros((dimension**width,) * 2, complex) for _ in range(2)]
    for i, generator in enumerate(
        bond_generators(_busiest_patch(energy, width), layout, energy.site)
    ):
        bond = LocalOperator(i * reach, len(layout.bond_sites(i)), generator)
        halves[i % 2] += bond.padded(0, width, dimension)
    # A few random vectors stand for the trace: the full matrices cost too much for large sites.
    probes = complex_normal((dimension**width, _PROBES), np.random.default_rng(0))
    moved = probes
    for layer in Schedule(order, 1, dt).all_layers():
        moved = _exponential(-1j * layer.duration, halves[layer.parity], moved)
    error = moved - _exponential(-1j * dt, halves[0] + halves[1], probes)
    junctions = max(1, (width - 2) // reach)
    return float(np.linalg.norm(error) / np.linalg.norm(probes)) / dt / math.sqrt(junctions)


def _exponential(rate: complex, generator: Array, vectors: Array) -> Array:
    """By its Taylor series, which a step this short makes quick. A constant is dropped."""
    total, term, generator = vectors.copy(), vectors, rate * traceless(generator)
    for k in count(1):
        term = generator @ term / k
        total += term
        if np.abs(term).max() < 1e-16:
            break
    return total


def _busiest_patch(energy: EnergyOperators, width: int) -> list[LocalOperator]:
    """The terms round the site where neighbours commute least, moved to start at site 0."""
    activity = energy.current_sizes * energy.site_sizes**3
    start = int(np.argmax(activity)) - width // 2
    if not energy.cyclic:
        start = min(max(start, 0), energy.sites - width)
    parts = energy.weighted(np.ones(energy.sites))
    moved = [part.moved((part.start - start) % energy.sites - part.start) for part in parts]
    return [part for part in moved if part.stop <= width]


def bond_generators(operators: Iterable[LocalOperator], layout: Layout, site: Site) -> list[Array]:
    """An operator inside one cell is shared between that cell's bonds, for less Trotter error."""
    parts: list[list[Array]] = [[] for _ in range(layout.bond_count)]
    for op in operators:
        bonds = layout.bonds_holding(n % layout.sites for n in range(op.start, op.stop))
        for bond in bonds:
            matrix = op.on_sites(layout.bond_sites(bond), layout.sites, site)
            parts[bond].append(matrix / len(bonds))
    sizes = (site.dimension ** len(layout.bond_sites(bond)) for bond in range(len(parts)))
    return [
        np.sum(matrices, axis=0) if matrices else np.zeros((size, size))
        for matrices, size in zip(parts, sizes, strict=True)
    ]
