"""The conductivity that Fourier's law, J = −κ ∇T, reads from a run or from a steady state."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np
import xarray as xr

from ..arrays import PROFILE, Array
from ..checks import real_number
from ..errors import InputError, warn_inaccurate
from ..model.stiffness import without_field
from ..model.system import System
from ..records.attributes import (
    derived_attributes,
    first_settings,
    in_label_order,
    require_result,
    system_of_result,
)
from ..records.declaration import Declaration
from ..records.netcdf import loaded
from ..records.text import extremes, quoted, text_table
from ..running.resolve.steps import stiff_fields
from ..uncertainty.estimate import Estimate, combine, noise_free
from ..uncertainty.extrapolation import still_to_come, with_bond_bias
from ..uncertainty.flags import flagged
from ..uncertainty.trust import Quantity, is_precise, variables_of
from ..uncertainty.variables import estimate_of
from .inputs import checked_run, require_every_site, usable, withheld_again
from .local_temperature import local_temperature

# A gradient counts if it passes this many times its noise, and this share of the steepest one.
_SIGMAS, _SHARE = 3, 0.1
_FEWEST_SITES = 4
_FLOWS = (
    "The charge {!r} flows in this run, so Fourier's law alone does not hold. "
    "Use the Onsager matrix of green_kubo, with solve_hydrodynamics."
)


def _summary(run: xr.Dataset) -> Iterator[str]:
    if "local_conductivity" in run:
        yield from text_table(run, "time", extremes(run, "local_conductivity"))
    yield from (
        quoted(run, name) for name in ("conductivity", "diffusivity", "bulk_beta") if name in run
    )


def _plot(run: xr.Dataset) -> str:
    return "fourier_conductivity" if "local_conductivity" in run else "steady_state"


@Declaration(main="conductivity", summary=_summary, plot=_plot)
def fourier_conductivity(
    run: xr.Dataset, eos: xr.Dataset | None = None, *, start: float | None = None
) -> xr.Dataset:
    """Divide the current by the temperature gradient.

    Args:
        run: A result of `local_temperature`, or of `relax` or `coarse_grain` if `eos` is given.
            Or one of `steady_state`, which then gains the `conductivity` at its `bulk_beta`, and on
            a uniform chain the `diffusivity`.
        eos: A result of `equation_of_state` or `thermodynamics`, to find the temperatures with.
        start: The first time that enters the fit. By default it follows the size of h(n), and is
            10 for the paper's chain.

    Returns:
        The run, with `temperature_gradient` = T(n) − T(n−1) and `local_conductivity` over (time,
            site), which is NaN where the gradient is lost in the noise. `conductivity` is one
            value fitted to the rest, from `start` on and while `truncation_error` is within the
            tolerance. Its uncertainty includes its drift in time and the bias of the bond.
    """
    run, eos = loaded(run), loaded(eos)
    if getattr(run, "attrs", {}).get("study") == "steady_state":
        if eos is not None or start is not None:
            raise InputError("A steady state has its own temperatures. Leave out eos and start.")
        return steady_conductivity(run)
    run, system = checked_run(run)
    moving = without_field(system.energy, stiff_fields(system.energy))  # no field hastens a current
    first = moving.settling_time if start is None else real_number("start", start)
    heated = run if eos is None else checked_run(local_temperature(withheld_again(run), eos))[0]
    require_result("Without eos, run", heated, "local_temperature", local_beta=PROFILE)
    _require_heat_alone(run, system)
    current = estimate_of(run, "current")
    with np.errstate(divide="ignore", invalid="ignore"):
        gradient = combine(
            lambda b: _gradient(1 / b, system.cyclic), estimate_of(heated, "local_beta")
        )
        clear = _is_clear(gradient)
        local = combine(lambda j, g: np.where(clear, -j / g, np.nan), current, gradient)
    late = run["time"].values >= first * (1 - 1e-9)
    used = clear & (late & usable(run))[:, None]
    if not used.any():
        warn_inaccurate(
            f"No conductivity is fitted: no trusted time from {first:.3g} on has a gradient clear "
            "of the noise. Run for longer, smear with coarse_grain, or lower start."
        )
    fit, scatter, drift = noise_free(np.array(np.nan)), np.nan, np.nan
    if used.any():
        fit, scatter, drift = _fit(current, gradient, used, run["time"].values)
    own = np.hypot(fit.shifts.get("other", 0), np.hypot(scatter, still_to_come(np.abs(drift))))
    scattered = fit._replace(shifts={**fit.shifts, "other": own})
    scattered = with_bond_bias(scattered, _operator_bond(run))
    quantities = {
        "temperature_gradient": Quantity(gradient, PROFILE),
        "local_conductivity": Quantity(local, PROFILE),
        "conductivity": Quantity(scattered, (), error=np.hypot(fit.error, scatter)),
    }
    if not is_precise(fit) and used.any():
        warn_inaccurate(
            "The fitted conductivity has a systematic uncertainty of over a tenth of its value. "
            "error_budget names the setting that would help."
        )
    result = heated.assign(variables_of(quantities) | {"fitted": (PROFILE, used)})
    result = flagged(withheld_again(result), quantities)
    return result.assign_attrs(
        derived_attributes("fourier_conductivity", run, eos=eos, start=first)
    )


def _require_heat_alone(run: xr.Dataset, system: System) -> None:
    """A charge that flows carries energy, and the ratio is then no conductivity."""
    conserved, trusted = system.conserved, usable(run)
    for name, size in zip(conserved.charges, conserved.sizes[1:], strict=True):
        flow, noise = (run[f"{name}_current{end}"].values[trusted] for end in ("", "_error"))
        slack = run.attrs["allowed_error"] * size
        if np.abs(flow).max(initial=0) > slack + 2 * _SIGMAS * noise.max(initial=0):
            raise InputError(_FLOWS.format(name))


def _gradient(temperature: Array, cyclic: bool) -> Array:
    gradient = temperature - np.roll(temperature, 1, axis=-1)
    if not cyclic:
        gradient[..., 0] = np.nan
    return np.where(np.isfinite(gradient), gradient, np.nan)


def _without_zigzag(gradient: Array) -> Array:
    """Trotter error alternates from site to site, and weights of ¼, ½, ¼ cancel it."""
    return gradient / 2 + (np.roll(gradient, 1, axis=-1) + np.roll(gradient, -1, axis=-1)) / 4


def _is_clear(gradient: Estimate) -> Array:
    smooth = _without_zigzag(gradient.value)
    # The zigzag stands in for the noise where there is no error bar.
    zigzag = np.ma.median(
        np.ma.masked_invalid(np.abs(gradient.value - smooth)), axis=1, keepdims=True
    )
    noise = np.fmax(gradient.error, np.ma.filled(zigzag, np.inf))
    steepest = np.nan_to_num(np.abs(smooth)).max(axis=1, keepdims=True)
    return np.abs(smooth) > np.maximum(_SIGMAS * noise, _SHARE * steepest)


def _fit(
    current: Estimate, gradient: Estimate, used: Array, times: Array
) -> tuple[Estimate, float, float]:
    """Least squares, its scatter between times, and its drift each time that the time doubles.

    A zigzag cannot dilute the smooth weight.
    """

    def sums(j: Array, g: Array) -> Array:
        weight = _without_zigzag(g)
        return np.where(used, [-j * weight, g * weight], 0).sum(axis=-1)

    by_time = combine(sums, current, gradient)
    fit = combine(lambda s: s[0].sum() / s[1].sum(), by_time)
    flows, weights = by_time.value[:, used.any(axis=1)]
    scatter = np.sqrt(np.average((flows / weights - fit.value) ** 2, weights=np.abs(weights)))
    octaves = np.log2(np.maximum(times[used.any(axis=1)], 1e-300))
    drift = 0.0
    if len(octaves) > 1:
        drift = np.polyfit(octaves, flows / weights, 1, w=np.abs(weights) ** 0.5)[0]
    return fit._replace(value=np.asarray(fit.unbiased)), float(scatter), float(drift)


def _operator_bond(run: xr.Dataset) -> int | None:
    """That of the run behind this result, if its method is `Ensemble`."""
    method = first_settings(run)["method"]
    return method["max_bond"] if method["name"] == "ensemble" else None


def steady_conductivity(run: xr.Dataset) -> xr.Dataset:
    require_result("run", run := in_label_order(run), "steady_state", local_beta=("site",))
    require_every_site(run, system := system_of_result(run))
    bulk = np.flatnonzero(run["bulk"].values)
    if len(bulk) < _FEWEST_SITES:
        raise InputError(f"A gradient needs {_FEWEST_SITES} sites in the bulk. Raise sites.")
    for name, size in zip(system.conserved.charges, system.conserved.sizes[1:], strict=True):
        flow, margin = (
            abs(run[n].sel(charge=name)) for n in ("bulk_current", "bulk_current_uncertainty")
        )
        heat = abs(run["bulk_current"].sel(charge="energy")) * size / system.energy.size
        if flow > _SIGMAS * margin.fillna(0) + 1e-3 * heat + 1e-12:
            raise InputError(_FLOWS.format(name))
    current = estimate_of(run.sel(charge="energy"), "bulk_current")
    beta = estimate_of(run, "local_beta")
    found = {"conductivity": _fitted(current, beta, bulk, lambda b: b.mean() ** 2)}
    if system.is_uniform:
        found["diffusivity"] = _fitted(current, estimate_of(run, "energy"), bulk, lambda _: -1)
    kappa = found["conductivity"]
    found = {name: with_bond_bias(each, _operator_bond(run)) for name, each in found.items()}
    if not (run["steady"] and is_precise(kappa)):
        warn_inaccurate(
            "The state is not steady, or its conductivity has an uncertainty of over a tenth of "
            "its value. error_budget names the setting that would help."
        )
    variables = variables_of({name: Quantity(estimate, ()) for name, estimate in found.items()})
    result = flagged(run.assign(variables), found)
    return result.assign_attrs(derived_attributes("fourier_conductivity", run))


def _fitted(current: Estimate, profile: Estimate, bulk: Array, factor: Any) -> Estimate:
    """factor × J over the slope. The middle of the bulk shows how well the law holds there."""

    def ratio(flow: Array, values: Array, sites: Array = bulk) -> Array:
        line = sites - sites.mean()
        slope = line @ values[sites] / (line @ line)
        with np.errstate(divide="ignore", invalid="ignore"):
            return np.asarray(factor(values[sites]) * flow / slope)

    found = combine(ratio, current.without("transient"), profile.without("transient"))
    edge = len(bulk) // 4
    middle = ratio(current.value, profile.value, bulk[edge : len(bulk) - edge])
    # A transient has no known sign, so it is taken to change the current and to tilt the profile.
    tilt = np.abs(profile.shifts["transient"][bulk]).mean()
    with np.errstate(divide="ignore", invalid="ignore"):
        share = np.hypot(
            current.shifts["transient"] / current.value,
            tilt / np.ptp(profile.value[bulk]),
        )
    return found.shifted({"other": middle - found.value, "transient": share * found.value})
