"""The long waves of a correlation of conserved densities, from a weak step that relaxes.

A density on one site soon puts nearly all of its weight into long strings. These fill the bond,
and crowd out the few slow operators that decide how it spreads. A step is mostly long waves, so it
keeps them. But its slope is rough from site to site, so the short waves stay those of the one site.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy.ndimage import gaussian_filter1d

from ...arrays import Array, Arrays
from ...methods.interface import Solver, SolverState
from ...model.local import traceless
from ...model.system import Operand, System
from ...running.resolve.studies import WEAK_STEP_TIMES, takes_weak_step
from ...running.samples import Samples
from ...running.tasks import States, Timed
from ...uncertainty.convergence_runs import losses
from ...uncertainty.estimate import Estimate, combine, noise_free, systematic
from ..shared.histories import cooling_effort
from .places import Places

# Times the size of the density. What is not linear in the step is of the order of its square.
_STEP = 0.02
# The share of its peak that may have reached an end of the chain.
_AT_AN_END = 0.01
# The runs of one site share most of this bias, so its true error is about twice the stated one.
_UNDERSTATED = 2


def as_density(operand: Operand, system: System) -> tuple[int, float] | None:
    """The conserved density that an operator is a multiple of, with the factor."""
    middle = system.sites // 2
    own = traceless(operand.at(middle, system.site.dimension).matrix)
    for index, densities in enumerate(system.conserved.densities):
        other = traceless(densities[middle].matrix)
        if operand.is_uniform and own.shape == other.shape and other.any():
            factor = np.vdot(other, own).real / np.vdot(other, other).real
            if factor and np.abs(own - factor * other).max() <= 1e-12 * np.abs(own).max():
                return index, factor
    return None


class WeakStep(Timed):
    """Re⟨δA(n,t) δB⟩ for B summed from the origin on, from the steps of both signs."""

    name = "step"

    def __init__(
        self,
        solver: Solver,
        fields: Array,
        times: Array,
        places: Places,
        densities: tuple[tuple[int, float], tuple[int, float]],
    ) -> None:
        self.solver, self.fields, self.times, self.places = solver, fields, times, places
        (self._read, first), (self._raised, second) = densities
        self._height = _STEP / solver.conserved.sizes[self._raised]
        self._factor = first * second / (4 * self._height)
        self.grid, self.betas, self.most_states = {"time": len(times)}, fields[0], 2
        self.constants = {"first": ("site",)}
        self.readings = {"response": ("site",), "truncation_error": ()}
        self.watched_states = 2

    @classmethod
    def wanted(
        cls,
        solver: Solver,
        system: System,
        operands: tuple[Operand, Operand],
        fields: Array,
        times: Array,
        places: Places,
    ) -> "WeakStep | None":
        """Only on a uniform chain is the slope of a step the response to one site."""
        is_uniform = system.is_uniform and not np.ptp(fields, axis=1).any()
        if not (is_uniform and takes_weak_step(solver, times[-1])):
            return None
        probe, source = (as_density(each, system) for each in operands)
        if not (probe and source):
            return None
        return cls(solver, fields[:, places.users_sites], times, places, (probe, source))

    @property
    def effort(self) -> float:
        return 2 * self.solver.effort_to_follow(self.times) + cooling_effort(self.fields)

    def begin(self, start: SolverState) -> tuple[dict[str, Any], States]:
        state, step = start.cooled(self.fields), np.zeros_like(self.fields)
        step[self._raised] = np.where(np.arange(step.shape[1]) < self.places.of_origin, 1, -1)
        states = tuple(state.cooled(sign * self._height * step) for sign in (1, -1))
        return {"first": self._response(states)}, states

    def read(self, stop: int, states: States) -> tuple[dict[str, Any], States]:
        return {"response": self._response(states), **losses(states)}, states

    def _response(self, states: States) -> Array:
        raised, lowered = (state.profiles[0, self._read] for state in states)
        return self._factor * (raised - lowered)

    def slope(self, values: Arrays) -> dict[str, Estimate]:
        """Over (time, place). What the ends of the chain do to the first state is left out."""
        first, origin = values["first"][0], self.places.of_origin
        near = np.abs(np.arange(len(first)) - origin) < min(origin, len(first) - origin) / 2
        change = values["response"][0] - first
        slope = np.diff(change, prepend=change[:, :1]) + near * np.diff(first, prepend=first[0])
        return {"": noise_free(slope)}


def with_long_waves(local: Estimate, samples: Samples) -> Estimate:
    """A correlation over (time, place), with the long waves of its real part taken from the step.

    That is done at each late time at which the step's errors are no worse than those of the site.
    """
    task = samples.task
    assert isinstance(task, WeakStep)
    [slope] = samples.estimates(task.slope).values()
    sizes = np.abs(local.value.real)
    # A bell has this width for its area and height. A third of that keeps its shape.
    widths = sizes.sum(axis=1) / np.maximum(sizes.max(axis=1), 1e-300) / np.sqrt(2 * np.pi) / 3

    def long_waves(values: Array) -> Array:
        def smooth(rows: Array) -> Array:
            pairs = zip(rows, np.maximum(widths, 1), strict=True)
            return np.array([gaussian_filter1d(row, width) for row, width in pairs])

        once = smooth(values)
        return 2 * once - smooth(once)

    def squared_error(estimate: Estimate) -> Array:
        return np.sum(systematic(combine(lambda c: long_waves(c.real), estimate), ()) ** 2, axis=1)

    is_better = squared_error(slope) <= _UNDERSTATED**2 * squared_error(local)
    at_ends = np.abs(long_waves(slope.value)[:, [0, -1]]).max(axis=1)
    share = np.interp(task.times / task.solver.stepped.settling_time, WEAK_STEP_TIMES, [0, 1])
    share *= is_better & (at_ends <= _AT_AN_END * sizes.max(axis=1))

    def joined(own: Array, step: Array) -> Array:
        return own + share[:, None] * long_waves(np.nan_to_num(step - own.real))

    return combine(joined, local, slope._replace(shifts=_known(slope.shifts)))


def _known(shifts: Mapping[str, Array]) -> dict[str, Array]:
    """Where an error of the step is unknown it is not used, and must not spoil what is."""
    return {part: np.nan_to_num(shift) for part, shift in shifts.items()}
