"""What the finished samples of one task gave, and how a result keeps it."""

from collections.abc import Callable, Mapping, Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np

from ..arrays import Array, Arrays
from ..estimates.jackknife import Estimate
from ..methods.protocol import Role, View
from .seeds import Draw
from .shifts import Moved, moved_values
from .tasks import FILLS_BOND, Dims, Task

if TYPE_CHECKING:
    import xarray as xr

_Key = TypeVar("_Key")
# The dimension of the samples that have companions.
CHECKED = "sample__checked"


class Samples:
    """Each value is over (sample, ...) or (sample, stop, ...), with samples as in `draws`."""

    def __init__(self, task: Task, draws: Sequence[Draw]) -> None:
        self.task, self.draws = task, draws
        self.values, self.finished = task.blank(len(draws)), np.zeros(len(draws), bool)
        self.companions: dict[Role, Samples] = {}

    def __getitem__(self, name: str) -> Array:
        return self.values[name]

    def estimate(self, estimator: Callable[[Arrays], Estimate]) -> Estimate:
        """What a function of the values gives, with the shifts that the companions measure."""
        return self.estimates(lambda values: {"": estimator(values)})[""]

    def estimates(
        self, estimator: Callable[[Arrays], Mapping[_Key, Estimate]]
    ) -> dict[_Key, Estimate]:
        found, (base, moved) = dict(estimator(self.values)), self._moved
        before = found.copy() if base is self.values or not base else estimator(base)
        for part, values in moved.items():
            after = estimator(values) if values else None
            for key, estimate in found.items():
                shift = np.nan if after is None else after[key].value - before[key].value
                found[key] = estimate.shifted({part: shift})
        return found

    @cached_property
    def _moved(self) -> Moved:
        held = [set(each.draws) for each in self.companions.values()]
        draws = [draw for draw in self.draws if all(draw in each for each in held)]
        checked = {role: each.only(draws).values for role, each in self.companions.items()}
        own = self.values if draws == self.draws else self.only(draws).values
        return moved_values(self.task, own, checked)

    @property
    def fills_bond(self) -> Array:
        """Over the stops: whether the bond of any rough run was full, or that is not known."""
        rough = self if View.ROUGH in self.task.solver.views else self.companions.get(Role.ROUGH)
        if rough is None or not rough.draws:
            return np.ones(self.task.stops, bool)
        return np.any(rough[FILLS_BOND] != 0, axis=0)

    def finish(self, row: int, packed: Arrays) -> None:
        """Take a sample that has made all of the stops, and perhaps later ones."""
        readings = self.task.kept_readings
        for name, values in self.values.items():
            saved = packed.get(f"values/{name}")
            if saved is None:  # the first release saved no views
                values[row] = np.nan
            else:
                values[row] = saved[: self.task.stops] if name in readings else saved
        self.finished[row] = True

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

    def dataset(self, prefix: str = "") -> "xr.Dataset":
        """The variables that a result keeps: none if the method does not sample."""
        import xarray as xr  # slow to import, and workers never need it

        kept = xr.Dataset()
        for each in (self, *self.companions.values()) if self.task.solver.sampled else ():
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
    def kept_in(cls, result: "xr.Dataset", task: Task, prefix: str) -> "Samples | None":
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
            kept = kept.sortby([d for d in ("site", "time", "fine_time") if d in dims])
            if (kept := kept.transpose(*dims)).shape != samples.laid_out(name).shape:
                return None
            flat = kept.values.reshape(values.shape)
            values[...] = flat if name in task.kept_constants else flat[:, task.order]
        return samples


def draws_of(result: "xr.Dataset", dim: str = "sample") -> list[Draw]:
    return list(map(Draw, result[f"{dim}_seed"].values.tolist(), result[dim].values.tolist()))


def _sample_dim(task: Task) -> str:
    return CHECKED if task.is_companion else "sample"


def _variable(task: Task, prefix: str, name: str) -> str:
    return f"{prefix}sample_{f'_{task.solver.role.value}_' * task.is_companion}{name}"


def _dims(task: Task, name: str) -> Dims:
    if name in task.kept_constants:
        return (_sample_dim(task), *task.kept_constants[name])
    return (_sample_dim(task), *task.grid, *task.kept_readings[name])
