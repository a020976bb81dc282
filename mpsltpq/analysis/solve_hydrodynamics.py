"""The heat equation on the lattice, with the measured equation of state."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import scipy.sparse
import xarray as xr
from numpy.typing import ArrayLike
from scipy.integrate import solve_ivp

from ..arrays import Array
from ..checks import increasing_times, positive_number
from ..errors import InputError, NumericalError
from ..sampling.record import derived_attributes, require_result, settings_of
from .energy_table import EnergyTable
from .inputs import PROFILE, chain_of_run

# From β and de/dβ on a bond to L = κ/β², the coefficient in J = L ∇β, which is finite at β = 0.
Transport = Callable[[Array, Array], Array]


def solve_hydrodynamics(
    run: xr.Dataset,
    eos: xr.Dataset,
    conductivity: float | Callable[[Array], ArrayLike] | xr.Dataset | Sequence[xr.Dataset],
    *,
    times: ArrayLike | None = None,
) -> xr.Dataset:
    """Solve de(n)/dt = J(n) − J(n+1) with J(n) = −κ [T(n) − T(n−1)], from a run's first profile.

    Args:
        run: A result of `relax`. It gives the chain, the first profile and the times.
        eos: A result of `equation_of_state` whose β reach past those of the profile.
        conductivity: A number, a function κ(T), or results of `green_kubo`. One result gives a
            constant diffusivity. Several are interpolated in β, and must span the profile.
        times: Other times than the run's.

    Returns:
        `energy`, `current` and `local_beta` over (time, site), with the `_error` that the
        conductivity's error gives them, and the run's own values as `quantum_energy` and
        `quantum_current` where it has them.
    """
    chain, beta = chain_of_run(run), run["beta"].values
    if "smearing_width" in run.attrs:
        raise InputError(
            "run is coarse-grained, but the solution is not. Give the result of relax."
        )
    moments = run["time"].values if times is None else increasing_times(times)
    table = EnergyTable(eos, chain, beta)
    if (outside := np.flatnonzero(~((table.lowest <= beta) & (beta <= table.highest)))).size:
        raise InputError(
            f"eos gives no falling energy at β = {beta[outside[0]]:g} on site {outside[0]}. "
            "Tabulate it past the whole profile, and without noise: use Ensemble."
        )
    central, upper, recorded = _transport(conductivity, beta)
    solution = _solve(table, beta, chain.cyclic, central, moments)
    shifted = solution if upper is central else _solve(table, beta, chain.cyclic, upper, moments)
    variables: dict[str, Any] = {}
    for name, values in solution.items():
        variables |= {
            name: (PROFILE, values),
            f"{name}_error": (PROFILE, abs(shifted[name] - values)),
        }
    attrs = derived_attributes(
        "solve_hydrodynamics", run, eos=eos, conductivity=recorded, times=moments
    )
    result = xr.Dataset(variables, {"time": moments, "site": run["site"]}, attrs)
    for name in ("energy", "energy_error", "current", "current_error"):
        result[f"quantum_{name}"] = run[name].reindex(time=moments)
    return result.assign(quantum_trusted=run["trusted"].reindex(time=moments, fill_value=False))


def _transport(conductivity: Any, beta: Array) -> tuple[Transport, Transport, object]:
    """The coefficient, the same raised by its error, and what to record of it."""
    results = [conductivity] if isinstance(conductivity, xr.Dataset) else conductivity
    if isinstance(results, Sequence) and not isinstance(results, str) and results:
        return _from_green_kubo(results, beta)
    if beta.min() <= 0:
        raise InputError("A conductivity κ needs β > 0 everywhere. Give results of green_kubo.")
    constant = None if callable(conductivity) else positive_number("conductivity", conductivity)

    def from_kappa(bond_beta: Array, slope: Array) -> Array:
        kappa = np.asarray(constant or conductivity(1 / bond_beta), dtype=float)
        if not np.all((kappa >= 0) & np.isfinite(kappa)):
            raise InputError("conductivity(T) must be finite and not negative over the profile.")
        return kappa / bond_beta**2

    grid = np.linspace(beta.min(), beta.max(), 21)
    sampled = {"beta": grid, "conductivity": from_kappa(grid, grid) * grid**2}
    return from_kappa, from_kappa, constant or sampled


def _from_green_kubo(
    results: Sequence[xr.Dataset], beta: Array
) -> tuple[Transport, Transport, object]:
    names = ("beta", "plateau_diffusivity", "plateau_diffusivity_error")
    for result in results:
        require_result("conductivity", result, "green_kubo", plateau_diffusivity=())
        if np.isnan(result["plateau_diffusivity"]):
            raise InputError(
                f"conductivity at β = {float(result['beta']):g}: {result.attrs['plateau']}"
            )
    betas, values, errors = np.array(sorted([float(r[name]) for name in names] for r in results)).T
    if len(results) > 1 and not betas[0] - 1e-9 <= beta.min() <= beta.max() <= betas[-1] + 1e-9:
        raise InputError(
            f"The profile has β from {beta.min():g} to {beta.max():g}, but the conductivities "
            f"only from {betas[0]:g} to {betas[-1]:g}. Add results of green_kubo that span it."
        )

    def transport(diffusivities: Array) -> Transport:
        return lambda bond_beta, slope: -slope * np.interp(bond_beta, betas, diffusivities)

    return transport(values), transport(values + errors), [settings_of(r) for r in results]


def _solve(
    table: EnergyTable, beta: Array, cyclic: bool, transport: Transport, times: Array
) -> dict[str, Array]:
    def current(beta: Array) -> Array:
        slope = table.slope(beta)
        before, slope_before = np.roll(beta, 1, axis=-1), np.roll(slope, 1, axis=-1)
        flow = transport((beta + before) / 2, (slope + slope_before) / 2) * (beta - before)
        if not cyclic:
            flow[..., 0] = 0
        return flow

    def change(time: float, beta: Array) -> Array:
        flow = current(beta)
        return (flow - np.roll(flow, -1)) / table.slope(beta)

    sites = len(beta)
    offsets = sorted({-1, 0, 1, sites - 1, 1 - sites})
    neighbours = scipy.sparse.diags([1.0] * len(offsets), offsets, shape=(sites, sites))
    profiles = beta[None]
    if times[-1] > 0:
        scale = np.abs(beta).max() or 1
        solved = solve_ivp(
            change,
            (0, times[-1]),
            beta,
            "BDF",
            times,
            rtol=1e-9,
            atol=1e-10 * scale,
            jac_sparsity=neighbours,
        )
        if not solved.success:
            raise NumericalError(f"The heat equation could not be solved: {solved.message}")
        profiles = solved.y.T
    return {"energy": table.energy(profiles), "current": current(profiles), "local_beta": profiles}
