"""Correlations in space and time, in equilibrium or inside a profile."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Executor
from functools import partial
from typing import Any

import numpy as np

from ...arrays import PROFILE, Array, Grid, Potentials, Profile, Result
from ...checks import whole_number
from ...equilibrium.gibbs import thermal_wrap
from ...errors import InputError
from ...methods.interface import Purpose
from ...methods.settings import Method
from ...model.chain import Chain, system_of
from ...model.circuit import Circuit
from ...model.energy import spread
from ...model.local import is_adjoint
from ...model.long_range import LongRangeOperator
from ...model.system import Operand, System, operand_from
from ...model.terms import Terms
from ...paths import FilePath
from ...records.declaration import Declaration
from ...records.text import plus_minus, text_table, trusted_span
from ...running.loop import run
from ...running.plan import Plan
from ...running.request import Request, Shard, Targets
from ...running.resolve.solvers import resolve
from ...running.samples import Samples, judged_stops, window_for, windowed
from ...running.store import Checkpoint
from ...running.tasks import Task
from ...uncertainty.constants import BOUND, MARGIN
from ...uncertainty.estimate import Estimate, combine, stacked
from ...uncertainty.trust import Quantity
from ..shared.declaring import strategy_for, study
from ..shared.inputs import checked_fields, checked_horizon, checked_times
from ..shared.result_builder import ResultBuilder
from .disturbance import Halfway, mean_correlation
from .layouts import cell_origins, laid_out
from .long_waves import WeakStep, with_long_waves
from .places import Places


def _summary(run: Result) -> Iterator[str]:
    origin = run.attrs["origin"]
    yield f"A = {run.attrs['a']} at each site, and B = {run.attrs['b']} at site {origin}."
    here = run.sel(site=origin, method="nearest") if "site" in run.dims else run
    yield f"The correlation at site {int(here['site'])}:"
    columns = {"real": here["correlation"].real, "imaginary": here["correlation"].imag}
    margin, is_whole = plus_minus(here, "correlation")
    yield from text_table(here, "time", columns | {"+-" if is_whole else "error": margin})
    yield trusted_span(run)


def _plan(request: Request) -> Plan:
    system = system_of(request["chain"])
    a, b = request["a"], request["b"]
    probe, source = operand_from("a", a, system), operand_from("b", b, system)
    site = _checked_origin(request["origin"], source, system)
    if probe.odd != source.odd:
        raise InputError(
            f"{'a' if probe.odd else 'b'} is odd in fermions and the other operator is even, so "
            'their correlation is 0. Give two odd ones, such as "c" and "cdag", or two even ones.'
        )
    purpose = Purpose.ODD_CORRELATION if source.odd else Purpose.CORRELATION
    fields = checked_fields(system, request["beta"], *request.potentials)
    moments = checked_times(system, request["times"])
    sampling = resolve(request, purpose, profile=(fields, moments))
    horizon = checked_horizon(system, request["last_time"], moments)
    is_square = _is_adjoint(probe, source, site, system)
    by_default = is_square and request["origin"] is None and moments[0] == 0 < moments[-1]
    origins = cell_origins(request["whole_cell"], by_default, system, source, site, fields)
    job = request, purpose, probe, source, fields, moments, horizon
    others = [n for n in origins if n != site and not _is_constant(source, n, system)]
    laid = {n: laid_out(sampling, n, *job) for n in (site, *others)}
    sampling, places, task = laid[site]
    for n in others:
        laid[n].task.name += f"_{n}"
    tasks: dict[str, Task] = {"": task} | {f"origin_{n}_": laid[n].task for n in others}
    step = WeakStep.wanted(sampling.solver, system, (probe, source), fields, moments, places)
    tasks |= {"step_": step} if step else {}
    arguments = system.conserved.keywords(fields) | {"times": moments, "a": a, "b": b}
    arguments |= {"origin": site} | ({"last_time": horizon} if places.is_continued else {})
    coords: dict[str, Any] = {"time": moments, "site": np.arange(system.sites)}
    coords |= {name: ("site", row) for name, row in system.conserved.named(fields).items()}
    if origins:
        arguments["whole_cell"], coords["cell_origin"] = True, origins
    attrs: dict[str, Any] = {"a": _text(a), "b": _text(b), "origin": site}
    attrs["evolution"] = "from both ends" if isinstance(task, Halfway) else "forwards"
    attrs["a_is_adjoint_of_b"] = int(is_square)
    choices = {"evolution": attrs["evolution"], "simulated_sites": places.count}
    wrap = partial(thermal_wrap, system, fields)
    summarise = partial(_result, wrap, [each.places for each in laid.values()], coords, attrs)
    return Plan(request, sampling, arguments, tasks, summarise, ["correlation"], choices=choices)


@study(
    Declaration(
        main="correlation",
        summary=_summary,
        plot="correlations",
        converges=True,
        takes_circuits=True,
        plan=_plan,
    )
)
def correlations(
    chain: Chain | Circuit,
    beta: Profile | None = None,
    times: Grid | None = None,
    a: str | Terms | None = None,
    b: str | Terms | None = None,
    *,
    temperature: Profile | None = None,
    origin: int | None = None,
    whole_cell: bool | None = None,
    last_time: float | None = None,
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
    """Find ⟨A(n,t) B(origin)⟩ − ⟨A(n,t)⟩⟨B(origin)⟩ in a local Gibbs state, for every site n.

    Args:
        chain: The chain, or a `Circuit`.
        beta: The inverse temperature at time 0: one number, or one for each site.
        times: When A is measured, in increasing order from 0 or later. B acts at time 0.
        a: A word such as "Sz" or "S+ S-", a sum of terms, "energy", "current", the name of a charge
            or that of its current. It need not be Hermitian.
        b: The same for B. Both may be odd in fermions, as "c" and "cdag" are.
        origin: The site on which B starts. By default the middle one.
        whole_cell: Where the couplings repeat, also put B on each other site of the unit cell, as
            `structure_factor` needs. By default that is done for A = B† and a cell of up to 4
            sites, unless `origin` is given. The result then holds `cell_correlation`.
        last_time: The latest time that may be added to this run's checkpoint afterwards. It decides
            how the run is laid out, and is by default the last of `times`.
        potentials: The chemical potential μ of each named charge, as a number or a profile.
        beta_potentials: βμ in place of μ.

    Returns:
        Dataset: The complex `correlation` over (time, site), with `correlation_uncertainty` for
            its distance from the true value; `truncation_error` and `trusted` over time.

    >>> import mpsltpq as lt
    >>> run = lt.correlations(lt.models.xxz(4), 0, [0], "Sz", "Sz", method=lt.Ensemble())
    >>> run["correlation"].values.real.round(6) + 0
    array([[0.  , 0.  , 0.25, 0.  ]])
    """
    return run(strategy_for(correlations, locals()))


def _is_adjoint(probe: Operand, source: Operand, site: int, system: System) -> bool:
    first, second = (each.at(site, system.site.dimension) for each in (probe, source))
    if isinstance(first, LongRangeOperator) or isinstance(second, LongRangeOperator):
        return probe.parts[site] == source.parts[site]
    return is_adjoint(first, second)


def _is_constant(source: Operand, site: int, system: System) -> bool:
    if isinstance(own := source.at(site, system.site.dimension), LongRangeOperator):
        return not own.size
    return bool(spread(own.matrix) <= 1e-14 * np.abs(own.matrix).max())


def _checked_origin(origin: object, source: Operand, system: System) -> int:
    last = system.sites - (1 if system.cyclic else source.span)
    if origin is None:
        origin = min(system.sites // 2, last)
    site = whole_number("origin", origin, 0, system.sites - 1)
    if site > last:
        raise InputError(
            f"b spans {source.span} sites, so it does not fit at origin {site}. The last site at "
            f"which it fits is {last}."
        )
    if system.cyclic and (span := source.at(site, system.site.dimension).span) > system.sites:
        raise InputError(f"b spans {span} sites, which is more than the ring has. Raise sites.")
    if _is_constant(source, site, system):
        raise InputError(
            f"b is a constant at origin {site}, so nothing is correlated with it. Choose another "
            "origin or operator."
        )
    return site


def _text(operand: str | Terms) -> str:
    return operand if isinstance(operand, str) else " + ".join(operand)


def _estimate(
    places: Places, times: Array, samples: Samples, steps: Sequence[Samples]
) -> tuple[Estimate, int]:
    """With the width of its window."""
    to_judge = partial(mean_correlation, values=samples.values, stops=judged_stops(len(times)))
    window = window_for(samples, times[-1], lambda each: [to_judge(each)], places.of_origin)
    [everywhere] = windowed(samples, window, lambda *both: {"": mean_correlation(*both)}).values()
    for step in steps:
        everywhere = with_long_waves(everywhere, step)
    estimate = combine(places.own, everywhere)
    if places.is_continued:
        images = places.images(everywhere.value)
        if places.cyclic and samples.task.solver.purpose is Purpose.CORRELATION:
            # A density is a square of amplitudes, so the two ways round a ring can interfere.
            between = np.sqrt(np.abs(images * estimate.value))
            images = images + between * np.exp(1j * np.angle(images))
        images = MARGIN * images
        estimate = estimate.shifted({"ring" if places.cyclic else "other": images})
    return estimate, window.width


def _with_wrap(estimate: Estimate, share: float) -> Estimate:
    images, own = estimate.shifts["ring"], share * np.abs(estimate.value).max(axis=1, keepdims=True)
    ring = np.hypot(np.abs(images), own) * np.exp(1j * np.angle(images))
    return estimate._replace(shifts={**estimate.shifts, "ring": ring})


def _result(
    wrap: Callable[[], float], places: list[Places], coords: dict, attrs: dict, *samples: Samples
) -> Result:
    """The first of the places and of the samples are those of the origin itself.

    Those of a `WeakStep` come last, if there are any.
    """
    samples, steps = samples[: len(places)], samples[len(places) :]
    found = {
        p.origin: _estimate(p, coords["time"], s, steps)
        for p, s in zip(places, samples, strict=True)
    }
    if places[0].is_continued and places[0].cyclic:
        # The continued chain also lacks what wraps round the ring in the state itself.
        share = BOUND * wrap()
        found = {n: (_with_wrap(own, share), width) for n, (own, width) in found.items()}
        caveat = f"The ring stands for an infinite chain with period {places[0].sites}."
        attrs = attrs | {"caveat": caveat}
    estimate, width = found[attrs["origin"]]
    held = {"correlation": Quantity(estimate, PROFILE, has_replicas=True)}
    if "cell_origin" in coords:
        nothing = combine(np.zeros_like, estimate)  # where B is a constant
        cell = stacked([found[n][0] if n in found else nothing for n in coords["cell_origin"]], 1)
        held["cell_correlation"] = Quantity(
            cell, ("time", "cell_origin", "site"), has_replicas=True
        )
    held = {name: each.judged(0, bool(attrs["a_is_adjoint_of_b"])) for name, each in held.items()}
    how: dict[str, Any] = {
        "attrs": attrs,
        "effective_samples": estimate.effective_samples,
        "width": width,
        "variables": {},
    }
    for own, each in zip(places[1:], samples[1:], strict=True):
        how["variables"] |= each.dataset(f"origin_{own.origin}_")
    errors = np.max([each.truncation_error for each in samples], axis=0)
    return ResultBuilder(samples[0], held, errors, coords, **how).result()
