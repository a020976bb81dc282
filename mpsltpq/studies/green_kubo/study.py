"""Transport coefficients from the Green–Kubo formula."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from functools import partial
from typing import TYPE_CHECKING, Any, Unpack

import numpy as np
from scipy.interpolate import PPoly

from ...arrays import Array, Arrays, Grid
from ...checks import positive_number, real_number
from ...errors import InputError
from ...estimates.jackknife import Estimate, combine
from ...estimates.variables import with_error, with_replicas
from ...estimates.windows import Window, log_weights
from ...methods.protocol import COMPANION_FACTOR, Purpose
from ...model.chain import Chain
from ...records.text import quoted, text_table, with_errors
from ...running.options import Options, checked_options
from ...running.plan import Plan
from ...running.samples import Samples
from ..shared.door import study
from ..shared.fluctuations import (
    MATRIX,
    NUDGE_ERROR,
    ensemble_covariance,
    inverse,
    on_sites,
    site_mean,
)
from ..shared.inputs import checked_fields, checked_times
from ..shared.trust import Trust, watched
from ..shared.weighting import (
    judged_stops,
    mean_truncation_error,
    sample_attributes,
    window_for,
    windowed,
)
from .kicks import NONLINEARITY, Kicks
from .plateau import LateTimes, first_peaks, late_times, running_integral, smoothed

if TYPE_CHECKING:
    import xarray as xr

# The integral's allowed error as a share of its first peak, in tolerances: 10% by default.
_INTEGRAL_TOLERANCES = 50
# A correlation between a charge and the energy that is below this is error, and a symmetry holds.
_MIXING = 1e-3
# Halving the spacing of a cubic spline gains a factor of 16 at best.
_QUADRATURE_GAIN = 8


def _summary(run: xr.Dataset) -> Iterator[str]:
    yield from text_table(run, "time", with_errors(run, "correlation", "conductivity"))
    yield run.attrs["plateau"]
    if run["plateau_diffusivity"].notnull():
        yield from (quoted(run, f"plateau_{name}") for name in ("conductivity", "diffusivity"))
    for name in ("plateau_onsager", "drude_weight"):
        matrix = run[name].fillna(0)
        if matrix.any() and (matrix.size > 1 or name == "drude_weight"):
            for charge, force in np.ndindex(*matrix.shape):
                entry = run.isel(charge=charge, force=force)
                yield f"{entry['charge'].item()}, {entry['force'].item()}: {quoted(entry, name)}"


def _plot(run: xr.Dataset) -> str:
    return "onsager" if "thermal_conductivity" in run else "green_kubo"


@study(main="conductivity", summary=_summary, plot=_plot, converges=True)
def green_kubo(
    chain: Chain,
    beta: float,
    times: Grid,
    *,
    potentials: Mapping[str, float] | None = None,
    beta_potentials: Mapping[str, float] | None = None,
    smoothing: float | None = None,
    **options: Unpack[Options],
) -> Plan:
    """Correlate the total currents in equilibrium.

    The Onsager matrix L is that of J_a = Σ L_ab ∇λ_b, where λ is β for the energy and −βμ for a
    charge. The parts of the currents that lie along the charges are projected out.

    Args:
        chain: The chain.
        beta: The uniform inverse temperature.
        times: When to report. The integral is taken on a finer grid of its own.
        potentials: The uniform μ of each named charge.
        beta_potentials: βμ in place of μ.
        smoothing: The time over which each current is averaged to find the plateau. By default
            it follows the size of h(n), and is the paper's 10 for the paper's chain.

    Returns:
        Dataset: For the energy, over `time`: `correlation` = Re⟨δJ(t) δJ(0)⟩/N, `conductivity` = β²
            ∫₀ᵗ correlation, `smoothed_conductivity`, `diffusivity` and `trusted`. For all charges,
            over (time, charge, force): `onsager_correlation` and its integral `onsager`. The
            transport coefficients are `plateau_conductivity`, `plateau_diffusivity` and
            `plateau_onsager`. They are NaN, with a warning, unless the integral levels off within
            the trusted time. `drude_weight` is the part of a correlation that does not decay. Each
            has its `_error`.
    """
    sampling = checked_options(chain, options, Purpose.UNIFORM)
    solver = sampling.solver
    fields = checked_fields(sampling.system, real_number("beta", beta), potentials, beta_potentials)
    if np.ptp(fields, axis=1).any():
        raise InputError("green_kubo works in equilibrium. Give one number for each potential.")
    moments = checked_times(solver, times)
    if moments[-1] == 0:
        raise InputError("times must reach past 0 for there to be an integral.")
    width = sampling.system.energy.settling_time if smoothing is None else smoothing
    width = positive_number("smoothing", width)
    task = Kicks(solver, fields[:, 0], moments, sampling.weighs_locally)
    arguments = solver.conserved.keywords(task.fields) | {"times": moments, "smoothing": width}
    targets = ["conductivity", "diffusivity", "correlation", "onsager", "onsager_correlation"]
    aims = ["conductivity" if fields[0, 0] and len(fields) == 1 else "onsager"]
    summarise = partial(_transport, task, moments, width)
    return Plan(sampling, arguments, {"": task}, summarise, targets, aims)


def _covariances(samples: Arrays, stops: Array | slice, window: Window) -> list[Estimate]:
    """On each site: ⟨δJ(t) δJ(0)⟩ at these stops, ⟨δJ δQ⟩ and ⟨δQ δQ⟩."""
    covariance = partial(ensemble_covariance, window=window, logs=log_weights(samples))
    currents, densities = on_sites(samples, "current"), on_sites(samples, "density")
    return [
        covariance(on_sites(samples, "correlation")[:, stops], currents[:, stops], currents[:, :1]),
        covariance(on_sites(samples, "overlap"), currents[:, 0], densities),
        covariance(on_sites(samples, "susceptibility"), densities, densities),
    ]


def projected_correlation(window: Window, samples: Arrays) -> dict[str, Estimate]:
    """C̃ = C − B χ⁻¹ Bᵀ, with B = ⟨δJ δQ⟩/N, and the susceptibility χ = ⟨δQ δQ⟩/N."""
    bare, overlap, chi = map(site_mean, _covariances(samples, slice(None), window))
    projected = combine(lambda c, b, x: c - b @ inverse(x) @ b.T, bare, overlap, chi)
    return {"correlation": projected, "susceptibility": chi}


def _integral(grid: Array, correlation: Estimate, read: Callable[[PPoly], Array]) -> Estimate:
    """What is read from the running integral. A grid twice as wide shows the error of this one."""
    found = combine(lambda c: read(running_integral(grid, c)), correlation)
    sparse = np.unique(np.r_[0 : len(grid) : 2, len(grid) - 1])
    gap = read(running_integral(grid[sparse], correlation.value[sparse])) - found.value
    own = NONLINEARITY * first_peaks(grid, correlation.value) + np.abs(gap) / _QUADRATURE_GAIN
    own = np.maximum(own, NONLINEARITY * np.abs(found.value))
    return found._replace(shifts={**found.shifts, "other": own})


def _trust(samples: Samples, errors: Array, grid: Array, correlation: Estimate) -> Trust:
    integral = _integral(grid, correlation, lambda curve: curve(grid))
    own = combine(lambda c: c[:, 0, 0], correlation)
    variables = {
        "correlation": watched(own, ["time"]),
        "onsager_correlation": watched(correlation, ["time", *MATRIX]),
        "onsager": watched(integral, ["time", *MATRIX]),
    }
    return Trust(samples, errors, variables, grid)


def _transport(task: Kicks, times: Array, smoothing: float, samples: Samples) -> xr.Dataset:
    import xarray as xr

    solver, grid, beta = task.solver, task.times, task.fields[0]
    asked, names = np.searchsorted(grid, times), solver.conserved.names
    to_judge = partial(_covariances, samples.values, judged_stops(len(grid)))
    window = window_for(samples, grid[-1], to_judge)
    correlation, chi = windowed(samples, window, projected_correlation).values()
    # The nonlinear part of the response does not pass through zero where the linear part does.
    sizes = np.abs(correlation.value)
    nonlinear = NONLINEARITY * np.maximum(sizes, sizes.max(axis=0) / 4)
    correlation = correlation.shifted({"other": nonlinear})
    chi = chi.shifted({"other": -NUDGE_ERROR * chi.value})

    gap = COMPANION_FACTOR * (samples["correlation"] - samples["rough_correlation"]).mean(axis=0)
    integral_errors = np.maximum.accumulate(np.abs(running_integral(grid, gap)(grid)))
    allowed = first_peaks(grid, correlation.value)
    allowed *= _INTEGRAL_TOLERANCES * solver.allowed_error / solver.energy.size
    errors = mean_truncation_error(samples)
    errors = np.maximum(errors, (integral_errors / allowed).max(axis=(1, 2)) * solver.allowed_error)
    trust = _trust(samples, errors, grid, correlation)
    trust.warn()
    # A transport coefficient belongs to the infinite chain, so it is no error to have that one's.
    bulk = correlation.without("ring")
    reach = grid[_trust(samples, errors, grid, bulk).trusted].max(initial=0)
    late, trusted = late_times(grid, bulk, gap, reach, smoothing, names), trust.trusted

    integral = _integral(grid, correlation, lambda curve: curve(times))
    smooth = _integral(grid, correlation, lambda curve: smoothed(curve, times, smoothing))
    curves = {
        "correlation": combine(lambda c: c[asked, 0, 0], correlation),
        "conductivity": combine(lambda onsager: beta**2 * onsager[:, 0, 0], integral),
        "smoothed_conductivity": combine(lambda onsager: beta**2 * onsager[:, 0, 0], smooth),
        "diffusivity": combine(_diffusivity, integral, chi),
        "onsager_correlation": combine(lambda c: c[asked], correlation),
        "onsager": integral,
    }
    variables = _coefficients(late, chi.without("ring"), beta, solver.sampled)
    for name, curve in curves.items():
        variables |= with_error(name, ("time", *MATRIX)[: curve.value.ndim], curve, solver.sampled)
    variables |= with_error("susceptibility", MATRIX, chi, solver.sampled)
    variables |= with_replicas(
        "fine_correlation", ("fine_time", *MATRIX), correlation, solver.sampled
    )
    variables["conductivity_truncation_error"] = ("time", beta**2 * integral_errors[asked, 0, 0])
    variables |= {"truncation_error": ("time", errors[asked]), "trusted": ("time", trusted[asked])}
    attrs = {"plateau": late.finding, "allowed_conductivity_error": beta**2 * allowed[0, 0]}
    attrs |= {"bulk_trusted_time": float(reach)} | trust.attrs
    attrs |= sample_attributes(samples, chi.worth, window.width)
    coords = {"time": times, "charge": names, "force": names} | solver.conserved.named(task.fields)
    return xr.Dataset(variables, coords | {"fine_time": grid}, attrs).assign(samples.dataset())


def _diffusivity(onsager: Array, susceptibility: Array) -> Array:
    """The energy's own entry of the diffusion matrix L χ⁻¹.

    A charge that does not mix with the energy need have no plateau of its own.
    """
    variances = np.diagonal(susceptibility)
    mixes = susceptibility[0] ** 2 > _MIXING**2 * variances[0] * variances
    row = np.where(mixes, onsager[..., 0, :], np.nan_to_num(onsager[..., 0, :]))
    return row @ inverse(susceptibility)[:, 0]


def _thermal_conductivity(beta: float, onsager: Array) -> Array:
    """With the potentials left to settle until no charge flows: β² over the corner of L⁻¹."""
    if np.isnan(onsager).any():
        return np.array(np.nan)
    carried = onsager[0, 1:] @ inverse(onsager[1:, 1:]) @ onsager[1:, 0]
    return beta**2 * (onsager[0, 0] - carried)


def _moved_by(doubt: Array, read: Callable[..., Array], matrix: Array, chi: Array) -> Array:
    """How far a coefficient moves, if each entry of its matrix is off by so much independently."""
    doubt = np.nan_to_num(doubt + NONLINEARITY * np.abs(matrix))
    entries = np.eye(doubt.size).reshape(-1, *doubt.shape)
    shifts = [read(matrix + doubt * entry, chi) - read(matrix, chi) for entry in entries]
    return np.linalg.norm(shifts, axis=0)


def _coefficients(late: LateTimes, chi: Estimate, beta: float, sampled: bool) -> dict[str, Any]:
    """Each error joins the noise with what the doubt in every entry of the matrix could do."""
    readers: dict[str, Any] = {
        "plateau_conductivity": lambda onsager, _: beta**2 * onsager[0, 0],
        "plateau_diffusivity": _diffusivity,
        "plateau_onsager": lambda onsager, _: onsager,
        "drude_weight": lambda weight, _: weight,
    }
    if len(chi.value) > 1:
        readers["thermal_conductivity"] = lambda onsager, _: _thermal_conductivity(beta, onsager)
    variables: dict[str, Any] = {}
    for name, read in readers.items():
        level = late.drude_weight if name == "drude_weight" else late.plateau
        estimate = combine(read, level.mean, chi)
        own, other = (
            _moved_by(doubt, read, level.mean.value, chi.value)
            for doubt in (level.doubt, level.variation)
        )
        shifts, dims = {**estimate.shifts, "other": own}, MATRIX[: np.ndim(estimate.value)]
        if (cut := shifts.get("truncation")) is not None:
            # What truncation adds to the doubt stands under that name, so that it gets its advice.
            other = np.minimum(own, other)
            whole = np.copysign(np.sqrt(cut**2 + (own**2 - other**2)), cut)
            shifts |= {"truncation": whole, "other": other}
        estimate = estimate._replace(shifts=shifts)
        variables |= with_error(name, dims, estimate, sampled)
        variables[f"{name}_error"] = (dims, np.hypot(estimate.error if sampled else 0, own))
    return variables
