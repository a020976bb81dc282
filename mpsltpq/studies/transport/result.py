"""The result of `transport`: its coefficients, what they rest on, and what it says of them."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import Any, cast

import numpy as np

from ...arrays import Array, Result
from ...errors import warn_inaccurate
from ...methods.ensemble.infinite import InfiniteSolver
from ...records.text import quoted
from ...uncertainty.constants import TRUSTED_SHARE
from ...uncertainty.estimate import Estimate, noise_free
from ...uncertainty.trust import Quantity, trust_in
from ...uncertainty.variables import trust_name
from ..equation_of_state import MATRIX
from .reached import reached
from .reading import BALLISTIC, DIFFUSIVE, UNSETTLED, Coefficient, Reading
from .runs import OWN_ERROR
from .search import Readings, TransportSearch

# The cost goes as the cube of the bond, and the time that a bond can follow about as the bond.
_OUTLOOK = (
    "Four times the time_limit would reach about 1.4 times as far, and a current settles after "
    "about three of its relaxation times."
)
_UNUSED = ("allowed_error", "error_limit")


def named(charge: str, coefficient: str) -> str:
    return coefficient if charge == "energy" else f"{charge}_{coefficient}"


def _entry(found: Coefficient | None) -> Array:
    """The value, its errors from the bond and from the time, and what they are judged against."""
    if found is None or found.limit is None:
        return np.full(4, np.nan)
    return np.array([*found.limit[:3], found.scale[found.limit.window]])


def coefficients(
    state: Sequence[Reading], names: Sequence[str], legs: int
) -> dict[str, tuple[tuple[str, ...], Array]]:
    """Each with its dimensions, and with an `_entry` on its last axis."""
    has_energy, count, scalars = names[0] == "energy", len(names), dict[str, Array]()
    beta = state[0].beta
    onsager, thermopower = np.zeros((count, count, 4)), np.outer(state[0].fields, [1, 0, 0, 0])
    for reading in state:
        places, derived = reading.charges, reading.derived
        decays = [regime == DIFFUSIVE for regime in reading.regimes]
        for (a, b), each in reading.onsager.items():
            onsager[places[a], places[b]] = _entry(each if decays[a] and decays[b] else None) / legs
        for a, place in enumerate(places):
            lasting = reading.drude_weights[a] if reading.regimes[a] == BALLISTIC else None
            own = {
                "conductivity": (beta**2 if names[place] == "energy" else beta)
                * onsager[place, place],
                "diffusivity": _entry(derived.get(("diffusivity", a))) / legs**2,
                "drude_weight": np.zeros(4) if decays[a] else _entry(lasting) / legs,
            }
            scalars |= {named(names[place], kind): entry for kind, entry in own.items()}
            if place and reading.has_energy:
                thermopower[place] += beta * _entry(derived.get(("carried_energy", a)))
        if reading.has_energy and count > 1:
            heat = beta**2 * _entry(derived.get(("thermal_conductivity", 0))) / legs
            scalars["thermal_conductivity"] = heat if len(places) > 1 else scalars["conductivity"]
    found: dict[str, Any] = {name: ((), entry) for name, entry in scalars.items()}
    found |= {"thermopower": (("carrier",), thermopower[1:])} if has_energy and count > 1 else {}
    return found | {"onsager": (MATRIX, onsager)}


def _variables(name: str, dims: tuple[str, ...], entries: Array) -> dict[str, Any]:
    value, bond_error, time_error, scale = np.moveaxis(entries, -1, 0)
    shifts = {"truncation": bond_error, "transient": time_error, "other": OWN_ERROR * scale}
    quantity = Quantity(Estimate(value, value[None], shifts), dims)
    # Each entry is judged against a scale of its own.
    shares = {part: shift / np.where(scale == 0, np.inf, scale) for part, shift in shifts.items()}
    judged = Quantity(noise_free(0 * value).shifted(shares), dims, signal=1.0)
    trusted = trust_in({name: judged}, np.isfinite(value), in_time=False)[name]
    return quantity.variables(name) | {trust_name(name): (dims, trusted)}


def transport_result(legs: int, search: TransportSearch, states: Readings, obstacle: str) -> Result:
    import xarray as xr  # slow to import, and workers never need it

    plan, found = search.plan, defaultdict[str, list[Any]](list)
    conserved, evidence = plan.sampling.solver.conserved, []
    for state in states:
        for name, each in coefficients(state, conserved.names, legs).items():
            found[name].append(each)
        own = {
            index: reached(reading, a, legs)
            for reading in state
            for a, index in enumerate(reading.charges)
        }
        evidence.append(xr.concat([own[i] for i in sorted(own)], "charge", join="outer"))
    variables: dict[str, Any] = {}
    for name, by_state in found.items():
        dims, entries = zip(*by_state, strict=True)
        variables |= _variables(name, ("beta", *dims[0]), np.array(entries))
    shares = [max(reading.share for reading in state) for state in states]
    variables["trusted"] = ("beta", np.array(shares) <= TRUSTED_SHARE)
    currents = cast(InfiniteSolver, plan.sampling.solver).currents
    variables["current_is_moved"] = "charge", [current.is_moved for current in currents]
    fields = np.array([state[0].fields for state in states]).T
    coords: dict[str, Any] = {name: ("beta", row) for name, row in conserved.named(fields).items()}
    coords |= dict.fromkeys(MATRIX, conserved.names)
    coords |= {"carrier": conserved.names[1:]} if "thermopower" in found else {}
    result = xr.concat(evidence, "beta", join="outer").assign(variables).assign_coords(coords)
    asked = plan.sampling.system.conserved.names
    order = {"charge": asked, "force": asked, "carrier": asked[1:]}
    result = result.sel({dim: names for dim, names in order.items() if dim in result.dims})
    result.attrs = {key: each for key, each in plan.attrs.items() if not key.endswith(_UNUSED)}
    result.attrs |= {"legs": legs, "accuracy": search.accuracy, "accuracy_reached": max(shares)}
    result = result if np.ndim(plan.arguments["beta"]) else result.isel(beta=0)
    _warn(result, [r.share for state in states for r in state], obstacle)
    return result


def _warn(result: Result, shares: Sequence[float], obstacle: str) -> None:
    accuracy, lines = result.attrs["accuracy"], []
    for where, own in _currents(result):
        lines += [f"{where}{_finding(own)}"] * (own["regime"].item() == UNSETTLED)
    if lines and "time_limit" in obstacle:
        obstacle += f" {_OUTLOOK}"
    if (worst := max(filter(np.isfinite, shares), default=0)) > accuracy:
        lines.append(f"accuracy={accuracy:g} is not reached: the uncertainty is {worst:.2g}.")
    if max(shares) > accuracy:
        warn_inaccurate(" ".join([*(lines or ["Not every coefficient has settled."]), obstacle]))


def _states(result: Result) -> Iterator[tuple[str, Result]]:
    if "beta" not in result.dims:
        yield "", result
    for index in range(result.sizes.get("beta", 0)):
        yield f"At β = {result['beta'].values[index]:.4g}: ", result.isel(beta=index)


def _currents(result: Result) -> Iterator[tuple[str, Result]]:
    for where, state in _states(result):
        yield from ((where, state.sel(charge=name)) for name in state["charge"].values)


def _finding(own: Result) -> str:
    name, regime, time = own["charge"].item(), own["regime"].item(), float(own["reached_time"])
    if regime == BALLISTIC:
        return f"The current of {name} is ballistic: it has not decayed by time {time:.3g}."
    if regime == DIFFUSIVE:
        return f"The current of {name} is diffusive, as read at time {time:.3g}."
    power, least = (float(own.get(n, np.nan)) for n in ("growth_exponent", "least_relaxation_time"))
    growth = f", and goes as time to the power {power:.2f}" if np.isfinite(power) else ""
    kind = "reached_conductivity" if own["beta"] else "reached_diffusivity"
    if kind not in own:  # in a result of format 2
        kind = "reached_onsager"
    value, error = float(own[kind]), float(own[f"{kind}_uncertainty"])
    slow = f" Its relaxation time is at least {least:.3g}." if least > 0 else ""
    return (
        f"The current of {name} is unsettled, so its coefficients are NaN. By time {time:.3g} it "
        f"has {kind} = {value:.4g} +- {error:.2g}{growth}.{slow}"
    )


def summary(result: Result) -> Iterator[str]:
    if (legs := result.attrs["legs"]) > 1:
        yield f"It is a ladder of {legs} legs, and lengths are in rungs."
    for where, state in _states(result):
        yield from [where.strip()] * bool(where)
        for _, own in _currents(state):
            yield _finding(own)
            kinds = {DIFFUSIVE: ["conductivity", "diffusivity"], BALLISTIC: ["drude_weight"]}
            names = [named(own["charge"].item(), k) for k in kinds.get(own["regime"].item(), [])]
            yield from (f"  {quoted(own, name)}" for name in names if own[name].notnull())
            if own.get("relaxation_time", np.nan) > 0:
                yield f"  Its relaxation time is about {float(own['relaxation_time']):.2g}."
        if "thermopower" in state and state["beta"] != 0:
            if state["thermal_conductivity"].notnull():
                yield quoted(state, "thermal_conductivity")
            for name in state["thermopower"].dropna("carrier")["carrier"].values:
                yield f"{name}: {quoted(state.sel(carrier=name), 'thermopower')}"
