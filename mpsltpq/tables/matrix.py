"""Square matrices, from arrays or from tables. Rows and columns may be labelled, in site order."""

import os
from pathlib import Path
from typing import Any

import numpy as np

from ..arrays import Array
from ..checks import shown
from ..errors import InputError
from ..paths import as_path, read_input
from .cells import Table, array_in, counted_by, is_number, reading, table_in

# The couplings of all pairs are held as a full matrix, and stand in every result.
MOST_PAIRED_SITES = 1000


def square_matrix(name: str, values: Any, size: int | None = None) -> Array:
    """Return rows of finite numbers, which may be complex, as a new array.

    With a `size`, they are couplings between so many sites, whose diagonal need not be finite.
    """
    if isinstance(values, str | os.PathLike):
        values = read_matrix(as_path(values), size)
    if hasattr(values, "toarray") or hasattr(values, "to_numpy"):  # sparse, or labelled
        values = values.toarray() if hasattr(values, "toarray") else values.to_numpy()
    try:
        array = np.ma.filled(np.ma.array(values), np.nan)
    except (TypeError, ValueError):
        array = np.array(None)
    if array.dtype.kind not in "iufc" or array.ndim != 2:
        raise InputError(f"{name} must be rows of numbers of one length, not {shown(values)}.")
    if array.shape != (size or len(array),) * 2:
        wanted = f"{size} × {size}, a row and a column for each site" if size else "square"
        raise InputError(f"{name} is {len(array)} × {array.shape[1]}, but must be {wanted}.")
    if size:
        array = np.where(np.eye(size, dtype=bool) & ~np.isfinite(array), 0, array)
    if not np.isfinite(array).all():
        m, n = np.argwhere(~np.isfinite(array))[0]
        raise InputError(f"{name} is {array[m, n]} at [{m}, {n}]. Give finite numbers.")
    return np.array(array, complex) if np.any(array.imag) else np.array(array.real, float)


def read_matrix(path: Path, sites: int | None) -> Array:
    """For couplings between so many `sites`, the diagonal and either triangle may be empty."""
    content = read_input(path)
    array = array_in(content, path)
    if array is not None:
        return array
    table = table_in(content, path, MOST_PAIRED_SITES, 3 * MOST_PAIRED_SITES**2)
    with reading(path):
        if table.cells.empty:
            raise InputError("line 1: no rows of numbers were found. Give one row for each site.")
        if sites is None:
            return table.numbers(_without_labels(table, sum(map(is_number, table.cells.iloc[-1]))))
        return _couplings(table, _without_labels(table, sites), sites)


def _without_labels(table: Table, size: int) -> Any:
    """The cells that are left without titles, a header and a first column of labels."""
    cells, header = table.cells, None
    has_names = not any(map(is_number, cells.iloc[-2:, 0])) and all(cells.iloc[-2:, 0])
    while len(cells) > 1 and _is_heading(list(cells.iloc[0]), len(cells) - size, size, has_names):
        header, cells = cells.iloc[0], cells.iloc[1:]
    if header is not None:
        names = [cell for cell in header if cell]
        if len(names) >= size:
            _require_in_order(int(header.name), names[-size:])

    cells = cells.loc[:, (cells != "").any()]
    labels = list(cells.iloc[:, 0])
    is_named = all(label and not is_number(label) for label in labels)
    is_full = len(cells) == size and all(labels)
    if is_named or (is_full and cells.shape[1] > size and counted_by(labels)):
        _require_in_order(cells.index[0], labels)
        return cells.iloc[:, 1:]
    if is_full and header is not None and labels == [cell for cell in header if cell][-size:]:
        numbered = header.reindex(cells.columns).iloc[0] != labels[0]
        return cells.iloc[:, 1:] if numbered else cells  # a triangle has left a column empty
    return cells


def _is_heading(row: list[str], spare_rows: int, size: int, has_names: bool) -> bool:
    """Whether a first row is a title or a header. Only a triangle may have one row too few."""
    filled = [cell for cell in row if cell]
    has_text = not all(map(is_number, filled))
    if spare_rows > 0:
        return has_text or (len(filled) == size and counted_by(filled) is not None)
    if has_names:
        return spare_rows == 0 and len(filled) > 1 and not any(map(is_number, filled))
    return spare_rows == 0 and not any(map(is_number, filled))


def _require_in_order(line: int, labels: list[str]) -> None:
    counts = counted_by(labels)
    if counts and counts != sorted(counts):
        raise InputError(
            f"line {line}: the labels {shown(', '.join(labels))} are not in the order of the "
            "sites. Sort the rows and the columns, or remove the labels."
        )


def _couplings(table: Table, cells: Any, sites: int) -> Array:
    """A triangle, with or without its diagonal, is put above the diagonal."""
    is_filled = (cells != "").to_numpy()
    lengths = [int(length) for length in is_filled.sum(axis=1) if length]
    offset, matrix = sites - len(lengths), np.zeros((sites, sites))
    rising = list(range(1, len(lengths) + 1))
    if offset in (0, 1) and lengths in (rising, rising[::-1]):
        values = table.numbers(cells.stack()[is_filled.ravel()])
        if lengths == rising[::-1]:
            matrix[np.triu_indices(sites, offset)] = values
        else:
            matrix.T[np.tril_indices(sites, -offset)] = values
        return matrix
    if cells.shape != (sites, sites):
        raise InputError(
            f"line {cells.index[0]}: the table is {len(cells)} × {cells.shape[1]}, but must be "
            f"{sites} × {sites}, a row and a column for each site."
        )
    # An empty cell below the diagonal is a zero, and so is a mark such as "-" on it.
    is_mark = np.eye(sites, dtype=bool) & ~cells.map(is_number).to_numpy()
    return table.numbers(cells.mask(is_mark | (np.tri(sites, dtype=bool) & ~is_filled), "0"))
