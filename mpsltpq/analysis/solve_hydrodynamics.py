"""The diffusion of heat and charges on the lattice, with the measured equation of state."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from typing import Any

import numpy as np
import scipy.sparse
import xarray as xr
from numpy.typing import ArrayLike
from scipy.integrate import solve_ivp

from ..arrays import PROFILE, Array, Grid
from ..checks import increasing_times
from ..errors import InputError, NumericalError
from ..model.system import System
from ..records.attributes import derived_attributes, protocol_of
from ..records.declaration import Declaration
from ..records.netcdf import loaded
from ..records.text import extremes, text_table
from ..uncertainty.estimate import noise_free
from ..uncertainty.flags import flagged
from ..uncertainty.trust import Quantity
from ..uncertainty.variables import names_beside
from .inputs import checked_run, require_one_chain, withheld_again
from .tables import ChargeTable, EnergyTable, Tabulated, field_change, table_for
from .transport import Coefficients, Transport, transport_from

# A site whose h(n) is a constant gets this share of the mean heat capacity, so its β just follows.
_EMPTY_SITE = 1e-7
# The tolerance of a solution that only sizes an error.
_ROUGHLY = 1e-8


def _summary(heat: xr.Dataset) -> Iterator[str]:
    yield from text_table(heat, "time", extremes(heat, "energy") | extremes(heat, "quantum_energy"))


@Declaration(main="energy", summary=_summary, plot="hydrodynamics")
def solve_hydrodynamics(
    run: xr.Dataset,
    eos: xr.Dataset,
    conductivity: ArrayLike | Callable[[Array], ArrayLike] | xr.Dataset | Sequence[xr.Dataset],
    *,
    times: Grid | None = None,
) -> xr.Dataset:
    """Solve dc(n)/dt = J(n) − J(n+1) with J(n) = L [λ(n) − λ(n−1)], from a run's first profiles.

    For energy alone this is Fourier's law, J = −κ ∇T. λ is β for the energy, and −βμ for each
    charge over which `eos` is tabulated.

    Args:
        run: A result of `relax`. It gives the chain, the first profiles and the times.
        eos: A result of `equation_of_state` or `thermodynamics` that reaches past those profiles.
        conductivity: For energy alone: a number, a function κ(T), or results of `green_kubo`. One
            result gives a constant diffusivity. Several are interpolated in β, and must span the
            profile. With charges: a constant Onsager matrix, or one result of `green_kubo`.
        times: Other times than the run's.

    Returns:
        `energy`, `current` and `local_beta` over (time, site), and the same for each charge, with
            the `_error` that the conductivity's error gives them, and an `_uncertainty` that also
            holds the table's. The run's own values are beside them as `quantum_energy` and so on.
    """
    eos = loaded(eos)
    run, system = checked_run(run)
    require_one_chain(run)
    if protocol := protocol_of(run):
        raise InputError(
            f"Hydrodynamics is solved for a profile that relaxes by itself, but this run has its "
            f"own {min(protocol)}."
        )
    if "smearing_width" in run.attrs:
        raise InputError(
            "run is coarse-grained, but the solution is not. Give the result of relax."
        )
    moments = run["time"].values if times is None else increasing_times(times)
    conserved, tabulated = system.conserved, table_for(eos, run, system)
    fields = conserved.from_named(run)[tabulated.rows]
    _require_covered(tabulated, system, fields[None])
    transport = transport_from(conductivity, system, tabulated.rows, conserved.from_named(run))
    solution, *shifted = (
        _solve(tabulated, system, fields, coefficients, moments)
        for coefficients in (transport.central, *transport.shifted)
    )
    if len(fields) > 1:  # heat alone stays between its first extremes
        _require_covered(tabulated, system, solution[2].swapaxes(0, 1))
    errors = np.sqrt(sum(((each - solution) ** 2 for each in shifted), 0 * solution))
    shifts = _shifts(tabulated, system, fields, transport, moments, solution)
    solution[2] = list(conserved.named(solution[2], tabulated.rows).values())
    variables: dict[str, Any] = {}
    run = withheld_again(run)
    for place, row in enumerate(tabulated.rows):
        names = conserved.names[row], conserved.current_names[row]
        for kind, name in enumerate((*names, f"local_{conserved.field_names[row]}")):
            own = {part: shift[kind, place] for part, shift in shifts.items()}
            estimate = noise_free(solution[kind, place]).shifted(own)
            variables |= Quantity(estimate, PROFILE, error=errors[kind, place]).variables(name)
        for name in (*names, *(f"{name}_error" for name in names)):
            variables[f"quantum_{name}"] = run[name].reindex(time=moments)
        for name in [beside for own in names for beside in names_beside(own) if beside in run]:
            variables[f"quantum_{name}"] = run[name].reindex(time=moments)
    variables["quantum_trusted"] = run["trusted"].reindex(time=moments, fill_value=False)
    attrs = derived_attributes(
        "solve_hydrodynamics", run, eos=eos, conductivity=transport.recorded, times=moments
    )
    return flagged(xr.Dataset(variables, {"time": moments, "site": run["site"]}, attrs))


def _shifts(
    tabulated: Tabulated,
    system: System,
    first: Array,
    transport: Transport,
    times: Array,
    solution: Array,
) -> dict[str, Array]:
    """What each error of the table, and the uncertainty of the conductivity, does to it."""

    def gap(table: EnergyTable | ChargeTable | None, coefficients: Coefficients) -> Array:
        with suppress(InputError, NumericalError):  # errors this large leave no equation to solve
            if table is not None:
                moved = tabulated._replace(table=table)
                return _solve(moved, system, first, coefficients, times, _ROUGHLY) - solution
        return np.nan * solution

    shifts = {part: gap(table, transport.central) for part, table in tabulated.shifted.items()}
    if transport.uncertain is None:
        shifts["input"] = np.nan * solution
    elif transport.uncertain:
        gaps = [gap(tabulated.table, each) for each in transport.uncertain]
        shifts["input"] = np.linalg.norm([*gaps, shifts.get("input", 0 * solution)], axis=0)
    return shifts


def _require_covered(tabulated: Tabulated, system: System, fields: Array) -> None:
    outside = np.argwhere(~tabulated.table.covers(fields) & system.conserved.active[0])
    if outside.size:
        time, site = outside[0]
        values = system.conserved.named(fields[time, :, site], tabulated.rows).items()
        raise InputError(
            f"eos does not reach {', '.join(f'{name} = {value:g}' for name, value in values)} on "
            f"site {site}. Tabulate it past the whole profile, and without noise: use Ensemble."
        )


def _solve(
    tabulated: Tabulated,
    system: System,
    first: Array,
    coefficients: Coefficients,
    times: Array,
    tolerance: float = 1e-9,
) -> Array:
    """Over (density, current or field; charge; time; site)."""
    table, (count, sites), empty = tabulated.table, first.shape, ~system.conserved.active[0]

    def slopes_and_currents(fields: Array) -> tuple[Array, Array]:
        slopes, before = table.slopes(fields), np.roll(fields, 1, axis=1)
        on_bonds = (slopes + np.roll(slopes, 1, axis=0)) / 2
        matrix = coefficients((fields[0] + before[0]) / 2, on_bonds)
        currents = np.einsum("nab,bn->an", matrix, fields - before)
        if not system.cyclic:
            currents[:, 0] = 0
        slopes[empty, 0] = _EMPTY_SITE * slopes[:, 0].mean(axis=0)
        return slopes, currents

    def change(time: float, flat: Array) -> Array:
        slopes, currents = slopes_and_currents(flat.reshape(first.shape))
        return field_change(slopes, currents - np.roll(currents, -1, axis=1)).ravel()

    history = first[None]
    if times[-1] > 0:
        offsets = sorted({-1, 0, 1, sites - 1, 1 - sites})
        neighbours = scipy.sparse.diags([1.0] * len(offsets), offsets, shape=(sites, sites))
        if not np.isfinite(change(0, first.ravel())).all():
            raise InputError(
                "The densities in eos do not fix β and βμ. Leave out a repeated charge."
            )
        solved = solve_ivp(
            change,
            (0, times[-1]),
            first.ravel(),
            "BDF",
            times,
            rtol=tolerance,
            atol=tolerance / 10 * np.repeat(1 / system.conserved.sizes[tabulated.rows], sites),
            jac_sparsity=scipy.sparse.kron(np.ones((count, count)), neighbours),
        )
        if not solved.success:
            raise NumericalError(f"The heat equation could not be solved: {solved.message}")
        history = solved.y.T.reshape(-1, *first.shape)
    currents = [slopes_and_currents(fields)[1] for fields in history]
    return np.array([table.densities(history), currents, history]).swapaxes(1, 2)
