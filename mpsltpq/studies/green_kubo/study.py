"""Transport coefficients from the Green–Kubo formula, by the response to a perturbation."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from concurrent.futures import Executor
from dataclasses import replace
from functools import cache, partial
from typing import Any

import numpy as np
from scipy.interpolate import PPoly

from ...arrays import Array, Arrays, Grid, Result
from ...checks import positive_number, real_number
from ...errors import InputError, warn_inaccurate
from ...methods.interface import Purpose, Solver, SolverState
from ...methods.settings import Method
from ...methods.time_step import time_step
from ...model.chain import Chain
from ...model.circuit import Circuit
from ...model.energy import sizes_of
from ...model.integrability import has_further_charges
from ...model.periodic import repeating_ring
from ...paths import FilePath
from ...records.declaration import Declaration
from ...records.text import quoted, text_table, with_errors
from ...running.loop import run
from ...running.plan import Plan
from ...running.request import Request, Shard, Targets
from ...running.resolve.solvers import resolve
from ...running.resolve.studies import perturbation_for
from ...running.samples import Samples, judged_stops, window_for, windowed
from ...running.store import Checkpoint
from ...running.tasks import States, Timed
from ...tensor.trotter import fine_times
from ...uncertainty.constants import BOUND, ENVELOPE, EVOLVED_SHARE, SPLINE_GAIN
from ...uncertainty.convergence_runs import losses
from ...uncertainty.estimate import Estimate, combine
from ...uncertainty.running_integrals import inverse
from ...uncertainty.trust import Quantity, all_of
from ...uncertainty.windows import Window, log_weights
from ..equation_of_state import (
    MATRIX,
    MIXING,
    ensemble_covariance,
    on_sites,
    site_mean,
    static_covariances,
    with_site_dims,
    with_site_means,
)
from ..shared.declaring import strategy_for, study
from ..shared.histories import cooling_effort, log_weights_of
from ..shared.inputs import checked_fields, checked_times
from ..shared.result_builder import ResultBuilder
from .plateau import (
    Circumstances,
    LateTimes,
    first_peaks,
    late_times,
    on_finer_grid,
    running_integral,
    smoothed,
)


class Perturbations(Timed):
    """Perturbed by exp(±εJ_b/2), two states' currents J_a differ by 2ε Re⟨δJ_a(t) δJ_b(0)⟩.

    `fields` holds one value for each charge. All values are per site, and connected within the
    sample.
    """

    name = "kicks"

    def __init__(self, solver: Solver, fields: Array, times: Array, local: bool) -> None:
        self.solver, self.fields, self.local = solver, fields, local
        # Half the default step resolves the fastest swing of a current: the integral is then good
        # to about 0.3% of its peak. On whole steps its last value can be 5% off.
        self.times = fine_times(times, 1 if solver.system.cycle else time_step(solver.stepped) / 2)
        self.grid, self.betas = (
            {"fine_time": len(self.times)},
            solver.conserved.beta(fields[:, None]),
        )
        static = {"log_z": (), "density": ("charge",), "susceptibility": MATRIX, "overlap": MATRIX}
        self.constants = with_site_dims(static, local)
        self.readings = with_site_dims({"current": ("charge",), "correlation": MATRIX}, local)
        self.readings |= {"truncation_error": ()}
        self.watched_states = self.most_states = 2 * len(fields)
        strength = perturbation_for(solver)
        self.nonlinearity = strength**2  # the share of the response that the next order may add
        self._strengths = np.array(
            [strength / (sizes_of(j).max() or 1) for j in solver.conserved.currents]
        )

    @property
    def effort(self) -> float:
        each = self.solver.effort_to_follow(self.times) + self.solver.least_effort
        return self.most_states * each + cooling_effort(self.fields)

    def begin(self, start: SolverState) -> tuple[dict[str, Any], States]:
        state = start.cooled(np.outer(self.fields, np.ones(self.solver.system.sites)))
        susceptibility, overlap = static_covariances(state)
        static = {
            "density": state.profiles[0],
            "susceptibility": susceptibility,
            "overlap": overlap,
        }
        return log_weights_of(state, self.local) | with_site_means(static, self.local), tuple(
            state.perturbed(index, sign * perturbation)
            for index, perturbation in enumerate(self._strengths)
            for sign in (1, -1)
        )

    def read(self, stop: int, states: States) -> tuple[dict[str, Any], States]:
        currents = np.stack([state.profiles[1] for state in states], axis=1)
        response = (currents[:, ::2] - currents[:, 1::2]) / (2 * self._strengths[:, None])
        by_site = {"current": currents.mean(axis=1), "correlation": response}
        return with_site_means(by_site, self.local) | losses(states), states


def _summary(run: Result) -> Iterator[str]:
    integral = "conductivity" if np.any(run["beta"]) else "diffusivity"
    yield from text_table(run, "time", with_errors(run, "correlation", integral))
    yield run.attrs["plateau"]
    if run["plateau_diffusivity"].notnull():
        yield from (quoted(run, f"plateau_{name}") for name in ("conductivity", "diffusivity"))
    for name in ("plateau_onsager", "drude_weight"):
        matrix = run[name].fillna(0)
        if matrix.any() and (matrix.size > 1 or name == "drude_weight"):
            for charge, force in np.ndindex(*matrix.shape):
                entry = run.isel(charge=charge, force=force)
                yield f"{entry['charge'].item()}, {entry['force'].item()}: {quoted(entry, name)}"


def _plot(run: Result) -> str:
    return "onsager" if "thermal_conductivity" in run else "green_kubo"


def _plan(request: Request) -> Plan:
    sampling = resolve(request, Purpose.UNIFORM)
    solver = sampling.solver
    fields = checked_fields(
        sampling.system, real_number("beta", request["beta"]), *request.potentials
    )
    if np.ptp(fields, axis=1).any():
        raise InputError("green_kubo works in equilibrium. Give one number for each potential.")
    moments = checked_times(solver.system, request["times"])
    if not solver.conserved.names:
        raise InputError("The circuit has no charges, so it has no currents. Give it charges.")
    if moments[-1] == 0:
        raise InputError("times must reach past 0 for there to be an integral.")
    width = (
        sampling.solver.stepped.settling_time
        if request["smoothing"] is None
        else request["smoothing"]
    )
    width = positive_number("smoothing", width)
    task = Perturbations(solver, fields[:, 0], moments, sampling.weighs_locally)
    arguments = solver.conserved.keywords(task.fields) | {"times": moments, "smoothing": width}
    targets = ["conductivity", "diffusivity", "correlation", "onsager", "onsager_correlation"]
    aims = ["conductivity" if task.betas[0] and len(fields) == 1 else "onsager"]
    summarise = partial(_transport, task, moments, width)
    return Plan(request, sampling, arguments, {"": task}, summarise, targets, aims)


@study(
    Declaration(
        main="conductivity",
        summary=_summary,
        plot=_plot,
        converges=True,
        takes_circuits=True,
        plan=_plan,
    )
)
def green_kubo(
    chain: Chain | Circuit,
    beta: float | None = None,
    times: Grid | None = None,
    *,
    temperature: float | None = None,
    potentials: Mapping[str, float] | None = None,
    beta_potentials: Mapping[str, float] | None = None,
    smoothing: float | None = None,
    method: Method | None = None,
    samples: int | None = None,
    seed: int | None = None,
    weights: str | None = None,
    workers: int | None = None,
    progress: bool | None = None,
    checkpoint: FilePath | Checkpoint | None = None,
    executor: Executor | None = None,
    shard: Shard | None = None,
    target_error: Targets | None = None,
    max_samples: int | None = None,
    accuracy: float | None = None,
    time_limit: float | None = None,
) -> Result:
    """Correlate the total currents in equilibrium.

    The Onsager matrix L is that of J_a = Σ L_ab ∇λ_b, where λ is β for the energy and −βμ for a
    charge. The parts of the currents that lie along the charges are projected out.

    Args:
        chain: The chain. For a `Circuit`, its first charge takes the place of the energy.
        beta: The uniform inverse temperature.
        times: When to report. The integral is taken on a finer grid of its own.
        potentials: The uniform μ of each named charge.
        beta_potentials: βμ in place of μ.
        smoothing: The time over which `smoothed_conductivity` averages each current. A plateau
            takes three times as long. By default it follows the size of h(n), and is the paper's
            10 for the paper's chain.

    Returns:
        Dataset: For the energy, over `time`: `correlation` = Re⟨δJ(t) δJ(0)⟩/N, `conductivity` = β²
            ∫₀ᵗ correlation, `smoothed_conductivity`, `diffusivity` and `trusted`. For all charges,
            over (time, charge, force): `onsager_correlation` and its integral `onsager`. The
            transport coefficients are `plateau_conductivity`, `plateau_diffusivity` and
            `plateau_onsager`. They are NaN, with a warning, unless the integral levels off within
            the trusted time. `drude_weight` is the part of a correlation that does not decay. Each
            has its `_error`.
    """
    return run(strategy_for(green_kubo, locals()))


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


def _integral(
    task: Perturbations, correlation: Estimate, read: Callable[[PPoly], Array]
) -> Estimate:
    """What is read from the running integral.

    A spline of higher degree, and a grid twice as wide, show the error of this grid.
    """
    grid, in_cycles = task.times, bool(task.solver.system.cycle)
    found = combine(lambda c: read(running_integral(grid, c, in_cycles)), correlation)
    sparse = np.unique(np.r_[0 : len(grid) : 2, len(grid) - 1])
    finer = running_integral(*on_finer_grid(grid, correlation.value))
    is_one_step = len(grid) == 2  # no grid is wider, but a straight line is rougher
    gap = read(running_integral(grid[sparse], correlation.value[sparse], is_one_step)) - found.value
    gap = np.maximum(np.abs(gap) / SPLINE_GAIN, np.abs(read(finer) - found.value))
    own = task.nonlinearity * first_peaks(grid, correlation.value) + gap * (not in_cycles)
    own = np.maximum(own, task.nonlinearity * np.abs(found.value))
    return found._replace(shifts={**found.shifts, "other": own})


def _judged(task: Perturbations, correlation: Estimate) -> dict[str, Quantity]:
    integral = _integral(task, correlation, lambda curve: curve(task.times))
    return {
        "correlation": Quantity(combine(lambda c: c[:, 0, 0], correlation), ("time",)).judged(),
        "onsager_correlation": Quantity(correlation, ("time", *MATRIX)).judged(),
        "onsager": Quantity(integral, ("time", *MATRIX)).judged(),
    }


def _transport(task: Perturbations, times: Array, smoothing: float, samples: Samples) -> Result:
    solver, grid, beta = task.solver, task.times, task.betas[0]
    asked, names = np.searchsorted(grid, times), solver.conserved.names
    to_judge = partial(_covariances, samples.values, judged_stops(len(grid)))
    window = window_for(samples, grid[-1], to_judge)
    correlation, chi = windowed(samples, window, projected_correlation).values()
    # The nonlinear part of the response does not pass through zero where the linear part does.
    sizes = np.abs(correlation.value)
    nonlinear = task.nonlinearity * np.maximum(sizes, sizes.max(axis=0) / 4)
    correlation = _before_zero(correlation).shifted({"other": nonlinear})
    chi = chi.shifted({"other": -solver.difference_error * chi.value})

    quantities = _judged(task, correlation)
    integral = quantities["onsager"].estimate
    smooth = _integral(task, correlation, lambda curve: smoothed(curve, grid, smoothing))
    for name, curve in {"conductivity": integral, "smoothed_conductivity": smooth}.items():
        quantities[name] = Quantity(combine(lambda c: beta**2 * c[:, 0, 0], curve), ("time",))
    quantities["conductivity"] = quantities["conductivity"].judged()
    quantities["diffusivity"] = Quantity(combine(_diffusivity, integral, chi), ("time",)).judged()
    quantities["susceptibility"] = Quantity(chi, MATRIX)
    quantities["fine_correlation"] = Quantity(
        correlation, ("fine_time", *MATRIX), has_replicas=True
    )
    coords = {"time": grid, "fine_time": grid, "charge": names, "force": names}
    coords |= solver.conserved.named(task.fields)
    how: dict[str, Any] = {
        "shown": asked,
        "effective_samples": chi.effective_samples,
        "width": window.width,
    }
    found = ResultBuilder(samples, quantities, samples.truncation_error, coords, **how)

    # A transport coefficient belongs to the infinite chain, so it is no error to have that one's.
    bulk = correlation.without("ring")
    reach = grid[all_of(replace(found, quantities=_judged(task, bulk)).trust(is_lenient=True))].max(
        initial=0
    )
    bond = 0 if solver.is_pure or solver.holds_any_state else solver.resolution.max_bond
    is_integrable = cache(partial(_has_further_charges, solver))
    known = Circumstances(bond, bool(solver.system.cycle), is_integrable, time_step(solver.stepped))
    late = late_times(grid, bulk, reach, smoothing, names, known)
    quantities |= _coefficients(late, chi.without("ring"), beta, task.nonlinearity)
    cut = np.maximum.accumulate(np.abs(integral.shifts.get("truncation", 0 * integral.value)))
    found.variables["conductivity_truncation_error"] = ("time", beta**2 * cut[asked, 0, 0])
    found.attrs |= {"plateau": late.finding, "bulk_trusted_time": float(reach)}
    result = found.result()
    if not late.is_level:
        warn_inaccurate(late.finding)
    last = times[result["correlation_trusted"].values].max(initial=-1)
    return result.assign(fine_correlation_trusted=("fine_time", grid <= last))


def _has_further_charges(solver: Solver) -> bool | None:
    try:
        return has_further_charges(repeating_ring(solver.system)[0])
    except InputError:  # its couplings do not repeat
        return None


def _before_zero(correlation: Estimate) -> Estimate:
    """Each gap counts that of the time before. By C(−t) = C(t)ᵀ, time 0 has one too."""
    shifts = {part: shift.copy() for part, shift in correlation.shifts.items()}
    for shift in shifts.values():
        earlier = ENVELOPE[1] * shift[1].T
        shift[0] = np.where(np.abs(earlier) > np.abs(shift[0]), earlier, shift[0])
    return correlation._replace(shifts=shifts)


def _diffusivity(onsager: Array, susceptibility: Array) -> Array:
    """The energy's own entry of the diffusion matrix L χ⁻¹.

    A charge that does not mix with the energy need have no plateau of its own.
    """
    variances = np.diagonal(susceptibility)
    mixes = susceptibility[0] ** 2 > MIXING**2 * variances[0] * variances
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
    doubt = np.nan_to_num(doubt)
    entries = np.eye(doubt.size).reshape(-1, *doubt.shape)
    moved = [read(matrix + doubt * entry, chi) for entry in entries]
    return np.linalg.norm(moved - read(matrix, chi), axis=0)


def _coefficients(
    late: LateTimes, chi: Estimate, beta: float, nonlinearity: float
) -> dict[str, Quantity]:
    """Each error joins the noise with what the doubt in every entry of the matrix could do."""
    readers: dict[str, Any] = {
        "plateau_conductivity": lambda onsager, _: beta**2 * onsager[0, 0],
        "plateau_diffusivity": _diffusivity,
        "plateau_onsager": lambda onsager, _: onsager,
        "drude_weight": lambda weight, _: weight,
    }
    if len(chi.value) > 1:
        readers["thermal_conductivity"] = lambda onsager, _: _thermal_conductivity(beta, onsager)
    found = {}
    for name, read in readers.items():
        level = late.drude_weight if name == "drude_weight" else late.plateau
        estimate = combine(read, level.mean, chi)
        doubt = level.doubt + nonlinearity * np.abs(level.mean.value)
        own = _moved_by(doubt, read, level.mean.value, chi.value)
        shifts = {**estimate.shifts, "other": own}
        if name == "drude_weight" and "truncation" in shifts:  # both runs damp it alike
            shifts["truncation"] = BOUND / EVOLVED_SHARE * shifts["truncation"]
        error = np.hypot(estimate.error, np.hypot(own, np.nan_to_num(shifts.get("truncation", 0))))
        dims = MATRIX[: np.ndim(estimate.value)]
        found[name] = Quantity(estimate._replace(shifts=shifts), dims, error=error)
    return found
