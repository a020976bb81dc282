"""What a study does with one random state, in steps after each of which it can stop and go on."""

import time
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping
from copy import copy
from functools import cached_property, partial
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from ..arrays import Array, Arrays, nested, within
from ..errors import NumericalError
from ..methods.protocol import Job, Role, Solver, SolverState, View
from ..tensor.threads import using_cores
from .seeds import Draw, sample_generator

States: TypeAlias = tuple[SolverState, ...]
Dims: TypeAlias = tuple[str, ...]
# No name that a user gives begins with an underscore.
FILLS_BOND = "_fills_bond"


def in_view(view: View, name: str) -> str:
    return f"_{view.value}_{name}"


class Task(ABC):
    """A sample begins, and then makes a reading at each of its stops.

    `constants` and `readings` name what `begin` and `read` give, with their dimensions. Results
    keep these as `sample_...`, so they are all that extending or merging a result needs.
    """

    name: str  # also of its files in a checkpoint
    solver: Solver
    constants: Mapping[str, Dims]
    readings: Mapping[str, Dims]
    grid: Mapping[str, int]  # the dimensions over which a result lays out the stops
    stream = 0  # tasks with the same stream get the same random states
    samples: int | None = None  # if it is not the study's number
    dtype: type = float
    has_companions = True  # false for a task whose errors are not asked for

    def companions(self) -> list["Task"]:
        """The same work by each of the solver's companions."""
        found = []
        for solver in self.solver.companions() if self.has_companions else ():
            found.append(task := copy(self))
            task.name, task.solver = f"{self.name}_{solver.role.value}", solver
        return found

    @property
    def is_companion(self) -> bool:
        return self.solver.role is not Role.MAIN

    @property
    def kept_constants(self) -> dict[str, Dims]:
        """`constants`, and the same in each of the solver's views."""
        return self._with_views(self.constants)

    @property
    def kept_readings(self) -> dict[str, Dims]:
        rough = self.solver.role is Role.ROUGH or View.ROUGH in self.solver.views
        return self._with_views(self.readings) | ({FILLS_BOND: ()} if rough else {})

    def _with_views(self, own: Mapping[str, Dims]) -> dict[str, Dims]:
        seen = {in_view(v, name): dims for v in self.solver.views for name, dims in own.items()}
        return {**own, **seen}

    @property
    def stops(self) -> int:
        return int(np.prod(list(self.grid.values())))

    @cached_property
    def order(self) -> Array:
        """The place of each stop in the flattened grid."""
        return np.arange(self.stops)

    def start(self, rng: np.random.Generator) -> SolverState:
        return self.solver.start(rng)

    @abstractmethod
    def begin(self, start: SolverState) -> tuple[Mapping[str, Any], States]:
        """The constants, and the states to carry, from the random state."""

    def interval(self, stop: int) -> float:
        """The real time by which all states evolve on the way to this stop."""
        return 0.0

    def evolved(self, states: States, duration: float) -> States:
        """The states after one stage of an interval."""
        return tuple(state.evolved(duration) for state in states)

    @abstractmethod
    def read(self, stop: int, states: States) -> tuple[Mapping[str, Any], States]:
        """The readings, and the states to carry on."""

    def steered(self, stop: int, values: Arrays, states: States) -> States | None:
        """The states to go on with, in view of all readings so far. None ends the sample early."""
        return states

    @property
    @abstractmethod
    def effort(self) -> float:
        """The time for which one state would evolve at the cost of one sample."""

    @property
    def job(self) -> Job:
        return Job(self.betas, abs(sum(map(self.interval, range(self.stops)))))

    @property
    def betas(self) -> Array:
        """Those that its states are cooled to."""
        return np.zeros(1)

    @property
    def most_states(self) -> int:
        return 1

    @property
    def memory(self) -> float:
        """The most bytes that one sample under way needs."""
        return self.solver.memory * self.most_states

    @property
    def sizes(self) -> dict[str, int]:
        """Of the dimensions of `constants` and `readings`."""
        charges = len(self.solver.conserved.names)
        return {"site": self.solver.system.sites, "charge": charges, "force": charges}

    def blank(self, *leading: int) -> Arrays:
        """Room for the constants, and for the readings at every stop."""
        sizes = self.sizes
        return {
            name: np.zeros((*leading, *stops, *(sizes[dim] for dim in dims)), kind)
            for fields, stops, kind in (
                (self.kept_constants, (), float),
                (self.kept_readings, (self.stops,), self.dtype),
            )
            for name, dims in fields.items()
        }


