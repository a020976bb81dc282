"""The one reader of tables: from a file, as editors and spreadsheets save it, to its cells."""

import io
import re
import unicodedata
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ..arrays import Array
from ..checks import shown
from ..errors import InputError
from ..paths import decoded

# With a decimal point or comma, and perhaps Fortran's exponent.
NUMBER = r"[+-]?(?:[0-9]+(?:[.,][0-9]*)?|[.,][0-9]+)(?:[eEdD][+-]?[0-9]+)?"
_COMMENT = re.compile(r"\s*\"?(#(?!N/A|[A-Z/0]+[!?])|%|!|//|```|(?i:sep=))")
_THOUSANDS = r"[+-]?[1-9]\d{0,2},\d{3}"
# Comments and titles have room beside the rows of numbers.
_SPARE_LINES = 100


class Table(NamedTuple):
    """`cells` is a data frame of texts, without empty rows and columns, indexed by line."""

    cells: Any
    comments: dict[int, str]
    delimiter: str

    def numbers(self, cells: Any) -> Array:
        """Some of the cells as numbers. Whatever is none, or may be one of two, is refused."""
        texts = cells.stack() if cells.ndim == 2 else cells
        plain = texts.str.replace(",", ".").str.replace("[dD]", "e", regex=True)
        values = plain.where(texts.str.fullmatch(NUMBER), "nan").to_numpy(object).astype(float)
        if not np.isfinite(values).all():
            line, cell = _first(texts[~np.isfinite(values)])
            found = shown(cell) if cell else "an empty cell"
            raise InputError(f"line {line}: {found} is not a finite number. Mend or remove it.")
        with_comma = texts[texts.str.contains(",")]
        may_group = self.delimiter != ";" and with_comma.str.fullmatch(_THOUSANDS).all()
        if len(with_comma) and (may_group or texts.str.contains(".", regex=False).any()):
            line, cell = _first(with_comma)
            raise InputError(
                f"line {line}: the comma in {shown(cell)} may mark decimals or thousands. "
                "Write decimal points, and no commas."
            )
        return values.reshape(cells.shape)


def _first(texts: Any) -> tuple[int, str]:
    return int(np.ravel(texts.index[0])[0]), texts.iloc[0]


def is_number(cell: str) -> bool:
    return bool(re.fullmatch(NUMBER, cell))


@contextmanager
def reading(path: Path) -> Iterator[None]:
    """Name the file in any refusal."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{path}, {error}") from None


def array_in(content: bytes, path: Path) -> Array | None:
    """None unless it is a `.npy` file."""
    if not content.startswith(b"\x93NUMPY"):
        return None
    try:
        return np.load(io.BytesIO(content), allow_pickle=False)
    except Exception as error:  # numpy's parser of the header raises many kinds
        raise InputError(f"{path} is not a readable array of numbers: {error}") from None


def table_in(content: bytes, path: Path, most_sites: int, most_cells: int) -> Table:
    import pandas as pd  # slow to import, and most runs never need it

    # Compatibility forms turn no-break spaces and full-width digits into plain ones.
    text = unicodedata.normalize("NFKC", decoded(content, path)).replace("\u2212", "-")
    text = re.sub(
        r'(?m)(^|[,;\t])("[^"\n]+)\n([^"\n]*")', r"\1\2 \3", text
    )  # a header of two lines
    lines = text.rstrip().split("\n", 2 * most_sites + _SPARE_LINES)
    too_large = InputError(
        f"{path} is larger than any chain needs: the limit is {most_sites:,} sites."
    )
    if len(lines) > 2 * most_sites + _SPARE_LINES:
        raise too_large
    comments = {number: line for number, line in enumerate(lines, 1) if _COMMENT.match(line)}
    lines = [
        "" if n in comments else re.sub(r"\s#\s.*", "", line) for n, line in enumerate(lines, 1)
    ]

    delimiter = _delimiter_of([line for line in lines if line.strip(" \t,;|\"'")])
    if delimiter == " ":  # a unit in brackets belongs to the name before it
        lines = [re.sub(r" ?[(\[][^()\[\]]*[)\]]", _joined, " ".join(x.split())) for x in lines]
    width = 1 + max(line.count(delimiter) for line in lines)
    if width > most_sites + _SPARE_LINES or width * len(lines) > most_cells:
        raise too_large
    try:
        cells = pd.read_csv(
            io.StringIO("\n".join(lines) + "\n"),
            sep=delimiter,
            names=range(width),
            index_col=False,
            dtype=str,
            na_filter=False,
            skip_blank_lines=False,
            skipinitialspace=True,
        )
    except pd.errors.ParserError:
        raise InputError(f"{path} has a quotation mark that is opened and never closed.") from None
    cells = cells.fillna("").map(lambda cell: cell.strip().strip("'").strip())
    cells.index += 1
    # Markdown draws a line under its header.
    is_filled = cells.map(lambda cell: cell != "" and not re.fullmatch(r":?--+:?", cell))
    return Table(cells.loc[is_filled.any(axis=1), is_filled.any()], comments, delimiter)


def _joined(match: re.Match[str]) -> str:
    return match[0].replace(" ", "\u00a0")


def _delimiter_of(lines: list[str]) -> str:
    """From the last lines, which hold no titles. A single column has one that never occurs."""
    last = lines[-3:]
    data = [line for line in last if re.search(r"\d", line)] or last
    for mark in "\t;|":
        if any(mark in line for line in data[-2:]):
            return mark
    if all(is_number(line.strip(" \"'")) for line in data[-2:]):
        heading = [line for line in lines[:_SPARE_LINES] if not re.match(r"[\s\"']*[-+.\d]", line)]
        has_names = heading and "," in heading[-1] and any("," in line for line in data[-2:])
        return "," if has_names else "\x1f"
    has_decimal_commas = any(re.search(r"\d,\d+ +[+-]?\d|\d +[+-]?\d+,\d+$", x) for x in data[-2:])
    is_labelled = any(re.search(r"[a-ce-z] ", line, re.IGNORECASE) for line in data[-1:])
    return "," if "," in data[-1] and (is_labelled or not has_decimal_commas) else " "


def counted_by(labels: list[str]) -> list[int] | None:
    """The numbers in labels such as 3, "ion 3" or "Ca40_3", if they are those of a run of sites."""
    found = [re.search(r"([0-9]{1,9})(\.0*)?\D*$", label) for label in labels]
    if any(is_number(label) and not re.fullmatch(r"\d+(\.0*)?", label) for label in labels):
        return None
    counts = [int(match[1]) for match in found if match]
    is_run = counts and sorted(counts) == list(range(min(counts), min(counts) + len(labels)))
    return counts if is_run else None
