"""All that is known of one current, whether or not it has settled."""

import math

import numpy as np

from ...arrays import Array, Result
from ...uncertainty.extrapolation import INTEGRATED, PER_OCTAVE, Curve, in_bond, time_to_reach
from ...uncertainty.running_integrals import inverse
from .bond_series import CUTS
from .reading import DIFFUSIVE, UNSETTLED, Reading

_RUNS = ("cut", "bond", "time")
# The middle of a window's late mean, as a share of its end.
_AVERAGED = 9 / 16


def reached(reading: Reading, a: int, legs: int) -> Result:
    """With the runs that it rests on."""
    import xarray as xr  # slow to import, and workers never need it

    integrals, regime, running = reading.integrals, reading.regimes[a], reading.onsager[a, a]
    limit = None if regime == UNSETTLED else reading.own(a).limit
    window = limit.window if limit else running.last_known
    growth = running.growth_exponent(window)
    power = 2 if reading.has_energy and a == 0 else 1
    diffusion = integrals.onsager @ inverse(integrals.susceptibility)
    curves = {
        "onsager": (running.curve, 1 / legs),
        "conductivity": (running.curve, reading.beta**power / legs),
        "diffusivity": (in_bond(integrals.bonds, diffusion[..., a, a]), 1 / legs**2),
    }
    variables: dict = {
        "regime": regime,
        "running_onsager": (_RUNS, integrals.onsager[..., a, a] / legs),
        "running_drude_weight": (_RUNS, integrals.drude_weight[..., a, a] / legs),
        "susceptibility": legs
        * in_bond(integrals.bonds, integrals.susceptibility[..., a, a]).value[0],
        "reached_time": integrals.windows[window],
        "growth_exponent": growth,
    }
    # Of the doubt in a rate of decay, only the part that has decayed so far counts.
    decayed = 1 - np.clip(np.nan_to_num(growth), 0, 1)
    least = decayed * reading.least_share(running.curve, running.curve.value[window])
    for name, (curve, factor) in curves.items():
        error = max(curve.error[window], least * abs(curve.value[window]))
        variables[f"reached_{name}"] = factor * curve.value[window]
        variables[f"reached_{name}_uncertainty"] = abs(factor) * error

    times, late = INTEGRATED * integrals.windows[: window + 1], reading.drude_weights[a].curve
    whole = limit.value if limit and regime == DIFFUSIVE else np.nan
    variables["relaxation_time"] = time_to_reach(times, running.curve.value, whole)
    variables["least_relaxation_time"] = (
        _least_relaxation_time(times, running.curve, late) if regime == UNSETTLED else np.nan
    )
    known = integrals.times <= integrals.windows[window]
    correlation = integrals.correlation[:, :, known, a] / legs
    variables["running_correlation"] = ("cut", "bond", "fine_time"), correlation
    coords = {"cut": list(CUTS), "bond": integrals.bonds, "time": integrals.windows}
    return xr.Dataset(variables, coords | {"fine_time": integrals.times[known]})


def _least_relaxation_time(times: Array, integral: Curve, late: Curve) -> float:
    """If the correlation goes on falling at the fastest rate that its last octave allows.

    Slower modes only outlive faster ones, so the true rate can only drop.
    """
    now, before = len(times) - 1, max(len(times) - 1 - PER_OCTAVE, 0)
    least, most = late.value[now] - late.error[now], late.value[before] + late.error[before]
    if not 0 < least < most:
        return time_to_reach(times, integral.value, integral.value[now])
    rate = np.log(most / least) / (_AVERAGED / INTEGRATED * (times[now] - times[before]))
    rest = least * np.exp(-rate * (1 - _AVERAGED / INTEGRATED) * times[now]) / rate
    whole = integral.value[now] + rest
    if rest < whole / math.e:
        return time_to_reach(times, integral.value, whole)
    return float(times[now] + np.log(math.e * rest / whole) / rate)
