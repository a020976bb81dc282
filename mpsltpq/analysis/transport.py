"""What a user gives as `conductivity`, as the matrix L in J = L ∇λ."""

from collections.abc import Callable, Sequence
from os import PathLike
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from ..arrays import Array
from ..checks import positive_number, shown
from ..errors import InputError, warn_inaccurate
from ..model.system import System
from ..records.attributes import require_result, settings_of, system_of_result
from ..records.netcdf import loaded
from ..uncertainty.variables import uncertainty_of

# From β (bond) and dc/dλ (bond, a, b) to L (bond, a, b). For heat alone L = κ/β², finite at β = 0.
Coefficients = Callable[[Array, Array], Array]
# A change of a field, times the size of its density. It moves the paper's diffusivity by about 4%.
_NEAR = 0.05


class Transport(NamedTuple):
    central: Coefficients
    shifted: list[Coefficients]  # one for each independent error
    recorded: object
    # The same for each independent uncertainty, or None if those are unknown.
    uncertain: list[Coefficients] | None


def transport_from(conductivity: Any, system: System, rows: list[int], fields: Array) -> Transport:
    """`rows` are the densities that are solved for. `fields` are the run's, for all densities."""
    beta = fields[0]
    results: Any = (
        [conductivity] if isinstance(conductivity, xr.Dataset | str | PathLike) else conductivity
    )
    if isinstance(results, Sequence):
        results = [loaded(each) for each in results]
    if (
        isinstance(results, Sequence)
        and results
        and all(isinstance(r, xr.Dataset) for r in results)
    ):
        results = [own for result in results for own in _as_plateaus(result)]
        for result in results:
            _require_plateau(result, system)
        coupled = len(rows) > 1
        found = (
            _from_onsager(results, system, rows) if coupled else _from_diffusivities(results, beta)
        )
        _warn_of_distant_fields(results, system, fields)
        return found
    if len(rows) > 1:
        matrix = _checked_matrix(conductivity, [system.conserved.names[row] for row in rows])
        return Transport(_constant(matrix), [], matrix, [])
    if beta.min() <= 0:
        raise InputError("A conductivity κ needs β > 0 everywhere. Give results of green_kubo.")
    constant = None if callable(conductivity) else positive_number("conductivity", conductivity)

    def from_kappa(bond_beta: Array, slopes: Array) -> Array:
        kappa = np.asarray(constant or conductivity(1 / bond_beta), dtype=float)
        if not np.all((kappa >= 0) & np.isfinite(kappa)):
            raise InputError("conductivity(T) must be finite and not negative over the profile.")
        return (kappa / bond_beta**2)[:, None, None]

    grid = np.linspace(beta.min(), beta.max(), 21)
    sampled = {"beta": grid, "conductivity": from_kappa(grid, grid)[:, 0, 0] * grid**2}
    return Transport(from_kappa, [], constant or sampled, [])


def _as_plateaus(result: xr.Dataset) -> list[xr.Dataset]:
    """One of `transport` as one of `green_kubo` for each β, with lengths in sites."""
    if "regime" not in result:
        return [result]
    legs, found = result.attrs["legs"], xr.Dataset()
    for name, factor in {"diffusivity": legs**2, "onsager": legs}.items():
        for end in ("", "_error", "_uncertainty"):
            found[f"plateau_{name}{end}"] = factor * result[f"{name}{end}"]
    found.attrs = result.attrs | {"plateau": "A current is not diffusive, or has not settled."}
    return [found.sel(beta=b) for b in found["beta"].values] if "beta" in found.dims else [found]


def _require_plateau(result: xr.Dataset, system: System) -> None:
    require_result("conductivity", result, "transport or green_kubo", plateau_diffusivity=())
    other = system_of_result(result)
    if not system.has_the_terms_of(other):
        raise InputError(f"conductivity is for {other!r}, but the run is for {system!r}.")
    if np.isnan(result["plateau_diffusivity"]):
        raise InputError(
            f"conductivity at β = {float(result['beta']):g}: {result.attrs['plateau']}"
        )


