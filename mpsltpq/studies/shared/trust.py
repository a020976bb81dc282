"""Saying how far a result can be trusted."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from ...arrays import Array
from ...errors import warn_inaccurate
from ...estimates.budget import signal_attribute
from ...estimates.jackknife import Estimate
from ...estimates.noise import samples_to_show
from ...estimates.uncertainty import (
    envelope,
    lasting_shifts,
    share_of_signal,
    systematic,
    within_signal,
)
from ...methods.protocol import Solver
from ...running.samples import Samples

# A variable that should have no signal has one after all if it stands this far above its errors.
_CLEAR = 8


class Watched(NamedTuple):
    """A variable whose errors are held against its signal. `departure` is from having none."""

    estimate: Estimate
    dims: Sequence[str]
    departure: Array
    signal: float


def watched(
    estimate: Estimate,
    dims: Sequence[str],
    level: Array | float = 0.0,
    responds: bool = True,
    sampled: bool = True,
) -> Watched:
    departure = np.abs(estimate.value - level)
    signal = float(np.max(departure, where=np.isfinite(departure), initial=0))
    if not responds:
        noise = estimate.error if sampled else 0
        signal *= bool(signal > _CLEAR * np.max(systematic(estimate, dims) + noise) + 1e-12)
    return Watched(estimate, dims, departure, signal)


@dataclass(frozen=True)
class Trust:
    """`errors` is the `truncation_error`, over the leading dimensions of every variable.

    With `times`, trust ends at the first of them that fails, and never comes back.
    """

    samples: Samples
    errors: Array
    variables: Mapping[str, Watched]
    times: Array | None = None

    @cached_property
    def trusted(self) -> Array:
        holds = np.asarray(self.errors <= self._solver.allowed_error)
        for estimate, dims, _, signal in self.variables.values():
            holds = holds & within_signal(estimate, dims, signal, holds.ndim)
        return holds if self.times is None else np.logical_and.accumulate(holds)

    @property
    def attrs(self) -> dict[str, Any]:
        signals = {signal_attribute(name): each.signal for name, each in self.variables.items()}
        return signals | {"truncated_by": "max_bond" if self._fills_bond else "cutoff"}

    def warn(self) -> None:
        """For a study over times."""
        assert self.times is not None
        if self.is_lost:
            first = int(np.argmin(self.trusted))
            extent = (
                f"only up to time {self.times[first - 1]:g}" if first else "at none of its times"
            )
            warn_inaccurate(
                f"The result can be trusted {extent}: at time {self.times[first]:g} "
                f"{self.reason(first)}"
            )
        self.warn_of_noise()

    @property
    def is_lost(self) -> bool:
        """Not if the user has switched the error estimate off."""
        return not (self.trusted.all() or np.isnan(self.errors).all())

    def reason(self, index: Any, bond_advice: str = "") -> str:
        """Why a place is not trusted, and the setting that would help."""
        solver, error = self._solver, float(self.errors[index])
        if error <= solver.allowed_error:
            name = max(self.variables, key=lambda each: self._share(each)[index])
            finding = (
                f"the systematic uncertainty of {name} is {self._share(name)[index]:.0%} of its "
                "signal"
            )
            sizes = self._parts(name)
        else:
            finding = (
                f"truncation_error is {error:.2g}, above the allowed {solver.allowed_error:.2g}"
            )
            sizes = self._parts(next(iter(self.variables)))
            sizes = {part: sizes[part] for part in ("truncation", "ring") if part in sizes}
        part = max(sizes, key=lambda each: sizes[each][index], default="truncation")
        bond_advice = bond_advice or solver.bond_advice(self.samples.task.job)
        return f"{finding}. {self._advice(part, bond_advice)}"

    def warn_of_noise(self) -> None:
        if not self._solver.sampled or len(self.samples.draws) < 2:
            return
        shown = self.trusted if self.trusted.any() else np.ones_like(self.trusted)
        needed = {
            name: samples_to_show(
                each.departure[shown], each.estimate.error[shown], len(self.samples.draws)
            )
            for name, each in self.variables.items()
            if each.signal
        }
        if lost := {name: count for name, count in needed.items() if count}:
            warn_inaccurate(
                f"The signal of {' and of '.join(lost)} is lost in sampling noise, so its curve "
                f"shows noise. It takes about {max(lost.values()):,} samples or more to show it, "
                "or use Ensemble, which has no noise."
                + self._solver.noise_advice(self.samples.task.job)
            )

    @property
    def _solver(self) -> Solver:
        return self.samples.task.solver

    @property
    def _fills_bond(self) -> bool:
        """By the time at which trust ends."""
        task, until = self.samples.task, math.inf
        if self.times is not None and not self.trusted.all():
            until = self.times[np.argmin(self.trusted)] * (1 + 1e-9)
        reached = np.cumsum([task.interval(stop) for stop in range(task.stops)])
        return bool(self.samples.fills_bond[reached <= until].any())

    def _advice(self, part: str, bond_advice: str) -> str:
        if part == "trotter":
            return "The Trotter steps cause most of it. Lower dt, or give accuracy."
        if part == "ring":
            return f"What wraps round the ring causes most of it. {self._solver.ring_advice}"
        if part == "transient":
            return "Most of it is still changing. Raise max_bond if it only jitters, or max_time."
        if part == "other":
            return "The study's own approximations cause most of it."
        return bond_advice if self._fills_bond else "Lower cutoff: the bond is not full."

    def _parts(self, name: str) -> dict[str, Array]:
        """The largest size of each at each place. What is unknown cannot be judged."""
        estimate, dims, _, _ = self.variables[name]
        others = tuple(range(np.ndim(self.errors), len(dims)))
        return {
            part: np.nan_to_num(envelope(shift, dims)).max(axis=others)
            for part, shift in lasting_shifts(estimate).items()
        }

    def _share(self, name: str) -> Array:
        estimate, dims, _, signal = self.variables[name]
        return share_of_signal(estimate, dims, signal, np.ndim(self.errors))
