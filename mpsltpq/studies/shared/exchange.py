"""What a drive and baths put into each site, as further operators for a history to follow."""

from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
from scipy.interpolate import make_interp_spline
from scipy.ndimage import maximum_filter1d

from ...arrays import Array
from ...errors import InputError
from ...methods.interface import Solver
from ...model.local import LocalOperator, local_sum
from ...model.long_range import Flow, LongRangeOperator
from ...model.protocols.amplitude import Amplitude
from ...model.protocols.dissipation import inflows
from ...model.protocols.drive import Driving
from ...model.system import System
from ...model.terms import LARGEST_OPERATOR
from ...uncertainty.constants import BOUND, SPLINE_GAIN
from ...uncertainty.estimate import Estimate, combine, stacked
from ...uncertainty.trust import Quantity

# The degree of the spline through the readings, and the Gauss points between two of them.
_DEGREE, _POINTS = 5, 7
FEWEST_READINGS = _DEGREE + 1
_OF_DRIVE, _OF_BATHS = ("work", "power", "drive_amplitude"), ("inflow", "site_inflow", "bath")


def source_operators(system: System) -> dict[str, list[LocalOperator]]:
    energy, dynamics, conserved = system.energy, system.dynamics, system.conserved
    found = {}
    if system.cycle:
        return {}
    if energy.pairs:
        return _long_range_sources(system)
    if dynamics.drive:
        _require_room(system, "drive", dynamics.drive.span)
        for number, each in enumerate(dynamics.drive.channels):
            found[_heating_name(number)] = each.heating(energy)
    for number, bath in enumerate(dynamics.baths):
        _require_room(system, "bath", max((jump.span for jump in bath.jumps), default=1))
        for name, own in zip(conserved.names, conserved.densities, strict=True):
            found[_inflow_name(number, name)] = inflows(bath.jumps, own, energy)
    return {name: _summed(parts, system) for name, parts in found.items()}


def _long_range_sources(system: System) -> dict[str, list[LocalOperator]]:
    dynamics, conserved, found = system.dynamics, system.conserved, {}
    for number, each in enumerate(dynamics.drive.channels if dynamics.drive else ()):
        found[_heating_name(number)] = system.energy.family, Flow(each.operator.family)
    for number, bath in enumerate(dynamics.baths):
        for name, family in zip(conserved.names, conserved.families, strict=True):
            found[_inflow_name(number, name)] = family, Flow(None, bath.jumps)
    return {
        name: [LongRangeOperator(family, flow, row, family.size) for row in np.eye(system.sites)]
        for name, (family, flow) in found.items()
    }


def _summed(parts: Sequence[Sequence[LocalOperator]], system: System) -> list[LocalOperator]:
    """One operator for each site, from parts that may begin before a ring's first site."""
    dimension, sums = system.site.dimension, []
    for n, own in enumerate(parts):
        total = (
            local_sum(own, dimension) if own else LocalOperator(n, 1, np.zeros((dimension,) * 2))
        )
        sums.append(total.moved(system.sites * (total.start < 0)))
    return sums


def _require_room(system: System, kind: str, span: int) -> None:
    width = max(h.span for h in system.energy.densities) + 2 * (span - 1)
    if system.cyclic and width > system.sites:
        raise InputError(f"With this {kind}, a ring needs {width} sites or more. Raise sites.")
    if system.site.dimension ** min(width, system.sites) > LARGEST_OPERATOR:
        raise InputError(f"What this {kind} puts into a site is too wide to measure. Shorten it.")


def _inflow_name(bath: int, charge: str) -> str:
    return f"_inflow_{bath}_{charge}"


def inflow_quantities(estimates: Mapping[str, Estimate], system: System) -> dict[str, Quantity]:
    """What each bath puts in, and what each site gains. The estimates may be over time too."""
    leading = ("time",) * (axis := np.ndim(estimates["energy"].value) - 1)
    by_bath = [
        stacked([estimates[_inflow_name(bath, name)] for name in system.conserved.names], axis)
        for bath in range(len(system.dynamics.baths))
    ]
    total, on_site = (combine(partial(np.sum, axis=a), stacked(by_bath, axis)) for a in (-1, -3))
    return {
        "inflow": Quantity(total, (*leading, "bath", "charge")),
        "site_inflow": Quantity(on_site, (*leading, "charge", "site")),
    }


