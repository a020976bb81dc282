"""What the finished samples of one task gave, and how a result keeps it."""

import math
from collections.abc import Callable, Mapping, Sequence
from functools import cached_property, partial
from typing import Any

import numpy as np

from ..arrays import PAIRS, Array, Arrays, Result
from ..uncertainty.convergence_runs import (
    DENSITIES,
    FILLS_BOND,
    blur,
    measures_errors,
    moved,
    truncation_error,
    within_light_cone,
)
from ..uncertainty.estimate import Estimate, weighted_mean
from ..uncertainty.windows import LEAST_REACH, Window, chosen_window
from .tasks import Dims, Draw, Task, Timed, on_ring, saved_value

# The dimension of the samples that have convergence runs.
CHECKED = "sample__checked"


class Samples:
    """Each value is over (sample, ...) or (sample, stop, ...), with samples as in `draws`."""

    def __init__(self, task: Task, draws: Sequence[Draw]) -> None:
        self.task, self.draws = task, draws
        self.values, self.finished = task.blank(len(draws)), np.zeros(len(draws), bool)
        self.convergence_runs: dict[str, Samples] = {}
        self.places: dict[int, Arrays] = {}  # by row, from which a task `goes_on`

    def __getitem__(self, name: str) -> Array:
        return self.values[name]

    def estimates(
        self, estimator: Callable[[Arrays], Mapping[str, Estimate]]
    ) -> dict[str, Estimate]:
        """What a function of the values gives, with the shifts that convergence runs measure."""
        own, (base, by_part) = self._compared, self._moved
        found = dict(estimator(own))
        if not self.task.solver.sampled:  # an exact method is one sample with no noise
            found = {key: each._replace(effective_samples=math.inf) for key, each in found.items()}
        before = estimator(base) if base and len(self.varied) < len(self.draws) else found.copy()
        for part, values in by_part.items():
            after = estimator(values) if values else None
            for key, estimate in found.items():
                shift = np.nan if after is None else after[key].value - before[key].value
                found[key] = estimate.shifted({part: shift})
        return found

    @cached_property
    def _compared(self) -> Arrays:
        return self.task.compared(self.values)

    @cached_property
    def varied(self) -> list[Draw]:
        """The draws that every convergence run has run."""
        held = [set(each.draws) for each in self.convergence_runs.values()]
        return [draw for draw in self.draws if all(draw in each for each in held)]

    @cached_property
    def _runs(self) -> dict[str, Arrays]:
        """Each convergence run's values for those draws, and under "" the task's own."""
        everything = {"": self, **self.convergence_runs}
        runs = {name: each.only(self.varied)._compared for name, each in everything.items()}
        for ring in (each for each in self.task.convergence_runs if not each.solver):
            names = [*self.task.constants, *self.task.readings]
            runs[ring.name] = closed = {name: runs[ring.base][on_ring(name)] for name in names}
            if isinstance(task := self.task, Timed):
                readings = {
                    name: closed[name] for name in task.readings if name != "truncation_error"
                }
                closed |= within_light_cone(task.solver, task.times, runs[ring.base], readings)
        return runs

    @cached_property
    def _moved(self) -> tuple[Arrays, dict[str, Arrays]]:
        """The values of those draws, and the same as each error moves them: empty if unknown."""
        task, by_part = self.task, {}
        if not (measures_errors(task.solver) and self.varied):
            return {}, {"truncation": {}, "trotter": {}}
        own = {name: self._runs[""][name] for name in [*task.constants, *task.readings]}
        for convergence_run in (each for each in task.convergence_runs if each.part):
            values = moved(own, self._runs, convergence_run, task.constants)
            began = all(np.isfinite(values[name]).all() for name in task.constants)
            by_part[convergence_run.part] = values if began else {}
        return own, by_part

    @property
    def blur(self) -> Array | float:
        """As the function of that name gives it, perhaps over the stops."""
        return blur(self.task.convergence_runs, self._runs) if self.varied else 0.0

    @property
    def lacks_gaps(self) -> bool:
        """Whether the rough run went through, but only its densities were saved."""
        rough = self.convergence_runs.get("rough")
        if rough is None or DENSITIES not in rough.values:
            return False
        return bool(np.isfinite(rough[DENSITIES]).all() and np.isnan(rough["log_z"]).any())

    @property
    def is_local(self) -> bool:
        return "site_log_z" in self.values

    @property
    def truncation_error(self) -> Array:
        """Over the stops. With local weights every sample counts somewhere."""
        solver, own = self.task.solver, self._compared
        errors = truncation_error(solver, own, self._runs.get("rough") if self.varied else None)
        mean = errors.mean(axis=0) if self.is_local else weighted_mean(errors, own["log_z"]).value
        # Two curves can cross by chance, so a gap once seen stays.
        stays = isinstance(self.task, Timed) and not solver.is_pure
        return np.maximum.accumulate(mean) if stays else mean

    @property
    def fills_bond(self) -> Array:
        """Over the stops: whether the bond of any rough run was full, or that is not known."""
        if (rough := self.convergence_runs.get("rough")) is None or not rough.draws:
            return np.ones(self.task.stops, bool)
        return np.any(rough[FILLS_BOND] != 0, axis=0)

    def finish(self, row: int, packed: Arrays) -> None:
        """Take a sample that has made all of the stops, and perhaps later ones."""
        readings = self.task.kept_readings
        for name, values in self.values.items():
            saved = saved_value(packed, name)
            values[row] = saved[: self.task.stops] if name in readings and saved.ndim else saved
        self.finished[row] = True
        if self.task.goes_on:
            self.places[row] = packed

    def take(self, known: "Samples") -> None:
        """Take the samples that are wanted here from others of the same task."""
        rows = {draw: row for row, draw in enumerate(known.draws)}
        wanted = [row for row, draw in enumerate(self.draws) if draw in rows]
        for name, values in self.values.items():
            values[wanted] = known[name][[rows[self.draws[row]] for row in wanted]]
        self.finished[wanted] = True

    def only(self, draws: Sequence[Draw]) -> "Samples":
        fewer = Samples(self.task, draws)
        fewer.take(self)
        return fewer

    def laid_out(self, name: str) -> Array:
        """With the stops on the task's grid."""
        values, task = self.values[name], self.task
        if name in task.kept_constants:
            return values
        if np.any(np.diff(task.order) < 0):
            values = values[:, np.argsort(task.order)]
        return values.reshape(len(values), *task.grid.values(), *values.shape[2:])

    def dataset(self, prefix: str = "") -> Result:
        """The variables that a result keeps: none if the method does not sample."""
        import xarray as xr  # slow to import, and workers never need it

        kept = xr.Dataset()
        for each in (self, *self.convergence_runs.values()) if self.task.solver.sampled else ():
            if each.draws:
                task, (seeds, numbers) = each.task, np.array(each.draws).T
                variables: dict[str, Any] = {
                    _variable(task, prefix, name): (_dims(task, name), each.laid_out(name))
                    for name in each.values
                }
                dim = _sample_dim(task)
                kept.update(xr.Dataset(variables, {dim: numbers, f"{dim}_seed": (dim, seeds)}))
        return kept

    @classmethod
    def kept_in(cls, result: Result, task: Task, prefix: str) -> "Samples | None":
        """Undo `dataset`, by labels. None if the result does not hold all of the task's values."""
        dim = _sample_dim(task)
        if f"{dim}_seed" not in result.coords or dim not in result.dims:
            return None
        samples, names = cls(task, draws_of(result, dim)), task.solver.conserved.names
        for name, values in samples.values.items():
            kept, dims = result.get(_variable(task, prefix, name)), _dims(task, name)
            if kept is None or set(kept.dims) != set(dims):
                return None
            try:
                kept = kept.sel({d: names for d in ("charge", "force") if d in dims})
            except KeyError:
                return None
            kept = kept.sortby([d for d in (*PAIRS, "fine_time") if d in dims])
            if (kept := kept.transpose(*dims)).shape != samples.laid_out(name).shape:
                return None
            flat = kept.values.reshape(values.shape)
            values[...] = flat if name in task.kept_constants else flat[:, task.order]
        return samples


