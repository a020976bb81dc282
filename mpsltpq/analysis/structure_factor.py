"""The dynamical structure factor S(q, ω)."""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial
from operator import itemgetter
from typing import Any

import numpy as np
import xarray as xr
from scipy.interpolate import make_interp_spline

from ..arrays import PROFILE, Array, Grid
from ..checks import distinct_numbers, positive_number
from ..errors import InputError, warn_inaccurate
from ..model.patches import weight_beyond
from ..model.system import Operand, System, operand_from, unit_cell
from ..model.terms import with_complex_numbers
from ..records.attributes import (
    derived_attributes,
    in_label_order,
    is_disorder_mean,
    require_result,
    settings_of,
    system_of_result,
)
from ..records.declaration import Declaration
from ..records.netcdf import loaded
from ..records.text import plus_minus, quoted, resolution_line, text_table
from ..uncertainty.estimate import Estimate, combine
from ..uncertainty.flags import flagged
from ..uncertainty.trust import Quantity
from ..uncertainty.variables import estimate_of
from .fourier_transform import (
    FEWEST_TIMES,
    FEWEST_TO_PREDICT,
    Transform,
    checked_frequencies,
    continued,
)
from .inputs import first_fields, require_every_site

_SPECTRUM = ("momentum", "frequency")
# Times that fold back more than this share of a spectrum are refused.
_MOST_FOLDED = 0.1
# A value counts if it passes this share of the largest one, by this many error bars.
_SHARE, _SIGMAS = 0.01, 4
_FURTHEST_PREDICTION = 10


