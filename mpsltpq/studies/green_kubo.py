"""Transport coefficients from the Green–Kubo formula."""

from collections.abc import Mapping
from functools import partial
from typing import TYPE_CHECKING, Any, Unpack

import numpy as np
from numpy.typing import ArrayLike

from ..arrays import Array
from ..checks import positive_number, real_number
from ..errors import InputError
from ..methods.base import COMPANION_FACTOR, Method
from ..model.chain import Chain
from ..sampling.jackknife import Estimate, combine, weighted_mean
from ..sampling.options import DEFAULT_SAMPLES, LongRun, Sampling
from ..sampling.plan import Plan
from ..sampling.samples import Samples
from ..sampling.variables import with_error
from .fluctuations import MATRIX, ensemble_covariance, inverse
from .inputs import checked_fields, checked_times, sampling_for
from .kicks import NONLINEARITY, Kicks
from .plateau import LateTimes, first_peaks, late_times, running_integral, smoothed
from .trust import sample_attributes, trusted_times, warn_of_lost_trust

if TYPE_CHECKING:
    import xarray as xr

# The integral's allowed error as a share of its first peak, in tolerances: 10% by default.
_INTEGRAL_TOLERANCES = 50
# A correlation between a charge and the energy that is below this is error, and a symmetry holds.
_MIXING = 1e-3


def green_kubo(
    chain: Chain,
    beta: float,
    times: ArrayLike,
    *,
    potentials: Mapping[str, float] | None = None,
    beta_potentials: Mapping[str, float] | None = None,
    smoothing: float | None = None,
    method: Method | None = None,
    samples: int = DEFAULT_SAMPLES,
    seed: int | None = None,
    workers: int | None = None,
    progress: bool | None = None,
    **long_run: Unpack[LongRun],
) -> "xr.Dataset":
    """Correlate the total currents in equilibrium. The other keywords are those of `relax`.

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
        For the energy, over `time`: `correlation` = Re⟨δJ(t) δJ(0)⟩/N, `conductivity` = β² ∫₀ᵗ
            correlation, `smoothed_conductivity`, `diffusivity` and `trusted`. For all charges,
            over (time, charge, force): `onsager_correlation` and its integral `onsager`. The
            transport coefficients are `plateau_conductivity`, `plateau_diffusivity` and
            `plateau_onsager`. They are NaN, with a warning, unless the integral levels off within
            the trusted time. `drude_weight` is the part of a correlation that does not decay.
            Each has its `_error`.
    """
    sampling = sampling_for(chain, method, samples, seed, workers, progress, long_run)
    return plan_green_kubo(sampling, beta, times, smoothing, potentials, beta_potentials).run()


def plan_green_kubo(
    sampling: Sampling,
    beta: object,
    times: object,
    smoothing: object = None,
    potentials: object = None,
    beta_potentials: object = None,
) -> Plan:
    solver = sampling.solver
    fields = checked_fields(solver, real_number("beta", beta), potentials, beta_potentials)
    if np.ptp(fields, axis=1).any():
        raise InputError("green_kubo works in equilibrium. Give one number for each potential.")
    moments = checked_times(solver, times)
    if moments[-1] == 0:
        raise InputError("times must reach past 0 for there to be an integral.")
    width = solver.energy.settling_time if smoothing is None else smoothing
    width = positive_number("smoothing", width)
    task = Kicks(solver.for_uniform_states(), fields[:, 0], moments)
    arguments = solver.conserved.keywords(task.fields) | {"times": moments, "smoothing": width}
    notes = {} if task.solver is solver else {"caveat": "The ring stands for an infinite chain."}
    targets = ["conductivity", "diffusivity", "correlation", "onsager", "onsager_correlation"]
    summarise = partial(_transport, task, moments, width)
    return Plan("green_kubo", sampling, arguments, {"": task}, summarise, targets, notes)


