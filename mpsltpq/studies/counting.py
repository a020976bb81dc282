"""The statistics of the charge that crosses a cut.

With T = exp(zQ/2), the generating function is G(z) = Tr[T U T⁻¹ ρ T⁻¹ U† T]. A gate on one side of
the cut commutes with T, so this is the norm that a state gains when only the gates across the cut
are tilted. The cumulants are the derivatives of log G, from a few z on both sides of 0.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from concurrent.futures import Executor
from functools import partial
from operator import itemgetter
from typing import Any

import numpy as np
import scipy.linalg

from ..arrays import Array, Arrays, Grid, Potentials, Profile, Result
from ..checks import distinct_numbers, one_of, shown, whole_number
from ..errors import InputError
from ..methods.interface import Solver, SolverState
from ..methods.settings import Ensemble, Method
from ..model.chain import Chain, system_of
from ..model.circuit import Circuit
from ..model.conserved import Charge
from ..model.local import traceless
from ..model.protocols.dynamics import Dynamics
from ..model.system import System
from ..paths import FilePath
from ..records.declaration import Declaration
from ..records.text import text_table, trusted_span, with_errors
from ..running.loop import run
from ..running.plan import Plan
from ..running.request import Request, Shard, Targets
from ..running.resolve import counts_closely, resolve, solver_for
from ..running.samples import Samples, judged_stops, window_for, windowed
from ..running.store import Checkpoint
from ..running.tasks import States, Timed
from ..uncertainty.convergence_runs import losses
from ..uncertainty.estimate import Estimate, combine, stacked
from ..uncertainty.trust import Quantity
from ..uncertainty.windows import Window, log_weights
from .shared.declaring import strategy_for, study
from .shared.histories import cooling_effort, log_weights_of
from .shared.inputs import Start, checked_start, checked_times, protocol_settings
from .shared.result_builder import ResultBuilder

# The spacing of z, times the size of the charge on a site, and twice that past the variance. Each
# derivative divides errors by it, so an MPS needs a wide one. A dense vector has only rounding.
_SPACING, _SPACING_IF_EXACT = 0.1, 0.025
# In the same units. Past this a gate with a counting field loses its small entries to rounding.
_LARGEST_Z, _MOST_Z = 8, 1000
# A variance below this share of the charge's own on one site is rounding.
_NO_VARIANCE = 1e-9
ORDERS = ("mean", "variance", "third cumulant", "fourth cumulant")


class CountingRun(Timed):
    """A state under the tilted dynamics of its solver, with the log of its norm at each time."""

    def __init__(self, name: str, solver: Solver, fields: Array, times: Array, local: bool) -> None:
        self.name, self.solver, self.fields = name, solver, fields
        self.times, self.local = times, local
        self.grid, self.betas = {"time": len(times)}, solver.conserved.beta(fields)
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


def _summary(result: Result) -> Iterator[str]:
    yield f"The {result.attrs['charge']} that the sites from {result.attrs['cut']} on have gained:"
    columns: dict[str, Any] = {}
    for order in result["order"].values.tolist():
        value, margin = with_errors(result.sel(order=order), "cumulant").values()
        columns |= {ORDERS[order - 1]: value, f"+- {order}": margin}
    yield from text_table(result, "time", columns)
    if shapes := [name for name in ("skewness", "kurtosis") if name in result]:
        yield from text_table(result, "time", with_errors(result, *shapes))
    yield trusted_span(result)


def _plan(request: Request) -> Plan:
    system = system_of(request["chain"])
    counted = _checked_charge(request["charge"], system)
    first = whole_number(
        "cut", system.sites // 2 if request["cut"] is None else request["cut"], 1, system.sites - 1
    )
    highest = whole_number("order", request["order"], 1, len(ORDERS))
    size = float(counted.site_sizes.max())
    start, fields = checked_start(system, request["beta"], *request.potentials)
    moments, asked = checked_times(system, request["times"]), _checked_z(request["z"], size)

    def with_counting_field(value: float) -> System:
        halves = (value / 2 * (q.start >= first) * traceless(q.matrix) for q in counted.densities)
        return system.under(
            Dynamics(start, counting_field=[scipy.linalg.expm(half) for half in halves])
        )

    if request["method"] is None and not start:
        request = request.changed(method=Ensemble())
    if system.cyclic:  # a ring has a second cut, which a window round the first would leave out
        request = request.changed(weights="global")
    at_zero = with_counting_field(0)
    sampling = resolve(request, evolving=at_zero)
    solver, has_bond = sampling.solver, bool(sampling.solver.resolution.max_bond)
    pairs = (highest + 1) // 2
    spacing = pairs * (_SPACING if has_bond else _SPACING_IF_EXACT) / size
    points = spacing * np.outer(np.arange(1, pairs + 2), [1, -1]).ravel()
    names = [f"z{index}" for index in range(len(points) + len(asked) + 1)]
    cutoff = solver.resolution.cutoff
    if counts_closely(solver):
        points = np.r_[np.array([1, -1]) * pairs * _SPACING_IF_EXACT / size, points]
        names = ["close0", "close1", *names]
        cutoff = min(cutoff, Ensemble.default_cutoff)  # close points magnify what it drops
    # What the cuts and steps of a pure MPS do to its norm is taken off with a run at z = 0.
    values = [*points, *asked, *[0.0] * (solver.is_pure and has_bond)]
    # A branch of little weight can later gain so much from a large z that it carries G.
    widest = max(np.ptp(np.linalg.eigvalsh(q.matrix)) for q in counted.densities)
    reach = widest * min(first, system.sites - first) * (1 if solver.is_pure else 2)
    tasks: dict[str, CountingRun] = {}
    for name, z in zip(names, values, strict=False):
        own = solver_for(solver.method, with_counting_field(z), request=request)
        gain = abs(z) * reach if z in asked else 0
        own = own.at(own.resolution._replace(cutoff=cutoff * math.exp(-gain)))
        task = CountingRun(name, own, fields, moments, sampling.weighs_locally)
        tasks[f"{name}_" if tasks else ""] = task
    arguments = system.conserved.keywords(fields) | protocol_settings(at_zero)
    arguments |= {"times": moments, "charge": request["charge"], "cut": first, "order": highest}
    arguments |= {"z": asked} if asked.size else {}
    summarise = partial(_result, arguments, points, size, list(tasks))
    return Plan(request, sampling, arguments, tasks, summarise, ["cumulant"])


@study(
    Declaration(
        main="cumulant",
        summary=_summary,
        plot="counting",
        converges=True,
        takes_circuits=True,
        plan=_plan,
    )
)
def counting(
    chain: Chain | Circuit,
    beta: Start | None = None,
    times: Grid | None = None,
    charge: str | None = None,
    *,
    temperature: Profile | None = None,
    cut: int | None = None,
    order: int = 4,
    z: Grid | None = None,
    potentials: Potentials | None = None,
    beta_potentials: Potentials | None = None,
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
    """Find the cumulants of the charge that has crossed a cut.

    With Q the charge on the sites from `cut` on, they are the derivatives at z = 0 of the log of
    G(z) = ⟨exp(−zQ/2) exp(zQ(t)) exp(−zQ/2)⟩. Where the start commutes with Q, that is the
    statistics of two measurements of Q.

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
    return run(strategy_for(counting, locals()))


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


