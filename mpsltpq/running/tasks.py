"""What a study does with one random state, in steps after each of which it can stop and go on."""

import secrets
import time
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping
from copy import copy
from functools import cached_property, partial
from typing import Any, NamedTuple, Self, TypeAlias

import numpy as np

from ..arrays import PAIRS, Array, Arrays, nested, within
from ..checks import whole_number
from ..errors import NumericalError
from ..methods.interface import Solver, SolverState
from ..tensor.threads import using_cores
from ..uncertainty.convergence_runs import (
    DENSITIES,
    FILLS_BOND,
    ConvergenceRun,
    convergence_runs,
    truncation_error,
)

States: TypeAlias = tuple[SolverState, ...]
Dims: TypeAlias = tuple[str, ...]
# Seeds are stored as signed 64-bit integers.
_LARGEST_SEED = 2**63 - 1
VARIED_EVERY = 4


class Hopeless(Exception):
    """A run has passed its `ceiling`."""


class Draw(NamedTuple):
    """Which random state a sample starts from."""

    seed: int
    number: int

    @property
    def has_convergence_runs(self) -> bool:
        """One in four has, at places that shift, so that shards get their share of them."""
        return self.number % VARIED_EVERY == self.number // VARIED_EVERY % VARIED_EVERY


def checked_seed(seed: object) -> int:
    """The user's seed, or a fresh one."""
    return secrets.randbits(48) if seed is None else whole_number("seed", seed, 0, _LARGEST_SEED)


def sample_generator(seed: int, sample: int, stream: int = 0) -> np.random.Generator:
    """Depends on nothing else, so workers and the number of samples cannot change a sample."""
    return np.random.default_rng(np.random.SeedSequence(seed, spawn_key=(stream, sample)))