def _heating_name(channel: int) -> str:
    """No name that a user gives begins with an underscore."""
    return f"_heating{channel or ''}"


def work_and_power(
    grid: Array, means: Mapping[str, Estimate], drive: Driving
) -> dict[str, Estimate]:
    works, powers = [], []
    for number, each in enumerate(drive.channels):
        heating, amplitudes = means[_heating_name(number)], each.amplitude.curve(grid)[:, None]
        works.append(work_done(grid, heating, each.amplitude))
        powers.append(combine(partial(np.multiply, amplitudes), heating))
    return {
        n: combine(partial(np.sum, axis=0), stacked(own))
        for n, own in (("work", works), ("power", powers))
    }


def drive_coordinates(drive: Driving, times: Array) -> dict[str, Any]:
    values = np.transpose([each.amplitude.curve(times) for each in drive.channels])
    several = len(drive.channels) > 1
    return {"drive_amplitude": (("time", "drive"), values) if several else ("time", values[:, 0])}


def work_done(grid: Array, heating: Estimate, amplitude: Amplitude) -> Estimate:
    """∫ a(t) × heating dt, up to each time.

    A spline of higher degree shows the error of the readings' spacing. Where the heating has a
    kink no degree helps, and a grid twice as wide shows it.
    """
    if len(grid) == 1:
        return combine(np.zeros_like, heating)
    edges = np.union1d(grid, amplitude.curve.x[amplitude.curve.x < grid[-1]])
    points, weights = np.polynomial.legendre.leggauss(_POINTS)
    halves = np.diff(edges)[:, None] / 2
    nodes = edges[:-1, None] + halves * (1 + points)
    weights = halves * weights * amplitude.curve(nodes)

    def integral(values: Array, kept: Array | slice = slice(None), degree: int = _DEGREE) -> Array:
        degree = min(degree, len(grid[kept]) - 1)
        spline = make_interp_spline(grid[kept], values[kept], degree, check_finite=False)
        pieces = sum(w[:, None] * spline(t) for w, t in zip(weights.T, nodes.T, strict=True))
        return np.pad(np.cumsum(pieces, axis=0), ((1, 0), (0, 0)))[np.searchsorted(edges, grid)]

    found = combine(integral, heating)
    sparse = integral(heating.value, np.unique(np.r_[0 : len(grid) : 2, len(grid) - 1]))
    higher = integral(heating.value, degree=_DEGREE + 2)
    own, gap = found.shifts.get("trotter", 0), BOUND * (found.value - higher)
    # Under a pulse the gaps change their sign from one reading to the next, so neighbours count.
    size = maximum_filter1d(np.hypot(gap, (sparse - found.value) / SPLINE_GAIN), 3, axis=0)
    gap = np.copysign(size, gap) * (grid > 0)[:, None]
    return found._replace(
        shifts={**found.shifts, "trotter": np.copysign(np.hypot(own, gap), own + gap)}
    )


def require_free_names(solver: Solver, names: list[str], also: Sequence[str] = ()) -> None:
    dynamics = solver.dynamics
    for name in set(names) & {
        *_OF_DRIVE * bool(dynamics.drive),
        *_OF_BATHS * bool(dynamics.baths),
        *also,
    }:
        raise InputError(f"This result uses the name {name!r} already. Choose another.")


def has_inflow(solver: Solver) -> bool:
    """The baths of a circuit act between its cycles, so they have no rate at its times."""
    return bool(solver.dynamics.baths) and not solver.system.cycle


def bath_coordinates(solver: Solver) -> dict[str, Any]:
    count = len(solver.dynamics.baths) * has_inflow(solver)
    return {"bath": np.arange(count), "charge": solver.conserved.names} if count else {}
