"""The runs for one state and the currents that mix in it: which there are, and which come next."""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from scipy.interpolate import make_interp_spline

from ...arrays import Array
from ...methods.ensemble.infinite import InfiniteSolver
from ...methods.time_step import time_step
from ...running.resolve.solvers import least_bond
from ...running.samples import Samples
from ...tensor.trotter import step_count
from ...uncertainty.extrapolation import PER_OCTAVE, SHORTEST_WINDOW
from ...uncertainty.running_integrals import both_ways, running_integrals
from .runs import BothEnds, correlation_in

# The two kinds of truncation, each with its step. With one step they would share its error.
CUTS = {"schmidt": 1.0, "density_matrix": 2 / 3}
# Bonds grow by √2. Five of them span more than one of the swings that a result makes as they grow.
_BONDS, _FEWEST_BONDS = 5, 3
# It takes three octaves to see a curve slow down, and a fourth to see that it stays so.
FEWEST_WINDOWS = 4 * PER_OCTAVE + 1
_DEGREE = 7  # of the spline that puts both ways of cutting on the same times


class Aim(NamedTuple):
    """The highest level, counted from the method's own bond, and the number of windows."""

    top: int
    windows: int


class Integrals(NamedTuple):
    """The matrices are over (way of cutting, bond, window, charge, force)."""

    bonds: Array
    windows: Array
    onsager: Array
    by_kernel: Array  # the same, with all that its memory kernel says is to come
    drude_weight: Array  # the mean of the correlation, over the later part of each window
    susceptibility: Array
    times: Array
    correlation: Array  # over (way of cutting, bond, time, charge)


@dataclass
class BondSeries:
    """`fields` are those of the state, and `charges` the places of its currents."""

    name: str
    solver: InfiniteSolver
    fields: Array
    charges: list[int]
    reached: Aim | None = None
    runs: dict[tuple[str, int], Samples] = field(default_factory=dict)

    @property
    def first_aim(self) -> Aim:
        top = 0
        while len(self.bonds(top)) < _FEWEST_BONDS:
            top += 1
        return Aim(top, FEWEST_WINDOWS + PER_OCTAVE)

    def bonds(self, top: int) -> list[int]:
        own, least = self.solver.resolution.max_bond, least_bond(self.solver.energy)
        bonds = (round(own * 2 ** (level / 2)) for level in range(top - _BONDS + 1, top + 1))
        return [bond for bond in bonds if bond >= least]

    def windows(self, count: int) -> Array:
        shortest = SHORTEST_WINDOW * time_step(self.solver.stepped)
        return shortest * 2 ** (np.arange(count) / PER_OCTAVE)

    def missing(self, aim: Aim) -> dict[tuple[str, int], BothEnds]:
        """The runs that have not begun, or are too short."""
        found, horizon = {}, self.windows(aim.windows)[-1]
        for bond in self.bonds(aim.top):
            for cut, share in CUTS.items():
                dt = 1 if self.solver.system.cycle else share * self.solver.step
                steps = step_count(horizon / 2, dt)
                if self.steps_done(cut, bond) < steps:
                    own = self.solver.resolution
                    protected = own.protected if cut == "density_matrix" else 0
                    solver = self.solver.at(own._replace(max_bond=bond, dt=dt, protected=protected))
                    name = f"{self.name}_{cut}_{bond}"
                    found[cut, bond] = BothEnds(name, solver, self.fields, self.charges, steps)
        return found

    def steps_done(self, cut: str, bond: int) -> int:
        return self.runs[cut, bond].task.stops - 1 if (cut, bond) in self.runs else 0

    def integrals(self) -> Integrals:
        assert self.reached is not None
        bonds, windows = self.bonds(self.reached.top), self.windows(self.reached.windows)
        runs = [[self.runs[cut, bond] for bond in bonds] for cut in CUTS]
        each = [[running_integrals(*_series(run), windows) for run in own] for own in runs]
        whole, by_kernel, means = np.moveaxis(np.array(each), 2, 0)
        chi = np.array([[run["susceptibility"] for run in own] for own in runs])
        chi = np.broadcast_to(chi[..., self.charges, :][..., self.charges], whole.shape)
        step = min(own[0].task.solver.step for own in runs)
        times = step * np.arange(int(windows[-1] / step) + 1)
        correlation = np.array([[_at_times(run, times) for run in own] for own in runs])
        return Integrals(np.array(bonds), windows, whole, by_kernel, means, chi, times, correlation)


def _series(run: Samples) -> tuple[Array, float]:
    return correlation_in(run), run.task.solver.step


def _at_times(run: Samples, times: Array) -> Array:
    """The correlation of each current with itself, which is even in time."""
    values, step = _series(run)
    spline = make_interp_spline(*both_ways(step * np.arange(len(values)), values), _DEGREE)
    return np.einsum("taa->ta", spline(times))
