"""The conductivity at each frequency, from the correlation of a total current."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
import xarray as xr
from scipy.interpolate import CubicSpline

from ..arrays import Array, Grid
from ..checks import one_of
from ..errors import InputError, warn_inaccurate
from ..methods.time_step import time_step
from ..records.attributes import (
    derived_attributes,
    in_label_order,
    require_result,
    system_of_result,
)
from ..records.declaration import Declaration
from ..records.netcdf import loaded
from ..records.text import quoted, resolution_line, text_table, with_errors
from ..uncertainty.constants import SPLINE_GAIN
from ..uncertainty.estimate import Estimate, combine, noise_free
from ..uncertainty.flags import flagged
from ..uncertainty.trust import Quantity
from ..uncertainty.variables import effective_samples_of, estimate_of, shifts_of
from .fourier_transform import FEWEST_TIMES, Transform, checked_frequencies

_MATRIX_IN_TIME = ("time", "charge", "force")
# The points at which a spline is read between two times.
_REFINEMENT = 4


def _summary(spectrum: xr.Dataset) -> Iterator[str]:
    yield f"The current of {spectrum.attrs['charge']}. {resolution_line(spectrum)}"
    yield from text_table(spectrum, "frequency", with_errors(spectrum, "conductivity", "onsager"))
    known = spectrum["drude_part"].notnull()
    yield quoted(spectrum, "drude_part") if known else "Any Drude part is within the curve."
    yield quoted(spectrum, "spectral_weight")


@Declaration(main="conductivity", summary=_summary, plot="optical_conductivity")
def optical_conductivity(
    run: xr.Dataset,
    *,
    charge: str = "energy",
    frequencies: Grid | None = None,
    window: str = "tukey",
) -> xr.Dataset:
    """Find the real part of the conductivity at each frequency, from trusted times alone.

    With C the correlation of the total current and D its Drude weight,
    L(ω) = tanh(βω/2)/(βω/2) ∫₀ w(t) cos(ωt) (Re C(t) − D) dt. The conductivity is β² L for the
    energy and β L for a charge.

    Args:
        run: A result of `green_kubo`.
        charge: "energy", or the name of one of the chain's charges.
        frequencies: The values of ω. By default from 0 to the highest that the run resolves.
        window: The window w, as for `structure_factor`. "tukey" leaves the first half of the times
            as they are, so at ω = 0 it gives the plateau.

    Returns:
        `conductivity` and `onsager` = L over `frequency`, without the Drude part. `drude_part` is
            the area of the peak at ω = 0, and `spectral_weight` is the whole area over frequencies
            of both signs. The attribute `resolution` is the width of the broadening.
    """
    run = loaded(run)
    run = in_label_order(run)
    require_result("run", run, "green_kubo", onsager_correlation=_MATRIX_IN_TIME)
    charge = one_of("charge", charge, run["charge"].values.tolist())
    own = run.sel(charge=charge, force=charge)
    times, correlation = _trusted_correlation(own)
    highest = np.pi / np.diff(times).max()
    steps = int(np.ceil(times[-1] * highest / np.pi - 1e-9))
    transform = Transform(np.linspace(0, times[-1], _REFINEMENT * steps + 1), window)
    whole = np.linspace(0, highest, 4 * steps + 1)
    grid = whole if frequencies is None else checked_frequencies(frequencies, highest)
    beta, drude = float(run["beta"]), _drude_weight(own)

    lasting = noise_free(np.nan_to_num(drude.value))
    series = combine(np.subtract, _resampled(times, correlation, transform.times), lasting)
    if lasting.value:
        series = series.shifted({"input": drude.shifts["input"]})
    scale = beta**2 if charge == "energy" else beta
    onsager = _with_thermal_factor(transform, series, grid, beta)
    # An error in D moves weight between the peak and the rest, and leaves their sum.
    everywhere = _with_thermal_factor(transform, series.without("input"), whole, beta)
    area = combine(lambda values: 2 * np.trapezoid(values, whole), everywhere)
    found = {
        "conductivity": combine(lambda values: scale * values, onsager),
        "onsager": onsager,
        "drude_part": combine(lambda weight: np.pi * scale * weight, drude),
        "spectral_weight": combine(lambda a, d: scale * (a + np.pi * d), area, lasting),
    }
    variables: dict = {}
    for name, estimate in found.items():
        dims = ("frequency",) * np.ndim(estimate.value)
        variables |= Quantity(estimate, dims).variables(name)
    given = {"charge": charge, "frequencies": frequencies, "window": window}
    attrs = derived_attributes("optical_conductivity", run, **given) | transform.attrs
    attrs = {key: value for key, value in attrs.items() if not key.startswith("signal_")}
    coords = {"frequency": grid, "beta": beta}
    return flagged(xr.Dataset(variables, coords, attrs | {"charge": charge}))


def _trusted_correlation(run: xr.Dataset) -> tuple[Array, Estimate]:
    """That of the infinite chain, if a ring stands for one."""
    if "fine_correlation" in run:
        times, correlation = run["fine_time"].values, estimate_of(run, "fine_correlation")
        last = min(run.attrs["bulk_trusted_time"], run["time"].values[-1])
    else:
        times, correlation = run["time"].values, _at_given_times(run)
        last = times[np.logical_and.accumulate(run["trusted"].values)].max(initial=0)
    last = run["time"].values[-1] if run["truncation_error"].isnull().all() else last
    if (count := int(np.sum(times <= last))) < FEWEST_TIMES:
        raise InputError(
            f"The run is trusted only to time {last:g}, which is too short for a spectrum. Run for "
            "longer, or see error_budget for the setting that would help."
        )
    return times[:count], combine(lambda c: c[:count], correlation.without("ring"))


def _at_given_times(run: xr.Dataset) -> Estimate:
    """For a result that has no finer times of its own."""
    times, name = run["time"].values, "onsager_correlation"
    longest = time_step(system_of_result(run).energy)
    if times[0] != 0 or np.diff(times).max(initial=0) > longest:
        raise InputError(
            f"A spectrum needs times from 0 on, at most {longest:.3g} apart. Run green_kubo again."
        )
    return Estimate(
        run[name].values, run[name].values[None], shifts_of(run, name), effective_samples_of(run)
    )


def _drude_weight(run: xr.Dataset) -> Estimate:
    """Its whole ± is an input here."""
    weight, margin = run["drude_weight"], run.get("drude_weight_uncertainty", np.nan)
    if weight.isnull():
        warn_inaccurate(
            "The run has neither a plateau nor a Drude weight, so a peak at frequency 0 cannot be "
            "told from a Drude part, and stays in the curve. Run green_kubo for longer."
        )
    return noise_free(weight.values).shifted({"input": np.asarray(margin)})


def _resampled(times: Array, correlation: Estimate, finer: Array) -> Estimate:
    def spline(values: Array, kept: Array | slice = slice(None)) -> Array:
        if not np.isfinite(values).all():
            return np.nan * finer
        return CubicSpline(times[kept], values[kept], bc_type=("clamped", "not-a-knot"))(finer)

    found = combine(spline, correlation)
    sparse = spline(correlation.value, np.unique(np.r_[0 : len(times) : 2, len(times) - 1]))
    return found.shifted({"other": (sparse - found.value) / SPLINE_GAIN})


def _with_thermal_factor(
    transform: Transform, series: Estimate, frequencies: Array, beta: float
) -> Estimate:
    halves = np.maximum(np.abs(beta * frequencies / 2), 1e-12)
    symmetric = transform.real_part(series, frequencies)
    return combine(lambda values: np.tanh(halves) / halves * values, symmetric)
