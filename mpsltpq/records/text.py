"""The parts from which each study builds its summary."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from .reading import charges_in

if TYPE_CHECKING:
    import xarray as xr

_MOST_ROWS = 11


def text_table(
    result: xr.Dataset, along: str, columns: Mapping[str, xr.DataArray]
) -> Iterator[str]:
    """A few evenly spread rows."""
    columns = {along: result[along], **columns}
    if "trusted" in result and along in result["trusted"].coords:
        columns["trusted"] = result["trusted"]
    cells = {
        name: [_cell(value, 2 if _is_error(name) else 5) for value in np.ravel(column)]
        for name, column in columns.items()
    }
    count = result[along].size
    widths = [max(len(name), *map(len, column)) for name, column in cells.items()]
    rows = sorted(set(np.linspace(0, count - 1, _MOST_ROWS).round().astype(int)))
    for texts in [list(cells), *([column[row] for column in cells.values()] for row in rows)]:
        yield "  ".join(text.rjust(width) for text, width in zip(texts, widths, strict=True))


def _is_error(name: str) -> bool:
    return "error" in name or name == "truncation"


def _cell(value: Any, digits: int) -> str:
    return ("yes" if value else "NO") if isinstance(value, np.bool_) else f"{value:.{digits}g}"


def with_errors(result: xr.Dataset, *names: str) -> dict[str, xr.DataArray]:
    shown = [each for name in names for each in (name, f"{name}_error")]
    return {name: result[name] for name in shown if name in names or result[name].any()}


def quoted(result: xr.Dataset, name: str) -> str:
    return f"{name} = {float(result[name]):.6g} +- {float(result[f'{name}_error']):.2g}"


def trusted_span(run: xr.Dataset) -> str:
    trusted = np.ravel(run["time"])[np.ravel(run["trusted"])]
    return f"Trusted up to time {trusted[-1]:g}." if len(trusted) else "Not trusted at any time."


def extremes(run: xr.Dataset, name: str) -> dict[str, xr.DataArray]:
    values = run[name] if "site" in run[name].dims else run[name].expand_dims("site")
    return {f"lowest {name}": values.min("site"), f"highest {name}": values.max("site")}


def relaxation_summary(run: xr.Dataset) -> Iterator[str]:
    yield quoted(run, "log_z")
    errors = {"error bar": extremes(run, "energy_error")["highest energy_error"]}
    errors["truncation"] = run["truncation_error"]
    yield from text_table(run, "time", extremes(run, "energy") | extremes(run, "current") | errors)
    for name in charges_in(run):
        yield from text_table(run, "time", extremes(run, name) | extremes(run, f"{name}_current"))
    yield trusted_span(run)