def draws_of(result: Result, dim: str = "sample") -> list[Draw]:
    return list(map(Draw, result[f"{dim}_seed"].values.tolist(), result[dim].values.tolist()))


def _sample_dim(task: Task) -> str:
    return CHECKED if task.convergence_run else "sample"


def _variable(task: Task, prefix: str, name: str) -> str:
    run = f"_{task.convergence_run}_" if task.convergence_run else ""
    return f"{prefix}sample_{run}{name}"


def _dims(task: Task, name: str) -> Dims:
    if name in task.kept_constants:
        return (_sample_dim(task), *task.kept_constants[name])
    return (_sample_dim(task), *task.grid, *task.kept_readings[name])


def window_for(
    samples: Samples,
    last_time: float,
    estimator: Callable[[Window], Sequence[Estimate]],
    anchor: int | None = None,
) -> Window:
    """One for all times, which keeps densities and currents closest to continuity."""
    conserved = samples.task.solver.conserved
    whole = Window(conserved.energy.sites, conserved.energy.cyclic, conserved.energy.sites)
    if not samples.is_local or len(samples.draws) < 2:
        return whole
    # Its double then holds the light cone, so that nothing which is left out can go unseen.
    reach = LEAST_REACH + math.ceil(conserved.speed * last_time)
    return chosen_window(Window(whole.sites, whole.cyclic, reach, anchor), estimator)


def judged_stops(count: int) -> Array:
    """The first, the middle and the last, by which a window is chosen."""
    return np.unique([0, count // 2, count - 1])


def windowed(
    samples: Samples, window: Window, estimator: Callable[[Window, Arrays], Mapping[str, Estimate]]
) -> dict[str, Estimate]:
    """`Samples.estimates`, with the gap from a window twice as wide among their shifts."""
    found = samples.estimates(partial(estimator, window))
    if window.is_whole:
        return found
    wider = estimator(window.doubled, samples.values)
    return {name: e.shifted({"window": wider[name].value - e.value}) for name, e in found.items()}
