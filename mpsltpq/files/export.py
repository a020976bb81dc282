"""A result as a tidy table."""

import csv
import re
from typing import TextIO

import numpy as np
import xarray as xr

from ..arrays import Array
from ..estimates.variables import is_shift
from ..running.samples import CHECKED
from ..studies.scan.joining import POINT_SETTINGS

_LEFT_OUT = {"sample", CHECKED, "fine_time"}
# What a spreadsheet would take for a formula, a number, a truth value or a date.
_NOT_READ_AS_TEXT = re.compile(
    r"\s*([-=+@#＝＋－＠]|[.,]?\d|(true|false)\s*$"
    r"|(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*[-/ ]?\d+$)",
    re.IGNORECASE,
)


def write_csv(result: xr.Dataset, stream: TextIO) -> None:
    """One row for each point and one column for each variable, without single samples or shifts.

    A variable that has fewer dimensions is repeated. A value that is not known is an empty cell.
    """
    shown = [
        name
        for name, values in result.data_vars.items()
        if not _LEFT_OUT & set(values.dims)
        and not is_shift(result, str(name))
        and name != POINT_SETTINGS
    ]
    frame = result[shown]
    widest = sorted((frame[name].dims for name in shown), key=len, reverse=True)
    dims = list(dict.fromkeys(dim for each in widest for dim in each))
    table = (
        frame.to_dataframe(dims).reset_index() if dims else frame.expand_dims("_").to_dataframe()
    )
    columns: dict[str, Array] = {}
    for name in dict.fromkeys([*dims, *frame.coords, *shown]):
        values = table[name].to_numpy()
        if np.iscomplexobj(values):
            columns |= {f"{name}_real": values.real, f"{name}_imag": values.imag}
        else:
            columns[str(name)] = values
    writer = csv.writer(stream, lineterminator="\n")
    writer.writerow(map(_cell, columns))
    writer.writerows(map(_cell, row) for row in zip(*columns.values(), strict=True))


def _cell(value: object) -> object:
    if isinstance(value, str):
        return f"'{value}" if _NOT_READ_AS_TEXT.match(value) else value
    return "" if value != value else value
