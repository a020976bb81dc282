"""The statistics of the charge that crosses a cut.

With T = exp(zQ/2), the generating function is G(z) = Tr[T U T⁻¹ ρ T⁻¹ U† T]. A gate on one side of
the cut commutes with T, so this is the norm that a state gains when only the gates across the cut
are tilted. The cumulants are the derivatives of log G, from a few z on both sides of 0.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from functools import partial
from operator import itemgetter
from typing import Any, Unpack

import numpy as np
import scipy.linalg

from ..arrays import Array, Arrays, Grid, Potentials, Result
from ..checks import distinct_numbers, one_of, shown, whole_number
from ..errors import InputError
from ..methods.catalogue import solver_for
from ..methods.ensemble.solver import Ensemble
from ..methods.interface import Solver, SolverState
from ..model.chain import Chain, system_of
from ..model.circuit import Circuit
from ..model.conserved import Charge
from ..model.local import traceless
from ..model.protocols.dynamics import Dynamics
from ..model.system import System
from ..records.text import text_table, trusted_span, with_errors
from ..running.plan import Plan
from ..running.samples import Samples, judged_stops, window_for, windowed
from ..running.sampling import Options, checked_solver, sampling_for
from ..running.tasks import States, Timed
from ..uncertainty.estimate import Estimate, combine, stacked
from ..uncertainty.trust import Quantity
from ..uncertainty.variants import losses
from ..uncertainty.windows import Window, log_weights
from .shared.door import study
from .shared.findings import Findings
from .shared.histories import cooling_effort, log_weights_of
from .shared.inputs import Start, checked_start, checked_times, protocol_settings

# The spacing of z, times the size of the charge on a site, and twice that past the variance. Each
# derivative divides errors by it, so a train needs a wide one. A dense vector has only rounding.
_SPACING, _SPACING_IF_EXACT = 0.1, 0.025
# In the same units. Past this a tilted gate loses its small entries to rounding.
_LARGEST_Z, _MOST_Z = 8, 1000
# A variance below this share of the charge's own on one site is rounding.
_NO_VARIANCE = 1e-9
ORDERS = ("mean", "variance", "third cumulant", "fourth cumulant")


class Tilted(Timed):
    """A state under the tilted dynamics of its solver, with the log of its norm at each time."""

    def __init__(self, name: str, solver: Solver, fields: Array, times: Array, local: bool) -> None:
        self.name, self.solver, self.fields = name, solver, fields
        self.times, self.local = times, local
        self.grid, self.betas = {"time": len(times)}, fields[0]
        self.constants = {"log_z": ()} | ({"site_log_z": ("site",)} if local else {})
        self.readings = {"log_norm": (), "truncation_error": ()}

    @property
    def effort(self) -> float:
        return self.solver.effort_to_follow(self.times) + cooling_effort(self.fields)

    def begin(self, start: SolverState) -> tuple[dict[str, Any], States]:
        state = start if self.solver.dynamics.start else start.cooled(self.fields)
        return log_weights_of(state, self.local), (state,)

    def read(self, stop: int, states: States) -> tuple[dict[str, Any], States]:
        return {"log_norm": states[0].log_z} | losses(states), states


def _summary(run: Result) -> Iterator[str]:
    yield f"The {run.attrs['charge']} that the sites from {run.attrs['cut']} on have gained:"
    columns: dict[str, Any] = {}
    for order in run["order"].values.tolist():
        value, margin = with_errors(run.sel(order=order), "cumulant").values()
        columns |= {ORDERS[order - 1]: value, f"+- {order}": margin}
    yield from text_table(run, "time", columns)
    if shapes := [name for name in ("skewness", "kurtosis") if name in run]:
        yield from text_table(run, "time", with_errors(run, *shapes))
    yield trusted_span(run)


@study(main="cumulant", summary=_summary, plot="counting", converges=True, takes_circuits=True)
def counting(
    chain: Chain | Circuit,
    beta: Start,
    times: Grid,
    charge: str,
    *,
    cut: int | None = None,
    order: int = 4,
    z: Grid | None = None,
    potentials: Potentials | None = None,
    beta_potentials: Potentials | None = None,
    **options: Unpack[Options],
) -> Plan:
    """Find the cumulants of the charge that has crossed a cut.

    With Q the charge on the sites from `cut` on, they are the derivatives at z = 0 of the log of
    G(z) = ⟨exp(−zQ/2) exp(zQ(t)) exp(−zQ/2)⟩. Where the start commutes with Q, that is the
    statistics of two measurements of Q. The method is `Ensemble` by default, or `MPS` for a pure
    state of your own.

    Args:
        chain: The chain, or a `Circuit`.
        beta: The inverse temperature at time 0, or a state to start from, as for `relax`.
        times: When to count, in increasing order from 0 or later.
        charge: The name of one of the chain's charges.
        cut: The first site on the right of the cut. By default the middle one.
        order: The highest cumulant, from 1 to 4.
        z: Real values at which to give G(z) too. Each costs one more run.
        potentials: The chemical potential μ of each named charge, as a number or a profile.
        beta_potentials: βμ in place of μ, which also serves at infinite temperature.

    Returns:
        Dataset: `cumulant` over (time, order). `mean`, `variance`, `skewness` and the excess
            `kurtosis` over time, as far as `order` reaches, and `generating_function` over (time,
            z). Each has its `_uncertainty`.

    >>> import mpsltpq as lt
    >>> run = lt.counting(lt.models.fsim_circuit(4), 0, [1], "spin", order=2, workers=1)
    >>> run["cumulant"].values.round(3) + 0
    array([[0.   , 0.452]])
    """
    system = system_of(chain)
    counted = _checked_charge(charge, system)
    first = whole_number("cut", system.sites // 2 if cut is None else cut, 1, system.sites - 1)
    highest, size = whole_number("order", order, 1, len(ORDERS)), float(counted.site_sizes.max())
    start, fields = checked_start(system, beta, potentials, beta_potentials)
    moments, asked = checked_times(system, times), _checked_z(z, size)

    def tilted(value: float) -> System:
        halves = (value / 2 * (q.start >= first) * traceless(q.matrix) for q in counted.densities)
        return system.under(Dynamics(start, tilt=[scipy.linalg.expm(half) for half in halves]))

    method = options.get("method") or (None if start else Ensemble())
    solver = checked_solver(untilted := tilted(0), method)
    if system.cyclic:  # a ring has a second cut, which a window round the first would leave out
        solver.has_local_weights = False
    sampling, has_bond = sampling_for(system, solver, options), bool(solver.resolution.max_bond)
    pairs = (highest + 1) // 2
    spacing = pairs * (_SPACING if has_bond else _SPACING_IF_EXACT) / size
    points = spacing * np.outer(np.arange(1, pairs + 2), [1, -1]).ravel()
    # What the cuts and steps of a pure train do to its norm is taken off with a run at z = 0.
    values = [*points, *asked, *[0.0] * (solver.is_pure and has_bond)]
    job = fields, moments, sampling.weighs_locally
    tasks = {
        f"z{index}_" * bool(index): Tilted(
            f"z{index}", solver_for(solver.method, tilted(each)), *job
        )
        for index, each in enumerate(values)
    }
    arguments = system.conserved.keywords(fields) | protocol_settings(untilted)
    arguments |= {"times": moments, "charge": charge, "cut": first, "order": highest}
    arguments |= {"z": asked} if asked.size else {}
    summarise = partial(_result, arguments, points, size, list(tasks))
    return Plan(sampling, arguments, tasks, summarise, ["cumulant"])


def _checked_charge(charge: object, system: System) -> Charge:
    if charge == "energy":
        raise InputError(
            "counting takes a charge on single sites, and the energy is none. Name one of the "
            "chain's charges, or see fluctuation_theorem."
        )
    if not (charges := system.conserved.charges):
        raise InputError(
            f"charge is {shown(charge)}, but the chain has none. Give it one, as in "
            'charges={"spin": {"Sz": 1}}.'
        )
    return charges[one_of("charge", charge, charges)]


def _checked_z(z: object, size: float) -> Array:
    values = np.zeros(0) if z is None else np.atleast_1d(distinct_numbers("z", z))
    if values.size > _MOST_Z or np.abs(values).max(initial=0) * size > _LARGEST_Z:
        raise InputError(
            f"z may hold up to {_MOST_Z:,} values, from {-_LARGEST_Z / size:.3g} to "
            f"{_LARGEST_Z / size:.3g} for this charge. Give fewer, or smaller ones."
        )
    return values


def _growth(window: Window, values: Arrays, stops: Array | slice = slice(None)) -> Estimate:
    """G over (time, site), with each sample weighed by the window of that site."""
    gains = np.exp(values["log_norm"][:, stops] - values["log_z"][:, None])
    means = window.mean(gains[..., None], log_weights(values))
    return combine(lambda own: own * np.ones(window.sites), means)


def derivatives(points: Array, order: int, logs: Array) -> Array:
    """At z = 0, of the polynomial that is 0 there and has these values over (time, point)."""
    powers = np.arange(1, len(points) + 1)
    rows = np.linalg.inv(np.power.outer(points, powers))[:order]
    return logs[:, : len(points)] @ rows.T * [math.factorial(k) for k in powers[:order]]


def _result(
    arguments: dict[str, Any],
    points: Array,
    size: float,
    prefixes: Sequence[str],
    *samples: Samples,
) -> Result:
    times, cut, order = (arguments[key] for key in ("times", "cut", "order"))
    to_judge = partial(_growth, values=samples[0].values, stops=judged_stops(len(times)))
    window = window_for(samples[0], times[-1], lambda each: [to_judge(each)])
    by_run = [windowed(each, window, lambda *both: {"": _growth(*both)})[""] for each in samples]
    logs = stacked([combine(lambda own: np.log(own[:, cut]), each) for each in by_run], 1)
    count = len(points) + len(arguments.get("z", ()))
    logs = combine(lambda own: own[:, :count] - own[:, count:].sum(axis=1, keepdims=True), logs)

    cumulants = combine(partial(derivatives, points, order), logs)
    # Each further pair of points gains about half the square of the outermost.
    gap = derivatives(points[:-2], order, logs.value) - cumulants.value
    cumulants = cumulants.shifted({"other": (points.max() * size) ** 2 / 2 * gap})
    held = {"cumulant": Quantity(cumulants, ("time", "order"), has_replicas=True).judged()}
    # The lower ones are known for far longer, so each has a trust of its own.
    lower = float(np.nanmax(np.abs(cumulants.value[:, :2]), initial=0))
    for index, name in enumerate(ORDERS[: min(order, 2)]):
        held[name] = Quantity(combine(itemgetter((..., index)), cumulants), ("time",), lower)
    for name, own in (("skewness", 3), ("kurtosis", 4))[: max(order - 2, 0)]:
        held[name] = Quantity(combine(partial(_shape, own, size), cumulants), ("time",))
    coords = {"time": times, "order": np.arange(1, order + 1)}
    if "z" in arguments:
        function = combine(lambda own: np.exp(own[:, len(points) :]), logs)
        held["generating_function"] = Quantity(function, ("time", "z")).judged()
        coords["z"] = arguments["z"]
    how: dict[str, Any] = {"worth": cumulants.worth, "width": window.width, "variables": {}}
    for prefix, each in zip(prefixes[1:], samples[1:], strict=True):
        how["variables"] |= each.dataset(prefix)
    errors = np.max([each.truncation_error for each in samples], axis=0)
    attrs = {"charge": arguments["charge"], "cut": cut}
    return Findings(samples[0], held, errors, coords, attrs=attrs, **how).result()


def _shape(order: int, size: float, cumulants: Array) -> Array:
    """A cumulant in units of the width. NaN where nothing has crossed yet."""
    variance = np.where(cumulants[:, 1] > _NO_VARIANCE * size**2, cumulants[:, 1], np.nan)
    return cumulants[:, order - 1] / variance ** (order / 2)