def _summary(spectrum: xr.Dataset) -> Iterator[str]:
    yield resolution_line(spectrum)
    peaks = spectrum.isel(frequency=spectrum["structure_factor"].argmax("frequency"))
    margin, is_whole = plus_minus(peaks, "structure_factor")
    columns = {"frequency of peak": peaks["frequency"], "height": peaks["structure_factor"]}
    columns["+-" if is_whole else "error"] = margin
    if "local_spectrum" not in spectrum:
        yield from text_table(peaks, "momentum", columns)
        return
    columns["broadening_error"] = peaks["structure_factor_broadening"]
    yield from text_table(peaks, "momentum", columns)
    lowest = spectrum.isel(frequency=abs(spectrum["frequency"]).argmin("frequency"))
    blur = abs(float(lowest["local_spectrum_broadening"]))
    limit = "more" if blur > plus_minus(lowest, "local_spectrum")[0] else "no more"
    yield (
        f"At frequency {float(lowest['frequency']):.3g}, {quoted(lowest, 'local_spectrum')}. "
        f"Broadening moves it by about {blur:.2g}, which is {limit} than its +-."
    )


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
    Where the couplings repeat, it is the mean over the origins of one unit cell.

    Args:
        run: A result of `correlations` with A = B†, at times from 0 on. Even ones are best.
        momenta: The values of q. By default 2πk/N, for k from 0 to N − 1.
        frequencies: The values of ω. By default all that the spacing of the times resolves.
        window: "gaussian", "hann", "tukey" or "box". Each is sharper than the one before, and
            rings more.
        predict_to: Continue the correlation to this time by linear prediction, for a sharper
            spectrum. That is an extrapolation, and the result says so.

    Returns:
        `structure_factor` over (momentum, frequency), and `static_structure_factor`, which is its
            integral over ω/2π. The attribute `resolution` is the full width at half maximum of the
            broadening, which is not part of the uncertainty. `local_spectrum` is that of the origin
            with itself. `structure_factor_broadening` and `local_spectrum_broadening` say about how
            far the window has moved each value.

    >>> import mpsltpq as lt
    >>> chain = lt.Chain(4, {"Sz": -2})  # free spins, which precess at ω = 2
    >>> run = lt.correlations(chain, 1, np.arange(0, 9, 0.5), "S+", "S-", method=lt.Ensemble())
    >>> spectrum = lt.structure_factor(run, momenta=[0], frequencies=[-2, 0, 2])
    >>> spectrum["structure_factor"].idxmax("frequency").item()
    2.0
    """
    run = loaded(run)
    run, system = _checked_run(run)
    given_times = _usable_times(run)
    run, times = run.isel(time=slice(len(given_times))), _evenly_spaced(given_times)
    source = operand_from("b", with_complex_numbers(settings_of(run)["b"]), system)
    _require_resolved(run, system, source, np.diff(given_times).max())
    wavenumbers = 2 * np.pi * np.arange(system.sites) / system.sites
    wavenumbers = wavenumbers if momenta is None else np.sort(distinct_numbers("momenta", momenta))
    transform = Transform(_predicted_times(times, predict_to), window)
    highest = transform.highest_frequency
    grid = np.linspace(-highest, highest, 8 * len(transform.times) - 7)
    grid = grid if frequencies is None else checked_frequencies(frequencies, highest)

    _warn_of_size(run, system, _distances(run.attrs["origin"], system))
    series = _resampled(_by_momentum(run, system, wavenumbers), given_times, times)
    static = combine(lambda values: values[:-1, 0].real, series)
    if predict_to is not None:
        series = _predicted(series, len(transform.times))
    spectrum = _spectrum(transform, series, grid)

    broadening = transform.broadening(2 * series.value, grid)
    variables: dict[str, Any] = {}
    for name, rows in (("structure_factor", np.s_[:-1]), ("local_spectrum", -1)):
        dims = _SPECTRUM[-broadening[rows].ndim :]
        variables |= Quantity(combine(itemgetter(rows), spectrum), dims).variables(name)
        variables[f"{name}_broadening"] = dims, broadening[rows]
    variables |= Quantity(static, _SPECTRUM[:1]).variables("static_structure_factor")
    given = {"momenta": momenta, "frequencies": frequencies, "predict_to": predict_to}
    attrs = derived_attributes("structure_factor", run, window=window, **given) | transform.attrs
    if remark := _one_origin(run, system, source):
        warn_inaccurate(remark)
        attrs["caveat"] = f"{attrs.get('caveat', '')} {remark}".strip()
    if predict_to is not None:
        remark = f"Extrapolated by linear prediction from time {times[-1]:g}."
        attrs["extrapolated_from"] = float(times[-1])
        attrs["caveat"] = f"{attrs.get('caveat', '')} {remark}".strip()
    return flagged(xr.Dataset(variables, {"momentum": wavenumbers, "frequency": grid}, attrs))


def _checked_run(run: xr.Dataset) -> tuple[xr.Dataset, System]:
    require_result("run", run := in_label_order(run), "correlations", correlation=PROFILE)
    require_every_site(run, system := system_of_result(run))
    if not run.attrs["a_is_adjoint_of_b"]:
        raise InputError(
            f"A spectrum needs A = B†, as in Sz with Sz or c with cdag, but this run has A = "
            f"{run.attrs['a']} and B = {run.attrs['b']}. Its negative times are unknown."
        )
    return run, system


def _usable_times(run: xr.Dataset) -> Array:
    """The trusted ones, or all if the user switched the error estimate off."""
    times = run["time"].values
    if len(times) < FEWEST_TIMES or times[0] != 0:
        raise InputError(
            f"A spectrum needs {FEWEST_TIMES} or more times from 0 on, but the run has "
            f"{len(times)} from {times[0]:g} on."
        )
    if _is_even(times[:-1]) and times[-1] - times[-2] < 0.999 * times[1]:
        times = times[:-1]  # as a study file's grid may end
    holds = run["trusted"].values | run["correlation_uncertainty"].isnull().values.all()
    times = times[np.logical_and.accumulate(holds)[: len(times)]]
    if len(times) < FEWEST_TIMES:
        raise InputError(
            f"A spectrum needs {FEWEST_TIMES} trusted times, but the run has {len(times)}. "
            "error_budget names the setting that would help."
        )
    return times


def _is_even(times: Array) -> bool:
    return np.allclose(times, times[1] * np.arange(len(times)), rtol=0, atol=1e-3 * times[1])


def _evenly_spaced(times: Array) -> Array:
    return times if _is_even(times) else np.linspace(0, times[-1], len(times))


def _resampled(series: Estimate, given: Array, even: Array) -> Estimate:
    """The gap from a spline of lower degree bounds the error of the spline that is used."""
    if even is given:
        return series

    def through(values: Array, degree: int) -> Array:
        both_ways = np.concatenate([values[:, :0:-1].conj(), values], axis=1)
        knots = np.r_[-given[:0:-1], given]
        return make_interp_spline(knots, both_ways, degree, axis=1, check_finite=False)(even)

    found = combine(partial(through, degree=5), series)
    return found.shifted({"other": through(series.value, 3) - found.value})


def _require_resolved(run: xr.Dataset, system: System, source: Operand, step: float) -> None:
    if system.cycle:  # its frequencies are known only up to whole turns in a cycle
        return
    origin = run.attrs["origin"]
    fields = first_fields(run, system.conserved)[:, origin]
    beyond = partial(
        weight_beyond, system.conserved, source.at(origin, system.site.dimension), fields
    )
    if (folded := beyond(np.pi / step)) <= _SHARE:
        return
    closer = next(step / 2**k for k in range(1, 99) if beyond(np.pi * 2**k / step) <= _SHARE)
    message = (
        f"The run's times are up to {step:g} apart, too far for this chain's frequencies: about "
        f"{folded:.0%} of the spectrum is folded back. Run with times {closer / 2:.1g} apart."
    )
    if folded > _MOST_FOLDED:
        raise InputError(message)
    warn_inaccurate(message)


def _by_momentum(run: xr.Dataset, system: System, wavenumbers: Array) -> Estimate:
    """C(q, t), over (momentum, time). A last row holds the correlation of a site with itself."""
    if "cell_correlation" in run:
        origins, each = run["cell_origin"].values, estimate_of(run, "cell_correlation")
    else:
        origins = np.array([run.attrs["origin"]])
        each = combine(lambda values: values[:, None], estimate_of(run, "correlation"))
    distances = np.array([_distances(origin, system) for origin in origins])
    phases = np.exp(-1j * np.outer(wavenumbers, distances))
    phases = np.vstack([phases, distances.ravel() == 0]) / len(origins)
    return combine(lambda values: phases @ values.reshape(len(values), -1).T, each)


def _one_origin(run: xr.Dataset, system: System, source: Operand) -> str:
    """What a reader must know, if other origins would give other spectra."""
    is_even = not np.ptp(first_fields(run, system.conserved), axis=1).any()
    cell = unit_cell(system, source) if is_even else None
    if cell in (1, run.sizes.get("cell_origin", 1)) or (is_disorder_mean(run) and not cell):
        return ""
    remedy = "Run correlations with whole_cell=True." if cell else "Average over chains or origins."
    return (
        f"The sites differ, and this is the spectrum of site {run.attrs['origin']} alone, which "
        f"may be negative. {remedy}"
    )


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


def _distances(origin: int, system: System) -> Array:
    distances, half = np.arange(system.sites) - origin, system.sites // 2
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