def _stencil_error(points: Array, order: int, size: float, logs: Array) -> Array:
    """Each further pair of points gains about half the square of the outermost.

    That is in units of the width of the distribution, or of one site's charge if that is more.

    A gap follows one high cumulant, which passes through zero where the error does not. So each
    odd order and the even one after it take the larger of their two gaps.
    """
    orders = order + order % 2
    gap = derivatives(points[:-2], orders, logs) - derivatives(points, orders, logs)
    units = (2 * size) ** np.arange(orders)  # about the charge of one particle
    larger = np.abs(gap / units).reshape(len(gap), -1, 2).max(axis=2).repeat(2, axis=1) * units
    has_close_pair = len(points) > orders + 2  # the gap is then small, and is taken whole
    variance = np.maximum(derivatives(points, 2, logs)[:, 1:], size**2)
    share = 1 if has_close_pair else np.minimum(points.max() ** 2 * variance / 2, 1)
    return share * np.copysign(larger, gap)[:, :order]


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
    cumulants = cumulants.shifted({"other": _stencil_error(points, order, size, logs.value)})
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
    how: dict[str, Any] = {
        "effective_samples": cumulants.effective_samples,
        "width": window.width,
        "variables": {},
    }
    for prefix, each in zip(prefixes[1:], samples[1:], strict=True):
        how["variables"] |= each.dataset(prefix)
    errors = np.max([each.truncation_error for each in samples], axis=0)
    attrs = {"charge": arguments["charge"], "cut": cut}
    return ResultBuilder(samples[0], held, errors, coords, attrs=attrs, **how).result()


def _shape(order: int, size: float, cumulants: Array) -> Array:
    """A cumulant in units of the width. NaN where nothing has crossed yet."""
    variance = np.where(cumulants[:, 1] > _NO_VARIANCE * size**2, cumulants[:, 1], np.nan)
    return cumulants[:, order - 1] / variance ** (order / 2)
