"""From the coolings of `thermodynamics` to its result."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from operator import itemgetter
from typing import Any, cast

import numpy as np

from ...arrays import Array, Arrays, Result
from ...model.system import System
from ...records.text import text_table, with_errors
from ...running.samples import Samples
from ...tensor.transfer import SUMMED_TO
from ...uncertainty.constants import RESOLVED, RESOLVED_LENGTH, SLOWER, TRUSTED_SHARE
from ...uncertainty.estimate import Estimate, at_least, combine, noise_free, stacked
from ...uncertainty.trust import Quantity
from ...uncertainty.variables import names_beside
from ..equation_of_state import with_lasting_gaps
from ..shared.result_builder import ResultBuilder
from .cooling import Cooling
from .units import Unit

AIMS = ("heat_capacity", "energy", "free_energy", "entropy", "magnetization", "susceptibility")
# The steps in the field from which a susceptibility follows, where it is no variance.
STENCIL = (1, -1, 2, -2)


@dataclass(frozen=True)
class Table:
    """`shown` are the stops at the user's temperatures. A `step` of 0 means no difference."""

    system: System
    arguments: Mapping[str, Any]
    units: Mapping[str, Unit]
    shown: Array
    step: float

    def result(self, *samples: Samples) -> Result:
        """Each field has its own samples, followed by those of the `STENCIL` if there is a step."""
        import xarray as xr  # slow to import, and workers never need it

        count = 1 + len(STENCIL) * bool(self.step)
        rows = [self._in_one_field(samples[i : i + count]) for i in range(0, len(samples), count)]
        fields, task = self.arguments.get("fields", np.zeros(())), cast(Cooling, samples[0].task)
        along = ("temperature", "field")[: 1 + fields.ndim]
        quantities = {}
        for name in rows[0]:
            factor = self._unit(name).factor
            estimate = stacked([row[name] for row in rows], 1) if fields.ndim else rows[0][name]
            whole = Quantity(combine(partial(np.multiply, factor), estimate), along)
            if name in AIMS:
                whole = whole.judged(0, name != "magnetization" or bool(fields.any()))
            shown = combine(itemgetter(self.shown), whole.estimate)
            quantities[name] = Quantity(shown, (*along, "site")[: shown.value.ndim], whole.signal)

        errors = np.array([each.truncation_error[self.shown] for each in samples[::count]]).T
        coords = {"temperature": self.arguments["temperatures"], "field": fields}
        coords["beta"] = xr.Variable("temperature", task.betas[self.shown])
        coords |= {"site": np.arange(task.period)} if task.period > 1 else {}
        builder = ResultBuilder(
            max(samples, key=lambda each: each.fills_bond.sum()),
            quantities,
            errors if fields.ndim else errors[:, 0],
            coords,
            along,
            attrs={"field_step": self.step} if self.step else {},
        )
        return self._with_units(builder.result(), [*quantities, "temperature", "field"])

    def _in_one_field(self, samples: Sequence[Samples]) -> dict[str, Estimate]:
        own, *beside = (
            each.estimates(partial(self._estimates, cast(Cooling, each.task))) for each in samples
        )
        if beside:
            own["susceptibility"] = _derivative(
                [each["magnetization"] for each in beside], self.step
            )
        task = cast(Cooling, samples[0].task)
        own |= {
            n: own[n].shifted({"other": size}) for n, size in _rounding(task).items() if n in own
        }
        own = with_lasting_gaps(own, task.betas, np.maximum.accumulate)
        return own | {
            "correlation_length": _slowly_converging(own["correlation_length"], samples[0])
        }

    def _estimates(self, task: Cooling, samples: Arrays) -> dict[str, Estimate]:
        values, betas = {name: each[0] for name, each in samples.items()}, task.betas
        by_site = np.roll(values["densities"], task.field.first, axis=-1)
        found = {
            "free_energy": -values["log_z"] / betas,
            "heat_capacity": betas**2 * values["energy_variance"],
            "entropy": values["log_z"] + np.sum(task.fields * by_site.mean(axis=-1), axis=1),
            "correlation_length": values["correlation_length"],
        }
        if task.field.parts:
            found["magnetization"] = values["magnetization"]
            found["susceptibility"] = betas * values["variance"]
        for row, name in enumerate(task.solver.conserved.names):
            if name in self.system.conserved.names:
                found[name] = by_site[:, row].mean(axis=-1)
                found |= {f"site_{name}": by_site[:, row]} if task.period > 1 else {}
        return {name: noise_free(own) for name, own in found.items()}

    def _unit(self, name: str) -> Unit:
        return self.units.get(name.removeprefix("site_"), Unit(1.0, "1"))

    def _with_units(self, result: Result, names: Sequence[str]) -> Result:
        for name in names:
            for each in (name, f"{name}_error", *names_beside(name)):
                if each in result.variables and result[each].dtype != bool:
                    result[each].attrs["units"] = self._unit(name).name
        return result


def _rounding(task: Cooling) -> dict[str, Array]:
    """What no gap shows. It matters where a value has fallen far below its natural size."""
    energy, moment = task.solver.energy.size + 0 * task.betas, task.field.size + 0 * task.betas
    coldness = np.abs(task.fields) @ task.solver.conserved.sizes
    return {
        **dict.fromkeys(("energy", "free_energy"), RESOLVED[1] * energy),
        "entropy": RESOLVED[1] * coldness,
        "magnetization": RESOLVED[1] * moment,
        "heat_capacity": SUMMED_TO * coldness**2,
        "susceptibility": SUMMED_TO * task.betas * moment**2,
        "correlation_length": RESOLVED_LENGTH + 0 * task.betas,
    }


def _slowly_converging(length: Estimate, samples: Samples) -> Estimate:
    """Two bonds can give one length by chance. The energy that a cut has added shortens both."""
    if "truncation" not in length.shifts:
        return length
    added = np.sqrt(samples["truncation_error"][0] * samples.task.solver.energy.size)
    floor = length.value * samples.task.betas * added
    shift = at_least(SLOWER * length.shifts["truncation"], floor)
    return length._replace(shifts={**length.shifts, "truncation": shift})


def _derivative(magnetizations: Sequence[Estimate], step: float) -> Estimate:
    """To fourth order, with the error of the second order. NaN where the response saturates."""

    def slope(up: Array, down: Array, steps: int) -> Array:
        return (up - down) / (2 * steps * step)

    near = combine(partial(slope, steps=1), *magnetizations[:2])
    far = combine(partial(slope, steps=2), *magnetizations[2:])
    gap = (near.value - far.value) / 3
    gap = np.where(np.abs(gap) > TRUSTED_SHARE * np.abs(near.value), np.nan, gap)
    return combine(lambda a, b: (4 * a - b) / 3, near, far).shifted({"other": gap})


def summary(table: Result) -> Iterator[str]:
    table = table.sortby("temperature")
    if "field" in table.dims:
        table = table.isel(field=table.sizes["field"] // 2)
    names = [name for name in ("heat_capacity", "susceptibility", "magnetization") if name in table]
    if table["field"]:
        yield f"At field = {float(table['field']):g}:"
    if (unit := table["temperature"].attrs["units"]) == "K":
        own = (f"{name} in {table[name].attrs['units']}" for name in names)
        yield f"Temperatures are in {unit}, {', '.join(own)}."
    yield from text_table(table, "temperature", with_errors(table, *names))
