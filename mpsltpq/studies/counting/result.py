"""The result of `counting`. The cumulants are the derivatives of log G at z = 0."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from operator import itemgetter
from typing import Any, cast

import numpy as np

from ...arrays import Array, Arrays, Result
from ...records.text import text_table, trusted_span, with_errors
from ...running.samples import Samples, judged_stops, window_for, windowed
from ...uncertainty.estimate import Estimate, combine
from ...uncertainty.trust import Quantity
from ...uncertainty.windows import Window, log_weights
from ..shared.result_builder import ResultBuilder
from .distribution import Distribution
from .runs import CountingRun

# A variance below this share of the charge's own on one site is rounding.
_NO_VARIANCE = 1e-9
ORDERS = ("mean", "variance", "third cumulant", "fourth cumulant")


def summary(result: Result) -> Iterator[str]:
    yield f"The {result.attrs['charge']} that the sites from {result.attrs['cut']} on have gained:"
    columns: dict[str, Any] = {}
    for order in result["order"].values.tolist():
        value, margin = with_errors(result.sel(order=order), "cumulant").values()
        columns |= {ORDERS[order - 1]: value, f"+- {order}": margin}
    yield from text_table(result, "time", columns)
    if shapes := [name for name in ("skewness", "kurtosis") if name in result]:
        yield from text_table(result, "time", with_errors(result, *shapes))
    if "probability" in result and {"time", "transferred"} <= set(result.dims):
        last = result.isel(time=-1)
        likely = last.isel(transferred=np.sort(np.argsort(-last["probability"].values)[:11]))
        yield f"At time {float(last['time']):g}:"
        yield from text_table(likely, "transferred", with_errors(likely, "probability"))
    yield trusted_span(result)


@dataclass(frozen=True)
class Counting:
    """`size` is that of the charge on a site, and `prefixes` those of the runs in the result."""

    arguments: Mapping[str, Any]
    stencil: Array
    size: float
    distribution: Distribution | None
    prefixes: Sequence[str]

    def result(self, *samples: Samples) -> Result:
        times, cut, order = (self.arguments[key] for key in ("times", "cut", "order"))
        to_judge = partial(_growth, samples[0], judged_stops(len(times)))
        window = window_for(samples[0], times[-1], to_judge)
        real = [each for each in samples if not each.task.name.startswith("phase")]
        count = len(self.stencil) + len(self.arguments.get("z", ()))
        logs = combine(lambda g: np.log(g.real), _function(real, window, cut, count))
        cumulants = combine(partial(derivatives, self.stencil, order), logs)
        gap = _stencil_error(self.stencil, order, self.size, logs.value)
        cumulants, held = cumulants.shifted({"other": gap}), dict[str, Quantity]()
        coords = {"time": times, "order": np.arange(1, order + 1)}
        unseen = _unseen(samples[0], times)
        if distribution := self.distribution:
            function = _function(samples[len(real) :], window, cut, distribution.reach)
            probability = distribution.probability(function)
            own = probability.shifted({"jumps": unseen} if unseen.any() else {})
            held["probability"] = Quantity(own, ("time", "transferred")).judged()
            coords["transferred"] = distribution.transferred
            cumulants = min(
                cumulants, distribution.cumulants(order, probability), key=_largest_error
            )
        if unseen.any():
            cumulants = cumulants.shifted({"jumps": unseen * (2 * self.size) ** coords["order"]})
        held = self._of_cumulants(cumulants) | held
        if "z" in self.arguments:
            function = combine(lambda own: np.exp(own[:, len(self.stencil) :]), logs)
            held["generating_function"] = Quantity(function, ("time", "z")).judged()
            coords["z"] = self.arguments["z"]

        how: dict[str, Any] = {"effective_samples": cumulants.effective_samples, "variables": {}}
        for prefix, each in zip(self.prefixes[1:], samples[1:], strict=True):
            how["variables"] |= each.dataset(prefix)
        how |= {"width": window.width, "attrs": {"charge": self.arguments["charge"], "cut": cut}}
        errors = np.max([each.truncation_error for each in samples], axis=0)
        return ResultBuilder(samples[0], held, errors, coords, **how).result()

    def _of_cumulants(self, cumulants: Estimate) -> dict[str, Quantity]:
        order = self.arguments["order"]
        held = {"cumulant": Quantity(cumulants, ("time", "order"), has_replicas=True).judged()}
        # The lower ones are known for far longer, so each has a trust of its own.
        lower = float(np.nanmax(np.abs(cumulants.value[:, :2]), initial=0))
        for index, name in enumerate(ORDERS[: min(order, 2)]):
            held[name] = Quantity(combine(itemgetter((..., index)), cumulants), ("time",), lower)
        for name, own in (("skewness", 3), ("kurtosis", 4))[: max(order - 2, 0)]:
            held[name] = Quantity(combine(partial(_shape, own, self.size), cumulants), ("time",))
        return held


def _largest_error(cumulants: Estimate) -> float:
    """That of the highest order, which is the hardest. One that is unknown counts as infinite."""
    errors = Quantity(cumulants, ("time", "order")).uncertainty[:, -1]
    return float(np.nan_to_num(errors.max(), nan=np.inf))


def _unseen(samples: Samples, times: Array) -> Array:
    """Over (time, 1): the chance of jumps that are too rare to have been drawn."""
    solver = samples.task.solver
    rate = sum(np.linalg.norm(jump.matrix, 2) ** 2 for jump in solver.dynamics.jumps)
    return solver.sampled * np.minimum(rate * times, 1 / len(samples.draws))[:, None]


def _growth(samples: Samples, stops: Array, window: Window) -> list[Estimate]:
    """G of a run over (time, site), with each sample weighed by the window of that site."""
    own = cast(CountingRun, samples.task).function(samples.values)[:, stops, :1].real
    means = window.mean(own, log_weights(samples.values))
    return [combine(lambda values: values * np.ones(window.sites), means)]


def _function(runs: Sequence[Samples], window: Window, cut: int, count: int) -> Estimate:
    """G over (time, z), at so many z. A further one is 0, and the others are divided by it."""

    def at_cut(task: Any, own: Window, values: Arrays) -> dict[str, Estimate]:
        means = own.mean(task.function(values)[..., None], log_weights(values))
        return {"": combine(lambda g: g[..., cut if g.shape[-1] > 1 else 0], means)}

    by_run = [windowed(each, window, partial(at_cut, each.task))[""] for each in runs]
    whole = combine(lambda *parts: np.concatenate(parts, axis=1), *by_run)
    return combine(lambda g: g[:, :count] / g[:, count:].prod(axis=1, keepdims=True), whole)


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


def _shape(order: int, size: float, cumulants: Array) -> Array:
    """A cumulant in units of the width. NaN where nothing has crossed yet."""
    variance = np.where(cumulants[:, 1] > _NO_VARIANCE * size**2, cumulants[:, 1], np.nan)
    return cumulants[:, order - 1] / variance ** (order / 2)
