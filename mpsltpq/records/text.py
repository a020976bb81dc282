"""The parts from which each study builds its summary."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from ..arrays import PAIRS, Result, Variable
from .attributes import charges_in, correlators_in, observables_in, protocol_of

_MOST_ROWS = 11


def text_table(result: Result, along: str, columns: Mapping[str, Variable]) -> Iterator[str]:
    """A few evenly spread rows."""
    import pandas as pd  # slow to import, and workers never need it

    columns = {along: result[along], **columns}
    if "trusted" in result and along in result["trusted"].coords:
        columns["trusted"] = result["trusted"]
    cells = {
        name: [_cell(value, 2 if _is_error(name) else 5) for value in np.ravel(column)]
        for name, column in columns.items()
    }
    count = result[along].size
    rows = np.unique(np.linspace(0, count - 1, _MOST_ROWS).round().astype(int))
    table = pd.DataFrame(cells).iloc[rows]
    yield from table.to_string(index=False, header=list(map(_heading, cells))).splitlines()


def _heading(name: str) -> str:
    """An uncertainty stands beside its variable, and needs no name."""
    return "+-" if name.startswith("+-") else name


def _is_error(name: str) -> bool:
    return name.startswith("+-") or name.endswith("error")


def _cell(value: Any, digits: int) -> str:
    if isinstance(value, str):
        return value
    return ("yes" if value else "NO") if isinstance(value, np.bool_) else f"{value:.{digits}g}"


def plus_minus(result: Result, name: str) -> tuple[Variable, bool]:
    """The uncertainty and True, or the sampling error and False where that alone is known."""
    total = result.get(f"{name}_uncertainty")
    if total is not None and (total.notnull().any() or result[f"{name}_error"].isnull().all()):
        return total, True
    return result[f"{name}_error"], False


def with_errors(result: Result, *names: str) -> dict[str, Variable]:
    columns: dict[str, Variable] = {}
    for name in names:
        margin, is_whole = plus_minus(result, name)
        columns |= {name: result[name], f"+- {name}" if is_whole else f"{name}_error": margin}
    return columns


def quoted(result: Result, name: str) -> str:
    margin, is_whole = plus_minus(result, name)
    remark = "" if is_whole else " (its whole uncertainty is unknown)"
    return f"{name} = {float(result[name]):.6g} +- {float(margin):.2g}{remark}"


def trusted_span(run: Result) -> str:
    """With the variables that are trusted for longer than the whole."""
    times = np.ravel(run["time"])
    own = {str(n): np.ravel(run[n]) for n in run.data_vars if str(n).endswith("_trusted")}
    count = len(kept := times[np.ravel(run["trusted"])])
    whole = f"Trusted up to time {kept[-1]:g}." if count else "Not trusted at any time."
    longer = (
        f" {name.removesuffix('_trusted')} is trusted up to time {times[trusted][-1]:g}."
        for name, trusted in own.items()
        if trusted.size == times.size and trusted.sum() > count
    )
    return whole + "".join(longer)


def resolution_line(spectrum: Result) -> str:
    attrs = spectrum.attrs
    return (
        f"A {attrs['window']} window to time {attrs['last_time']:g} gives a resolution of "
        f"{attrs['resolution']:.3g} in frequency."
    )


def extremes(run: Result, name: str) -> dict[str, Variable]:
    values = run[name] if "site" in run[name].dims else run[name].expand_dims("site")
    return {f"lowest {name}": values.min("site"), f"highest {name}": values.max("site")}


def relaxation_summary(run: Result) -> Iterator[str]:
    if "state" not in protocol_of(run):
        yield quoted(run, "log_z")
    pairs = [("energy", "current")] * ("energy" in run)
    pairs += [(name, f"{name}_current") for name in charges_in(run)]
    for pair in [*pairs, *([name] for name in observables_in(run))]:
        columns: dict[str, Variable] = {}
        for name in pair:
            margin, is_whole = plus_minus(run, name)
            largest = margin.max("site") if "site" in margin.dims else margin
            columns |= extremes(run, name) | {
                f"+- {name}" if is_whole else f"{name}_error": largest
            }
        yield from text_table(run, "time", columns)
    for name in correlators_in(run):
        if set(PAIRS) <= set(run[name].dims):
            apart = run["site"] != run["other_site"]
            sizes = abs(run[name]), plus_minus(run, name)[0]
            labels = f"largest |{name}| between two sites", f"+- {name}"
            furthest = (each.where(apart).max(PAIRS[1:]) for each in sizes)
            yield from text_table(run, "time", dict(zip(labels, furthest, strict=True)))
    if "drive" in protocol_of(run) and "site" in run["work"].dims:
        margin, _ = plus_minus(run, "work")
        yield from text_table(
            run, "time", {"work": run["work"].sum("site"), "+- at most": margin.sum("site")}
        )
    if "baths" in protocol_of(run) and "inflow" in run and "time" in run.dims:
        yield f"At time {run['time'].values[-1]:g}:"
        yield from inflow_lines(run.isel(time=-1))
    yield trusted_span(run)


def inflow_lines(result: Result) -> Iterator[str]:
    for bath, charge in np.ndindex(result.sizes["bath"], result.sizes["charge"]):
        one = result.isel(bath=bath, charge=charge)
        yield f"bath {one['bath'].item()}, {one['charge'].item()}: {quoted(one, 'inflow')}"