def on_ring(name: str) -> str:
    """That of the same value, with the state read as a ring."""
    return f"_ring_{name}"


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
    dtypes: Mapping[str, type] = {}  # of the readings that are not real
    betas: Array = np.zeros(1)  # those that its states are cooled to
    most_states = 1  # that one sample under way holds
    convergence_run = ""  # the name of the `ConvergenceRun` that it runs
    has_convergence_runs = True  # false if its errors are not asked for
    whole_steps = False  # as for `convergence_runs`
    goes_on = False  # its last states are kept, for the same task with more stops
    watched_states = 1  # how many it takes the `losses` of
    # A search gives it up once its `truncation_error` passes this, beside this rough run.
    ceiling: tuple[float, Arrays | None] | None = None

    @cached_property
    def convergence_runs(self) -> list[ConvergenceRun]:
        return convergence_runs(self.solver, self.whole_steps) if self.has_convergence_runs else []

    def varied(self, convergence_run: ConvergenceRun) -> Self:
        """The same work at another resolution."""
        assert convergence_run.solver is not None
        task = copy(self)
        task.convergence_runs = [each for each in self.convergence_runs if not each.solver]
        task.name, task.convergence_run = (
            f"{self.name}_{convergence_run.name}",
            convergence_run.name,
        )
        task.solver, task.ceiling = convergence_run.solver, None
        return task

    @property
    def reads_ring(self) -> bool:
        return any(
            not each.solver and each.base == self.convergence_run for each in self.convergence_runs
        )

    @property
    def may_give_up(self) -> bool:
        """Whether an error that is too large at one stop spoils the result."""
        return not self.solver.sampled

    @property
    def rereads(self) -> bool:
        """Whether it reads each state more than once at a stop."""
        return self.reads_ring

    @property
    def kept_constants(self) -> dict[str, Dims]:
        return self._with_ring(self.constants)

    @property
    def kept_readings(self) -> dict[str, Dims]:
        kept = self._with_ring(self.readings)
        kept |= {} if self.solver.shows_its_error else {DENSITIES: ("watched",)}
        may_be_rough = self.convergence_run == "rough" or not self.solver.is_pure
        return kept | ({FILLS_BOND: ()} if may_be_rough else {})

    def _with_ring(self, own: Mapping[str, Dims]) -> dict[str, Dims]:
        return {**own, **{on_ring(name): dims for name, dims in own.items() if self.reads_ring}}

    def compared(self, values: Arrays) -> Arrays:
        """From the values of its samples, those that its result rests on."""
        return values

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
    def duration(self) -> float:
        """The real time that its states go through."""
        return abs(sum(map(self.interval, range(self.stops))))

    @property
    def seconds(self) -> float:
        """A forecast for one sample on one core."""
        states = self.most_states
        return self.solver.seconds_for(self.effort, states * self.duration, states * self.stops)

    @property
    def sizes(self) -> dict[str, int]:
        """Of the dimensions of `constants` and `readings`."""
        charges = len(self.solver.conserved.names)
        sites = dict.fromkeys(PAIRS[1:], self.solver.system.sites)
        return sites | {"charge": charges, "force": charges}

    def blank(self, *leading: int) -> Arrays:
        """Room for the constants, and for the readings at every stop."""
        sizes = self.sizes | {"watched": self.watched_states * self.solver.conserved.offsets.size}
        kinds = {**self.dtypes, **{on_ring(name): kind for name, kind in self.dtypes.items()}}
        return {
            name: np.zeros((*leading, *stops, *(sizes[dim] for dim in dims)), kinds.get(name))
            for fields, stops in ((self.kept_constants, ()), (self.kept_readings, (self.stops,)))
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
            room[slice(stop) if name in readings else ...] = saved_value(arrays, name)
        states = tuple(task.solver.unpacked(within(f"state{i}", arrays)) for i in range(count))
        return cls(values, stop, stage, states)


def saved_value(arrays: Arrays, name: str) -> Array:
    """What a saved sample lacks is unknown."""
    return arrays.get(f"values/{name}", np.array(np.nan))


def position(arrays: Arrays) -> tuple[int, int, int]:
    """The stop and the stage of a packed `Place`, and the number of its states."""
    stop, stage, states = arrays["place"].tolist()
    return stop, stage, states


def walk(task: Task, draw: Draw, saved: Arrays | None) -> Iterator[Place]:
    """Every place that a sample reaches. The steps are the same whether or not it ever stopped."""
    places = _places(task, draw, None if saved is None else Place.unpacked(task, saved))
    del saved  # its states must not outlive their first step
    while True:
        with task.solver.working():
            place = next(places, None)
        if place is None:
            return
        yield place


def _places(task: Task, draw: Draw, place: Place | None) -> Iterator[Place]:
    try:
        if place is None:
            yield (place := _begun(task, draw))
        for stop in range(place.stop, task.stops):
            for duration in task.solver.stages(task.interval(stop))[place.stage :]:
                states = _inspected(task, task.evolved(_remembering(place.states, False), duration))
                yield (place := Place(place.values, stop, place.stage + 1, states))
            readings, states = _taken(task, partial(task.read, stop), place.states)
            for name in task.kept_readings:
                place.values[name][stop] = readings[name]
            _require_hope(task, stop, readings)
            if (steered := task.steered(stop, place.values, states)) is None:
                yield _ended(task, place._replace(stop=stop + 1))
                return
            yield (place := Place(place.values, stop + 1, 0, steered))
    except NumericalError:
        if not task.convergence_run:
            raise
        yield _ended(task, place)  # that leaves an error unknown, and must not cost the result


def _require_hope(task: Task, stop: int, readings: Arrays) -> None:
    if task.ceiling:
        limit, rough = task.ceiling
        beside = rough and {name: values[stop] for name, values in rough.items()}
        if truncation_error(task.solver, readings, beside) > limit:
            raise Hopeless


def _begun(task: Task, draw: Draw) -> Place:
    start = task.start(sample_generator(*draw, task.stream))
    constants, states = _taken(task, lambda states: task.begin(*states), (start,))
    values = task.blank()
    for name in task.kept_constants:
        values[name][...] = constants[name]
    return Place(values, 0, 0, states)


def _taken(
    task: Task, take: Callable[[States], tuple[Mapping[str, Any], States]], states: States
) -> tuple[dict[str, Any], States]:
    own, later = take(_remembering(states, task.rereads))
    values = {**own, FILLS_BOND: any(state.fills_bond for state in _inspected(task, later))}
    if task.reads_ring:
        closed, _ = take(tuple(state.as_ring() for state in states))
        values |= {on_ring(name): value for name, value in closed.items()}
    _remembering((*states, *later), False)
    return values, later


def _remembering(states: States, wanted: bool) -> States:
    for state in states:
        state.remember(wanted)
    return states


def _inspected(task: Task, states: States) -> States:
    """Worse settings may spoil a convergence run, and its gap then shows it."""
    for state in () if task.convergence_run else _remembering(states, task.rereads):
        state.require_sound()
    return states


def _ended(task: Task, place: Place | None) -> Place:
    """With NaN for all that has not been read."""
    values, stop = (place.values, place.stop) if place else (task.blank(), 0)
    for name in task.kept_readings:
        values[name][stop:] = np.nan
    for name in () if place else task.kept_constants:
        values[name][...] = np.nan
    return Place(values, task.stops, 0, ())


def advanced(
    task: Task, draw: Draw, saved: Arrays | None, seconds: float, threads: int, keep_states: bool
) -> Arrays:
    """What a worker does: take a sample to its end, or on for about `seconds`."""
    deadline = time.monotonic() + seconds
    with using_cores(threads):
        for place in walk(task, draw, saved):  # noqa: B007
            if time.monotonic() > deadline:
                break
    return place.packed(task, keep_states)
