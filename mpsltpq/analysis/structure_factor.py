"""The dynamical structure factor S(q, ω)."""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial

import numpy as np
import xarray as xr

from ..arrays import PROFILE, Array, Grid
from ..checks import distinct_numbers, positive_number
from ..errors import InputError, warn_inaccurate
from ..model.system import System
from ..records.attributes import (
    derived_attributes,
    in_label_order,
    require_result,
    system_of_result,
)
from ..records.declaration import Declaration
from ..records.text import plus_minus, resolution_line, text_table
from ..uncertainty.estimate import Estimate, combine
from ..uncertainty.trust import Quantity
from ..uncertainty.variables import estimate_of
from .fourier_transform import (
    FEWEST_TIMES,
    FEWEST_TO_PREDICT,
    Transform,
    checked_frequencies,
    continued,
)
from .inputs import require_every_site

_SPECTRUM = ("momentum", "frequency")
# The least π/step, in units of the size of h(n). Spectra are about twice as wide as this.
_LEAST_BAND = 3
# A value counts if it passes this share of the largest one, by this many error bars.
_SHARE, _SIGMAS = 0.01, 4
_FURTHEST_PREDICTION = 10


def _summary(spectrum: xr.Dataset) -> Iterator[str]:
    yield resolution_line(spectrum)
    peaks = spectrum.isel(frequency=spectrum["structure_factor"].argmax("frequency"))
    margin, is_whole = plus_minus(peaks, "structure_factor")
    columns = {"frequency of peak": peaks["frequency"], "height": peaks["structure_factor"]}
    yield from text_table(peaks, "momentum", columns | {"+-" if is_whole else "error": margin})


@Declaration(main="structure_factor", summary=_summary, plot="structure_factor")
def structure_factor(
    run: xr.Dataset,
    *,
    momenta: Grid | None = None,
    frequencies: Grid | None = None,
    window: str = "gaussian",
    predict_to: float | None = None,
) -> xr.Dataset:
    """Find S(q, ω) = Σₙ exp(−iq(n − origin)) ∫ w(t) exp(iωt) C(n, t) dt, from trusted times alone.

    The integral runs over times of both signs, with C(q, −t) = C(q, t)*. The window w takes the
    correlation to 0 by the last trusted time, which broadens the spectrum by its `resolution`.

    Args:
        run: A result of `correlations` with A = B†, at evenly spaced times from 0.
        momenta: The values of q. By default 2πk/N, for k from 0 to N − 1.
        frequencies: The values of ω. By default all that the spacing of the times resolves.
        window: "gaussian", "hann", "tukey" or "box". Each is sharper than the one before, and
            rings more.
        predict_to: Continue the correlation to this time by linear prediction, for a sharper
            spectrum. That is an extrapolation, and the result says so.

    Returns:
        `structure_factor` over (momentum, frequency), and `static_structure_factor`, which is its
            integral over ω/2π. The attribute `resolution` is the full width at half maximum of the
            broadening, which is not part of the uncertainty.

    >>> import mpsltpq as lt
    >>> chain = lt.Chain(4, {"Sz": -2})  # free spins, which precess at ω = 2
    >>> run = lt.correlations(chain, 1, np.arange(0, 9, 0.5), "S+", "S-", method=lt.Ensemble())
    >>> spectrum = lt.structure_factor(run, momenta=[0], frequencies=[-2, 0, 2])
    >>> spectrum["structure_factor"].idxmax("frequency").item()
    2.0
    """
    run, system = _checked_run(run)
    times = _usable_times(run, system)
    run = run.isel(time=slice(len(times)))
    wavenumbers = 2 * np.pi * np.arange(system.sites) / system.sites
    wavenumbers = wavenumbers if momenta is None else np.sort(distinct_numbers("momenta", momenta))
    transform = Transform(_predicted_times(times, predict_to), window)
    highest = transform.highest_frequency
    grid = np.linspace(-highest, highest, 8 * len(transform.times) - 7)
    grid = grid if frequencies is None else checked_frequencies(frequencies, highest)

    distances = _distances(run, system)
    _warn_of_size(run, system, distances)
    phases = np.exp(-1j * np.outer(wavenumbers, distances))
    series = combine(lambda values: phases @ values.T, estimate_of(run, "correlation"))
    static = combine(lambda values: values[:, 0].real, series)
    if predict_to is not None:
        series = _predicted(series, len(transform.times))
    spectrum = _spectrum(transform, series, grid)

    variables = Quantity(spectrum, _SPECTRUM).variables("structure_factor")
    variables |= Quantity(static, _SPECTRUM[:1]).variables("static_structure_factor")
    given = {"momenta": momenta, "frequencies": frequencies, "predict_to": predict_to}
    attrs = derived_attributes("structure_factor", run, window=window, **given) | transform.attrs
    if predict_to is not None:
        remark = f"Extrapolated by linear prediction from time {times[-1]:g}."
        attrs["extrapolated_from"] = float(times[-1])
        attrs["caveat"] = f"{attrs.get('caveat', '')} {remark}".strip()
    return xr.Dataset(variables, {"momentum": wavenumbers, "frequency": grid}, attrs)


