"""The conductivity that Fourier's law, J = −κ ∇T, reads from a run."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
import xarray as xr

from ..arrays import Array
from ..checks import real_number
from ..errors import InputError, warn_inaccurate
from ..estimates.jackknife import Estimate, combine, noise_free
from ..estimates.uncertainty import within_signal
from ..estimates.variables import estimate_of, is_sampled, with_error
from ..model.system import System
from ..records.declaration import Declaration
from ..records.reading import require_result
from ..records.text import extremes, quoted, text_table
from ..records.writing import derived_attributes
from .inputs import PROFILE, checked_run, usable
from .local_temperature import local_temperature
from .steady_conductivity import steady_conductivity

# A gradient counts if it passes this many times its noise, and this share of the steepest one.
_SIGMAS, _SHARE = 3, 0.1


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
        eos: A result of `equation_of_state`, to find the temperatures with.
        start: The first time that enters the fit. By default it follows the size of h(n), and is
            10 for the paper's chain.

    Returns:
        The run, with `temperature_gradient` = T(n) − T(n−1) and `local_conductivity` over (time,
            site), which is NaN where the gradient is lost in the noise. `conductivity` is one
            value fitted to the rest, from `start` on and while `truncation_error` is within the
            tolerance. Its error includes the scatter between times.
    """
    if getattr(run, "attrs", {}).get("study") == "steady_state":
        if eos is not None or start is not None:
            raise InputError("A steady state has its own temperatures. Leave out eos and start.")
        return steady_conductivity(run)
    run, system = checked_run(run)
    first = system.energy.settling_time if start is None else real_number("start", start)
    heated = run if eos is None else local_temperature(run, eos)
    require_result("Without eos, run", heated, "local_temperature", local_beta=PROFILE)
    _require_heat_alone(run, system)
    sampled, current = is_sampled(run), estimate_of(run, "current")
    with np.errstate(divide="ignore", invalid="ignore"):
        gradient = combine(
            lambda b: _gradient(1 / b, system.cyclic), estimate_of(heated, "local_beta")
        )
        clear = _is_clear(gradient, sampled)
        local = combine(lambda j, g: np.where(clear, -j / g, np.nan), current, gradient)
    late = run["time"].values >= first * (1 - 1e-9)
    used = clear & (late & usable(run))[:, None]
    if not used.any():
        warn_inaccurate(
            f"No conductivity is fitted: no trusted time from {first:.3g} on has a gradient clear "
            "of the noise. Run for longer, smear with coarse_grain, or lower start."
        )
    fit, scatter = (
        _fit(current, gradient, used) if used.any() else (noise_free(np.array(np.nan)), np.nan)
    )
    fitted = with_error(
        "conductivity",
        (),
        fit._replace(shifts={**fit.shifts, "other": np.hypot(fit.shifts.get("other", 0), scatter)}),
        sampled,
    )
    fitted["conductivity_error"] = np.hypot(fit.error if sampled else 0, scatter)
    if not within_signal(fit, (), abs(float(fit.value)), 0) and used.any():
        warn_inaccurate(
            "The fitted conductivity has a systematic uncertainty of over a tenth of its value. "
            "error_budget names the setting that would help."
        )
    result = heated.assign(
        with_error("temperature_gradient", PROFILE, gradient, sampled)
        | with_error("local_conductivity", PROFILE, local, sampled)
        | fitted
        | {"fitted": (PROFILE, used)}
    )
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
            raise InputError(
                f"The charge {name!r} flows in this run, so Fourier's law alone does not hold. "
                "Use the Onsager matrix of green_kubo, with solve_hydrodynamics."
            )


def _gradient(temperature: Array, cyclic: bool) -> Array:
    gradient = temperature - np.roll(temperature, 1, axis=-1)
    if not cyclic:
        gradient[..., 0] = np.nan
    return np.where(np.isfinite(gradient), gradient, np.nan)


def _without_zigzag(gradient: Array) -> Array:
    """Trotter error alternates from site to site, and weights of ¼, ½, ¼ cancel it."""
    return gradient / 2 + (np.roll(gradient, 1, axis=-1) + np.roll(gradient, -1, axis=-1)) / 4


def _is_clear(gradient: Estimate, sampled: bool) -> Array:
    smooth = _without_zigzag(gradient.value)
    # The zigzag stands in for the noise where there is no error bar.
    zigzag = np.ma.median(
        np.ma.masked_invalid(np.abs(gradient.value - smooth)), axis=1, keepdims=True
    )
    noise = np.fmax(gradient.error if sampled else 0, np.ma.filled(zigzag, np.inf))
    steepest = np.nan_to_num(np.abs(smooth)).max(axis=1, keepdims=True)
    return np.abs(smooth) > np.maximum(_SIGMAS * noise, _SHARE * steepest)


def _fit(current: Estimate, gradient: Estimate, used: Array) -> tuple[Estimate, float]:
    """Least squares and its scatter between times. A zigzag cannot dilute the smooth weight."""

    def sums(j: Array, g: Array) -> Array:
        weight = _without_zigzag(g)
        return np.where(used, [-j * weight, g * weight], 0).sum(axis=-1)

    by_time = combine(sums, current, gradient)
    fit = combine(lambda s: s[0].sum() / s[1].sum(), by_time)
    flows, weights = by_time.value[:, used.any(axis=1)]
    scatter = np.sqrt(np.average((flows / weights - fit.value) ** 2, weights=np.abs(weights)))
    return fit._replace(value=np.asarray(fit.unbiased)), float(scatter)
