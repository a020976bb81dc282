"""Square tables of couplings, as spreadsheets and programs save them."""

import io
import re
import unicodedata
from pathlib import Path

import numpy as np

from ..arrays import Array
from ..checks import shown
from ..errors import InputError
from ..model.pairs import MOST_PAIRED_SITES
from ..paths import decoded, read_input
from .profile_table import COMMENT, Row, cells_of, delimiter_of, filled_rows, is_number, numbers_in


def read_matrix(path: Path) -> Array:
    """A `.npy` file, or text. Its rows and columns may be labelled, in the order of the sites.

    Cells on the diagonal and below it may be empty.
    """
    content = read_input(path)
    if content.startswith(b"\x93NUMPY"):
        try:
            return np.load(io.BytesIO(content), allow_pickle=False)
        except Exception as error:  # numpy's parser of the header raises many kinds
            raise InputError(f"{path} is not a readable array of numbers: {error}") from None
    text = unicodedata.normalize("NFKC", decoded(content, path)).replace("\u2212", "-")
    try:
        return _from_text(text)
    except InputError as error:
        raise InputError(f"{path}, {error}") from None


def _from_text(text: str) -> Array:
    rows: list[Row] = []
    for row in filled_rows(text):
        if not (COMMENT.match(row.text) or re.fullmatch(r"\"?sep=.*|[\s|:-]+", row.text, re.I)):
            rows.append(row._replace(text=re.sub(r"\s+#\s.*|^\s*\|", "", row.text)))
        if len(rows) > 2 * MOST_PAIRED_SITES:
            raise InputError(f"line {row.line}: the limit is {MOST_PAIRED_SITES:,} sites.")
    delimiter = delimiter_of("".join(row.text for row in rows[-2:]))
    if delimiter == "," and re.search(r"\d,\d+ +[+-]?\d", "".join(r.text for r in rows[-2:])):
        delimiter = " "
    table = [cells_of(row, delimiter) for row in rows]
    while table and not any(map(is_number, table[0][1:])):  # a title, or names of the columns
        del table[0], rows[0]
    if not table:
        raise InputError("line 1: no rows of numbers were found. Give one row for each site.")
    if _counts_sites(table[0]) and len(table) > 2:
        del table[0], rows[0]
    width = max(map(len, table))
    if width == len(table) + 1 and all(cells[0] for cells in table):
        _require_order(rows, labels := [cells[0] for cells in table])
        table, width = [cells[1:] for cells in table], len(labels)
    cells, places = [], []
    for m, (row, own) in enumerate(zip(rows, table, strict=True)):
        cells += [c or "0" * (n <= m) for n, c in enumerate(own + [""] * (width - len(own)))]
        places += [row] * width
    matrix = numbers_in(places, cells, delimiter != ",").reshape(len(table), width)
    # A triangle whose last row is all empty cells has lost it.
    is_cut = len(matrix) == width - 1 and not np.tril(matrix).any()
    return np.pad(matrix, ((0, int(is_cut)), (0, 0)))


def _counts_sites(cells: list[str]) -> bool:
    """Whether it is a header that numbers the columns, perhaps after a corner."""
    own = cells[1:] if not is_number(cells[0]) else cells
    return any(own == [str(n + one) for n in range(len(own))] for one in (0, 1))


def _require_order(rows: list[Row], labels: list[str]) -> None:
    numbers = [re.sub(r"\D*(\d+)(\.0*)?\D*", r"\1", label) for label in labels]
    if any(map(is_number, numbers)) and not (is_number(numbers[0]) and _counts_sites(numbers)):
        raise InputError(
            f"line {rows[0].line}: there is one column more than rows, but the first, with "
            f"{shown(labels[0])}, does not count the sites in order. Give a square table."
        )