def _checked_run(run: xr.Dataset) -> tuple[xr.Dataset, System]:
    require_result("run", run := in_label_order(run), "correlations", correlation=PROFILE)
    require_every_site(run, system := system_of_result(run))
    if not run.attrs["a_is_adjoint_of_b"]:
        raise InputError(
            f"A spectrum needs A = B†, as in Sz with Sz or c with cdag, but this run has A = "
            f"{run.attrs['a']} and B = {run.attrs['b']}. Its negative times are unknown."
        )
    return run, system


def _usable_times(run: xr.Dataset, system: System) -> Array:
    """The trusted ones, or all if the user switched the error estimate off."""
    times = run["time"].values
    if len(times) < FEWEST_TIMES or times[0] != 0:
        raise InputError(
            f"A spectrum needs {FEWEST_TIMES} or more times from 0 on, but the run has "
            f"{len(times)} from {times[0]:g} on."
        )
    step = times[1]
    if times[-1] - times[-2] < 0.999 * step:  # as a study file's grid may end
        times = times[:-1]
    if not np.allclose(times, step * np.arange(len(times)), rtol=0, atol=1e-3 * step):
        raise InputError(
            f"A spectrum needs evenly spaced times, but the run's are {np.diff(times).min():g} "
            f"to {np.diff(times).max():g} apart. Select even ones, with run.sel(time=...)."
        )
    if step > (longest := np.pi / (_LEAST_BAND * system.energy.size)):
        raise InputError(
            f"The run's times are {step:g} apart, too far for this chain's frequencies. Run with "
            f"times about {longest / 4:.1g} apart."
        )
    holds = run["trusted"].values | run["truncation_error"].isnull().values.all()
    times = times[np.logical_and.accumulate(holds)[: len(times)]]
    if len(times) < FEWEST_TIMES:
        raise InputError(
            f"A spectrum needs {FEWEST_TIMES} trusted times, but the run has {len(times)}. "
            "error_budget names the setting that would help."
        )
    return times


def _predicted_times(times: Array, predict_to: object) -> Array:
    if predict_to is None:
        return times
    last = positive_number("predict_to", predict_to)
    if not times[-1] < last <= _FURTHEST_PREDICTION * times[-1]:
        raise InputError(
            f"predict_to must lie between the last trusted time, {times[-1]:g}, and "
            f"{_FURTHEST_PREDICTION} times that, not at {last:g}."
        )
    if len(times) < FEWEST_TO_PREDICT:
        raise InputError(
            f"Linear prediction needs {FEWEST_TO_PREDICT} trusted times, but the run has "
            f"{len(times)}."
        )
    return times[1] * np.arange(np.ceil(last / times[1] - 1e-9) + 1)


def _predicted(series: Estimate, length: int) -> Estimate:
    """Its own error is taken as the gap from a prediction that knows three quarters as much."""
    found = combine(partial(continued, length=length), series)
    shorter = continued(series.value[:, : 3 * series.value.shape[1] // 4], length)
    return found.shifted({"other": shorter - found.value})


def _distances(run: xr.Dataset, system: System) -> Array:
    distances, half = np.arange(system.sites) - run.attrs["origin"], system.sites // 2
    return (distances + half) % system.sites - half if system.cyclic else distances


def _warn_of_size(run: xr.Dataset, system: System, distances: Array) -> None:
    sizes, noise = np.abs(run["correlation"].values), run["correlation_error"].values
    present = np.flatnonzero(sizes.max(axis=0) > 0)  # A may not fit on the last sites
    ends = [np.argmin(distances), np.argmax(distances)] if system.cyclic else present[[0, -1]]
    clear = sizes - _SIGMAS * np.nan_to_num(noise) > _SHARE * sizes.max(axis=1, keepdims=True)
    spreads = len(present) > 1
    if spreads and (reached := clear[:, ends].any(axis=1)).any():
        event = "has gone halfway round the ring" if system.cyclic else "has reached an end"
        warn_inaccurate(
            f"The correlation {event} by time {run['time'].values[reached][0]:g}, so the spectrum "
            "is not that of a long chain. Raise sites, or select earlier times."
        )


def _spectrum(transform: Transform, series: Estimate, frequencies: Array) -> Estimate:
    both_ways = combine(lambda values: 2 * values, series)
    spectrum = transform.real_part(both_ways, frequencies)
    # What lies beyond the highest frequency is folded back, and is taken to be less than at it.
    edge = transform.real_part(both_ways, np.array([transform.highest_frequency]))
    folded = np.maximum(np.abs(edge.value) - _SIGMAS * np.nan_to_num(edge.error), 0)
    sizes = np.abs(both_ways.value)
    if (
        transform.window != "box"
        and folded.max() > _SHARE * transform.times[1] * sizes.sum(1).max()
    ):
        warn_inaccurate(
            f"The spectrum has weight at {transform.highest_frequency:.3g}, the highest frequency "
            "that the times resolve, so higher ones are folded back. Run with closer times."
        )
    late = sizes[:, -sizes.shape[1] // 4 :].max(axis=1, keepdims=True)
    return spectrum.shifted({"other": folded + transform.tail * late})