def projected_correlation(samples: Samples) -> tuple[Estimate, Estimate]:
    """C̃ = C − B χ⁻¹ Bᵀ, with B = ⟨δJ δQ⟩/N, and the susceptibility χ = ⟨δQ δQ⟩/N."""
    covariance = partial(
        ensemble_covariance, log_weights=samples["log_z"], sites=samples.task.solver.chain.sites
    )
    currents, densities = samples["current"], samples["density"]
    bare = covariance(samples["correlation"], currents, currents[:, :1])
    overlap = covariance(samples["overlap"], currents[:, 0], densities)
    chi = covariance(samples["susceptibility"], densities, densities)
    return combine(lambda c, b, x: c - b @ inverse(x) @ b.T, bare, overlap, chi), chi


def _transport(task: Kicks, times: Array, smoothing: float, samples: Samples) -> "xr.Dataset":
    import xarray as xr

    solver, grid, beta = task.solver, task.times, task.fields[0]
    asked, names = np.searchsorted(grid, times), solver.conserved.names
    correlation, chi = projected_correlation(samples)

    gap = COMPANION_FACTOR * (samples["correlation"] - samples["rough_correlation"]).mean(axis=0)
    integral_errors = np.maximum.accumulate(np.abs(running_integral(grid, gap)(grid)))
    allowed = first_peaks(grid, correlation.value)
    allowed *= _INTEGRAL_TOLERANCES * solver.allowed_error / solver.energy.size
    errors = weighted_mean(samples["truncation_error"], samples["log_z"]).value
    errors = np.maximum(errors, (integral_errors / allowed).max(axis=(1, 2)) * solver.allowed_error)
    warn_of_lost_trust(solver, grid, errors)
    trusted = trusted_times(solver, errors)
    late = late_times(grid, correlation, gap, grid[trusted].max(initial=0), smoothing, names)

    integral = combine(lambda c: running_integral(grid, c)(times), correlation)
    smooth = combine(lambda c: smoothed(running_integral(grid, c), times, smoothing), correlation)
    curves = {
        "correlation": combine(lambda c: c[asked, 0, 0], correlation),
        "conductivity": combine(lambda onsager: beta**2 * onsager[:, 0, 0], integral),
        "smoothed_conductivity": combine(lambda onsager: beta**2 * onsager[:, 0, 0], smooth),
        "diffusivity": combine(_diffusivity, integral, chi),
        "onsager_correlation": combine(lambda c: c[asked], correlation),
        "onsager": integral,
    }
    variables = _coefficients(late, chi, beta, solver.sampled)
    for name, curve in curves.items():
        variables |= with_error(name, ("time", *MATRIX)[: curve.value.ndim], curve, solver.sampled)
    variables |= with_error("susceptibility", MATRIX, chi, solver.sampled)
    variables["conductivity_truncation_error"] = ("time", beta**2 * integral_errors[asked, 0, 0])
    variables |= {"truncation_error": ("time", errors[asked]), "trusted": ("time", trusted[asked])}
    attrs = {"plateau": late.finding, "allowed_conductivity_error": beta**2 * allowed[0, 0]}
    attrs |= sample_attributes(solver, samples["log_z"])
    coords = {"time": times, "charge": names, "force": names} | solver.conserved.named(task.fields)
    coords |= {"fine_time": grid} if solver.sampled else {}
    return xr.Dataset(variables, coords, attrs).assign(samples.dataset())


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
        doubt = np.nan_to_num(level.doubt + NONLINEARITY * np.abs(level.mean.value))
        entries = np.eye(doubt.size).reshape(-1, *doubt.shape)
        shifts = [read(level.mean.value + doubt * e, chi.value) - estimate.value for e in entries]
        error = np.hypot(estimate.error if sampled else 0, np.linalg.norm(shifts, axis=0))
        dims = MATRIX[: np.ndim(estimate.value)]
        variables |= {name: (dims, estimate.value), f"{name}_error": (dims, error)}
    return variables