def _warn_of_distant_fields(results: Sequence[xr.Dataset], system: System, fields: Array) -> None:
    """Coefficients are held constant in the potentials, and in β too if there is one result."""
    profiles = system.conserved.named(fields)
    for result in results:
        sizes = {
            name: size
            for conserved in (system.conserved, system_of_result(result).conserved)
            for name, size in zip(conserved.field_names, conserved.sizes, strict=True)
            if name != "beta" or len(results) == 1
        }
        for name, size in sizes.items():
            found_at, profile = float(result.get(name, 0)), profiles.get(name, np.zeros(1))
            if abs(found_at - np.clip(found_at, profile.min(), profile.max())) * size > _NEAR:
                warn_inaccurate(
                    f"conductivity was found at {name} = {found_at:g}, but the run has from "
                    f"{profile.min():g} to {profile.max():g}. Run green_kubo within that range."
                )
                return


def _from_diffusivities(results: Sequence[xr.Dataset], beta: Array) -> Transport:
    names = ("beta", "plateau_diffusivity", "plateau_diffusivity_error")
    rows = [[*(r[name] for name in names), uncertainty_of(r, names[1])] for r in results]
    betas, values, errors, uncertainties = np.array(sorted(list(map(float, r)) for r in rows)).T
    if len(results) > 1 and not betas[0] - 1e-9 <= beta.min() <= beta.max() <= betas[-1] + 1e-9:
        raise InputError(
            f"The profile has β from {beta.min():g} to {beta.max():g}, but the conductivities "
            f"only from {betas[0]:g} to {betas[-1]:g}. Add results of green_kubo that span it."
        )

    def diffusing(constants: Array) -> Coefficients:
        return lambda at, slopes: -slopes * np.interp(at, betas, constants)[:, None, None]

    uncertain = [diffusing(values + uncertainties)] if np.isfinite(uncertainties).all() else None
    recorded = list(map(settings_of, results))
    return Transport(diffusing(values), [diffusing(values + errors)], recorded, uncertain)


def _from_onsager(results: Sequence[xr.Dataset], system: System, rows: list[int]) -> Transport:
    if len(results) > 1:
        raise InputError("With several charges, give one result of green_kubo, at the mean fields.")
    [result] = results
    names = system.conserved.names
    if any(sorted(result[dim].values) != sorted(names) for dim in ("charge", "force")):
        raise InputError(
            f"conductivity must be for the charges {', '.join(system.conserved.charges)}."
        )
    result = result.sel(charge=names, force=names).transpose(..., "charge", "force")
    whole = result["plateau_onsager"].values
    if np.isnan(whole).any():
        raise InputError(f"conductivity has no whole Onsager matrix. {result.attrs['plateau']}")
    # No charge that is left out flows, so the rest have the inverse of their own block of L⁻¹.
    matrix = np.linalg.inv(np.linalg.inv((whole + whole.T) / 2)[np.ix_(rows, rows)])

    def shifted(errors: Array) -> list[Coefficients]:
        errors, found = np.maximum(errors, errors.T)[np.ix_(rows, rows)], []
        for a, b in zip(*np.triu_indices(len(rows)), strict=True):
            moved = matrix.copy()
            moved[a, b] = moved[b, a] = matrix[a, b] + errors[a, b]
            found.append(_constant(moved))
        return found

    errors = result["plateau_onsager_error"].values
    total = uncertainty_of(result, "plateau_onsager")
    uncertain = shifted(total.values) if total.notnull().all() else None
    return Transport(_constant(matrix), shifted(errors), [settings_of(result)], uncertain)


def _checked_matrix(conductivity: Any, names: list[str]) -> Array:
    try:
        if isinstance(conductivity, pd.DataFrame) and not isinstance(
            conductivity.index, pd.RangeIndex
        ):
            conductivity = conductivity.loc[names, names]
        elif isinstance(conductivity, xr.DataArray) and conductivity.indexes:
            labelled = conductivity.sel(dict.fromkeys(conductivity.indexes, names))
            conductivity = labelled.transpose("charge", ..., missing_dims="ignore")
        matrix = np.array(conductivity, dtype=float)
    except (TypeError, ValueError, KeyError):
        matrix = np.zeros(0)
    if matrix.shape != (len(names),) * 2 or not np.isfinite(matrix).all():
        raise InputError(
            f"conductivity must be a result of green_kubo, or the Onsager matrix over "
            f"({', '.join(names)}), not {shown(conductivity)}."
        )
    if np.linalg.eigvalsh(matrix + matrix.T)[0] < 0:
        raise InputError("The Onsager matrix has a negative eigenvalue, so it would lower entropy.")
    return matrix


def _constant(matrix: Array) -> Coefficients:
    return lambda bond_beta, slopes: np.broadcast_to(matrix, slopes.shape)