class Timed(Task):
    """A task whose stops are times."""

    times: Array

    def interval(self, stop: int) -> float:
        return float(self.times[stop] - (self.times[stop - 1] if stop else 0))


class Place(NamedTuple):
    """How far a sample has got: past `stop` readings, and `stage` stages of the way to the next."""

    values: Arrays
    stop: int
    stage: int
    states: States

    def packed(self, task: Task, keep_states: bool) -> Arrays:
        """Plain arrays, to send or to save. A finished sample needs no states."""
        states = self.states if keep_states or self.stop < task.stops else ()
        arrays = {"place": np.array([self.stop, self.stage, len(states)])}
        readings = task.kept_readings
        for name, values in self.values.items():
            arrays[f"values/{name}"] = values[: self.stop] if name in readings else values
        for index, state in enumerate(states):
            arrays |= nested(f"state{index}", state.packed())
        return arrays

    @classmethod
    def unpacked(cls, task: Task, arrays: Arrays) -> "Place":
        stop, stage, count = position(arrays)
        values, readings = task.blank(), task.kept_readings
        for name, room in values.items():
            # The first release saved no views.
            room[slice(stop) if name in readings else ...] = arrays.get(f"values/{name}", np.nan)
        states = tuple(task.solver.unpacked(within(f"state{i}", arrays)) for i in range(count))
        return cls(values, stop, stage, states)


class Position(NamedTuple):
    """What a packed `Place` says of itself."""

    stop: int
    stage: int
    states: int


def position(arrays: Arrays) -> Position:
    return Position(*arrays["place"].tolist())


def walk(task: Task, draw: Draw, saved: Arrays | None) -> Iterator[Place]:
    """Every place that a sample reaches. The steps are the same whether or not it ever stopped."""
    place = None if saved is None else Place.unpacked(task, saved)
    del saved  # its states must not outlive their first step
    try:
        if place is None:
            yield (place := _begun(task, draw))
        for stop in range(place.stop, task.stops):
            for duration in task.solver.stages(task.interval(stop))[place.stage :]:
                states = task.evolved(place.states, duration)
                yield (place := Place(place.values, stop, place.stage + 1, states))
            readings, states = _in_every_view(task, partial(task.read, stop), place.states)
            for name in task.kept_readings:
                place.values[name][stop] = readings[name]
            if (steered := task.steered(stop, place.values, states)) is None:
                yield _ended(task, place._replace(stop=stop + 1))
                return
            yield (place := Place(place.values, stop + 1, 0, steered))
    except NumericalError:
        if not task.is_companion:
            raise
        yield _ended(task, place)  # that leaves an error unknown, and must not cost the result


def _begun(task: Task, draw: Draw) -> Place:
    start = task.start(sample_generator(*draw, task.stream))
    constants, states = _in_every_view(task, lambda states: task.begin(*states), (start,))
    values = task.blank()
    for name in task.kept_constants:
        values[name][...] = constants[name]
    return Place(values, 0, 0, states)


def _in_every_view(
    task: Task, take: Callable[[States], tuple[Mapping[str, Any], States]], states: States
) -> tuple[dict[str, Any], States]:
    own, later = take(states)
    values = {**own, FILLS_BOND: any(state.fills_bond for state in later)}
    for view in task.solver.views:
        seen, _ = take(tuple(state.viewed(view) for state in states))
        values |= {in_view(view, name): value for name, value in seen.items()}
    for state in (*states, *later):
        state.forget()
    return values, later


def _ended(task: Task, place: Place | None) -> Place:
    """With NaN for all that has not been read."""
    values, stop = (place.values, place.stop) if place else (task.blank(), 0)
    for name in task.kept_readings:
        values[name][stop:] = np.nan
    for name in () if place else task.kept_constants:
        values[name][...] = np.nan
    return Place(values, task.stops, 0, ())


def advanced(
    task: Task, draw: Draw, saved: Arrays | None, *, seconds: float, threads: int, keep_states: bool
) -> Arrays:
    """What a worker does: take a sample to its end, or on for about `seconds`."""
    deadline = time.monotonic() + seconds
    with using_cores(threads):
        for place in walk(task, draw, saved):  # noqa: B007
            if time.monotonic() > deadline:
                break
    return place.packed(task, keep_states)
