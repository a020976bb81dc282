"""What the finished samples of one task gave, and how a result keeps it."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from ..arrays import Array, Arrays
from .seeds import Draw
from .tasks import Dims, Task

if TYPE_CHECKING:
    import xarray as xr


class Samples:
    """Each value is over (sample, ...) or (sample, stop, ...), with samples as in `draws`."""

    def __init__(self, task: Task, draws: Sequence[Draw]) -> None:
        self.task, self.draws = task, draws
        self.values, self.finished = task.blank(len(draws)), np.zeros(len(draws), bool)

    def __getitem__(self, name: str) -> Array:
        return self.values[name]

    def finish(self, row: int, packed: Arrays) -> None:
        """Take a sample that has made all of the stops, and perhaps later ones."""
        for name, values in self.values.items():
            saved = packed[f"values/{name}"]
            values[row] = saved[: self.task.stops] if name in self.task.readings else saved
        self.finished[row] = True

    def take(self, known: "Samples") -> None:
        """Take the samples that are wanted here from others of the same task."""
        rows = {draw: row for row, draw in enumerate(known.draws)}
        wanted = [row for row, draw in enumerate(self.draws) if draw in rows]
        for name, values in self.values.items():
            values[wanted] = known[name][[rows[self.draws[row]] for row in wanted]]
        self.finished[wanted] = True

    def laid_out(self, name: str) -> Array:
        """With the stops on the task's grid."""
        values, task = self.values[name], self.task
        if name in task.constants:
            return values
        if np.any(np.diff(task.order) < 0):
            values = values[:, np.argsort(task.order)]
        return values.reshape(len(values), *task.grid.values(), *values.shape[2:])

    def dataset(self, prefix: str = "") -> "xr.Dataset":
        """The variables that a result keeps: none if the method does not sample."""
        import xarray as xr  # slow to import, and workers never need it

        if not self.task.solver.sampled:
            return xr.Dataset()
        variables: dict[str, Any] = {
            f"{prefix}sample_{name}": (_dims(self.task, name), self.laid_out(name))
            for name in self.values
        }
        seeds, numbers = np.array(self.draws).T
        return xr.Dataset(variables, {"sample": numbers, "sample_seed": ("sample", seeds)})

    @classmethod
    def kept_in(cls, result: "xr.Dataset", task: Task, prefix: str) -> "Samples | None":
        """Undo `dataset`. None if the result does not hold all of this task's values."""
        if "sample_seed" not in result.coords or "sample" not in result.dims:
            return None
        samples = cls(task, draws_of(result))
        for name, values in samples.values.items():
            kept = result.get(f"{prefix}sample_{name}")
            if kept is None or (kept.dims, kept.shape) != (
                _dims(task, name),
                samples.laid_out(name).shape,
            ):
                return None
            flat = kept.values.reshape(values.shape)
            values[...] = flat if name in task.constants else flat[:, task.order]
        return samples


def draws_of(result: "xr.Dataset") -> list[Draw]:
    return list(map(Draw, result["sample_seed"].values.tolist(), result["sample"].values.tolist()))


def _dims(task: Task, name: str) -> Dims:
    if name in task.constants:
        return ("sample", *task.constants[name])
    return ("sample", *task.grid, *task.readings[name])
