"""Tables of one number for each site, as editors, spreadsheets and programs save them."""

import csv
import io
import re
import unicodedata
import warnings
from collections.abc import Callable, Iterator, Sequence
from itertools import islice, takewhile
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ..arrays import Array
from ..checks import numbers, shown
from ..errors import InputError
from ..model.sites import MOST_SITES
from ..paths import decoded, read_input
from .columns import column_name, is_quantity, stands_for_beta

_NUMBER = re.compile(r"[+-]?(\d+(\.\d*)?|\.\d+)(e[+-]?\d+)?", re.ASCII)
_STARTS_AS_DATA = re.compile(r"""[\s"',;|]*([+-]?[.,]?\d|[+-]?(nan|inf|infinity|n/a)\b|#)""", re.I)
COMMENT = re.compile(r"\s*\"?(#(?!N/A|[A-Z/0]+[!?])|%|!|//|```)")
_THOUSANDS = re.compile(r"[+-]?[1-9]\d{0,2},\d{3}")
_OTHER_UNITS = re.compile(
    r"([(\[/]|\bin\b)\s*([mμnu]?K|kelvins?|°?\s*[CF]|deg\w*|celsius|fahrenheit)\b", re.I
)
_UNIT = re.compile(
    r"|-+|:?-+:?|#|index|sites?|none|a\.? ?u\.?|arb\.?( units)?|dimensionless|units?( of)?( \S+)?"
    r"|(1 ?/ ?)?(j|[mμnu]?k|m?ev|energy|kelvins?|°\s*[cf])(\^?-1| ?/ ?k_?b)?",
    re.IGNORECASE,
)
_SEPARATOR = re.compile(r"[\s,;|]+")
_OPEN_QUOTE = re.compile(r'(^|[,;\t|])\s*"[^"]*$')
# 1/β in its spellings. The minus of ⁻¹ is a plain one by then.
_INVERSE_BETA = re.compile(
    r"(T\s*=\s*)?(1\s*/\s*\\?(beta|β)|(beta|β)\s*(\^|\*\*)?\s*[({]?-1\b[)}]?)", re.I
)
_KNOWN_HEADERS = "beta or 1/T, or T, kT, Temp or temperature"
_POSITIONS = ("x", "z", "r", "position", "pos", "coordinate", "distance", "length")
# Comments and titles have room beside the sites.
_MOST_ROWS, _MOST_BREAKS = 2 * MOST_SITES, 20
_SPEAKS_OF_TEMPERATURE = re.compile(r"(?i:\btemp)|\b(k_?B?)?T\b")


class Row(NamedTuple):
    line: int
    text: str
    units: str = ""  # of a header, the row under it


def read_profile(
    path: Path, wanted: Sequence[str] = ("beta",), temperatures: bool = False
) -> Array:
    """Read one column, one row, a `.npy` file, or the first of the `wanted` columns of a table.

    With `temperatures`, it gives those, and takes numbers that have no header for them.
    """
    content = read_input(path)
    if content.startswith(b"\x93NUMPY"):
        return _from_npy(content, path)
    # Compatibility forms turn no-break spaces and full-width digits into plain ones.
    text = unicodedata.normalize("NFKC", decoded(content, path)).replace("\u2212", "-")
    try:
        values, remark = _from_text(text, wanted, temperatures)
    except InputError as error:
        raise InputError(f"{path}, {error}") from None
    if remark:
        warnings.warn(f"{path}, {remark}", stacklevel=1)
    return values


def _from_npy(content: bytes, path: Path) -> Array:
    try:
        array = np.load(io.BytesIO(content), allow_pickle=False)
    except Exception as error:  # numpy's parser of the header raises many kinds
        raise InputError(f"{path} is not a readable array of numbers: {error}") from None
    return numbers(str(path), array.squeeze())


def _from_text(text: str, wanted: Sequence[str], temperatures: bool) -> tuple[Array, str]:
    """The values, and anything that the user should know of how they were read."""
    filled = list(islice(filled_rows(text), _MOST_ROWS + 1))
    if len(filled) > _MOST_ROWS:
        raise InputError(
            f"line {filled[-1].line}: the table is longer than any chain, whose limit is "
            f"{MOST_SITES:,} sites."
        )
    heading = takewhile(lambda row: not is_number(_SEPARATOR.split(row.text.strip(), 1)[0]), filled)
    for place, row in enumerate(list(heading)):
        filled[place] = row._replace(text=_INVERSE_BETA.sub("T", row.text))
    header = _header(filled, is_quantity) or _header(filled, lambda n: bool(stands_for_beta(n)))
    rows = [
        row._replace(text=re.sub(r"\s+#\s.*", "", row.text)) if "#" in row.text else row
        for row in filled
        if not COMMENT.match(row.text) and (header is None or row.line > header.line)
    ]
    if header is not None:
        if len(rows) > 1 and _holds_units(rows[0]):
            header, rows = header._replace(units=rows[0].text), rows[1:]
        values, remark = _wanted_column(header, rows, wanted)
        with np.errstate(divide="ignore"):
            return (1 / values, "") if temperatures else (values, remark)
    wanted = ["temperature"] if temperatures else wanted
    first = next((i for i, row in enumerate(rows) if _STARTS_AS_DATA.match(row.text)), len(rows))
    if first == len(rows):
        raise InputError("line 1: no numbers were found. Give one value on each line.")
    titles = [row for row in rows[:first] if not row.text.lower().startswith("sep=")]
    values = _unnamed_column(rows[first:], titles[-1] if titles else None, wanted[-1])
    earlier = takewhile(lambda row: row.line < rows[first].line, filled)
    return values, _skipped(titles, [r for r in earlier if COMMENT.match(r.text)], wanted[-1])


def filled_rows(text: str) -> Iterator[Row]:
    """A cell in quotes may run over a few lines, as a spreadsheet saves one with a line break."""
    lines = enumerate(io.StringIO(text), start=1)
    for number, line in lines:
        if len(line) > MOST_SITES and len(_SEPARATOR.split(line, _MOST_ROWS)) > _MOST_ROWS:
            raise InputError(
                f"line {number}: the row is longer than the longest chain, of {MOST_SITES:,} sites."
            )
        if _OPEN_QUOTE.search(line) and line.count('"') % 2 and not COMMENT.match(line):
            for _, rest in islice(lines, _MOST_BREAKS):
                line = f"{line.rstrip()} {rest}"
                if line.count('"') % 2 == 0:
                    break
            else:
                raise InputError(f"line {number}: a quotation mark is opened and never closed.")
        if (line := line.rstrip("\n")).strip(" \t,;|\"'"):
            yield Row(number, line)


def _holds_units(row: Row) -> bool:
    """A row under the header such as "-, 1/J". A value that is lost or mistyped is not one."""
    cells = cells_of(row, delimiter_of(row.text))
    return all(_UNIT.fullmatch(cell.strip("()[] ")) for cell in cells)


def _skipped(titles: list[Row], comments: list[Row], wanted: str) -> str:
    """A line that is not understood may have said what the numbers are. Then it is refused."""
    for row in reversed(titles + comments):
        words = row.text.strip(" \t#%!/`\"',;").split()
        says_beta = re.search(r"beta|β|invers", row.text, re.IGNORECASE)
        says_other = (
            says_beta if wanted == "temperature" else _SPEAKS_OF_TEMPERATURE.search(row.text)
        )
        is_word = len(words) == 1 and words[0][:1].isalpha() and not row.text.startswith("```")
        if says_other or (is_word and column_name(words[0]) != column_name(wanted)):
            known = _KNOWN_HEADERS if wanted in ("beta", "temperature") else wanted
            raise InputError(
                f"line {row.line}: {shown(row.text.strip())} is not understood as a header. Head "
                f"the numbers {known}."
            )
    if not titles:
        return ""
    return (
        f"line {titles[-1].line}: {shown(titles[-1].text.strip())} is taken as a title, and the "
        f"numbers as {wanted}. To be sure, head them {wanted}."
    )


def _header(rows: list[Row], is_profile: Callable[[str], bool]) -> Row | None:
    """The last line before the numbers that names a profile. It may be a comment."""
    header = None
    for row in rows:
        commented = bool(COMMENT.match(row.text))
        candidate = row._replace(text=row.text.lstrip(" #%!/")) if commented else row
        names = _column_names(candidate)
        # Prose that mentions beta is split by spaces too, but has other words in it.
        known = all(name in ("site", *_POSITIONS) or is_profile(name) for name in names)
        prose = (commented or delimiter_of(candidate.text) == " ") and not known
        if any(map(is_profile, names)) and not prose:
            header = header if commented and header else candidate
        elif not commented:
            numeric = [is_number(cell) for cell in cells_of(row, delimiter_of(row.text))]
            if any(numeric) if header else all(numeric):
                break
    return header


def _column_names(header: Row) -> list[str]:
    without_units = re.sub(r"\s*(\([^()]*\)|\[[^][]*\])", "", header.text)
    whole = column_name(without_units.strip(" \t\"'"))
    if delimiter_of(without_units) == " " and stands_for_beta(whole) and not whole.endswith("n"):
        return [whole]  # one name with spaces in it, such as "k_B T"
    cells = cells_of(header._replace(text=without_units), delimiter_of(without_units))
    names = [column_name(cell) for cell in cells]
    # Beside a column that is called site, n is a density.
    has_site = any(name == "site" and cell != "n" for name, cell in zip(names, cells, strict=True))
    return [
        "n" if has_site and cell == "n" else name for name, cell in zip(names, cells, strict=True)
    ]


def delimiter_of(text: str) -> str:
    return next((mark for mark in "\t;|," if mark in text), " ")


def cells_of(row: Row, delimiter: str) -> list[str]:
    text = " ".join(row.text.split()) if delimiter == " " else row.text
    try:
        cells = next(csv.reader([text], delimiter=delimiter, skipinitialspace=True), [])
    except csv.Error as error:
        raise InputError(f"line {row.line}: {error}.") from None
    cells = [cell.strip().strip("'").strip() for cell in cells]
    while cells and not cells[-1]:
        cells.pop()
    return cells


def _wanted_column(header: Row, rows: list[Row], wanted: Sequence[str]) -> tuple[Array, str]:
    """A column of temperatures serves where there is none of β."""
    names = _column_names(header)
    for column in map(column_name, wanted):
        if column in names:
            return _named_column(header, rows, column, wanted), ""
        for name in names:
            if (meaning := stands_for_beta(name)) and meaning[0] == column:
                values = _named_column(header, rows, name, wanted)
                return _inverted(header, values) if meaning[1] else (values, "")
    raise InputError(
        f"line {header.line}: {shown(header.text.strip())} has no column named "
        f"{' or '.join(wanted)}. Rename the one that is meant."
    )


def _inverted(header: Row, temperatures: Array) -> tuple[Array, str]:
    where = f"line {header.line}: {shown(header.text.strip())}"
    if _OTHER_UNITS.search(header.text + re.sub(r"^|[\s,;|\"]+", "(", header.units)):
        raise InputError(
            f"{where} has temperatures in units of its own, but here k_B = 1. Give them in the "
            "units of the couplings, under the header T."
        )
    if re.search(r"(?<!\w)t(?!\w)", header.text) and not _SPEAKS_OF_TEMPERATURE.search(header.text):
        raise InputError(f"{where} may hold times or temperatures. Head the column T or beta.")
    if not np.all(np.abs(temperatures) > 1e-300):
        raise InputError(f"{where} has a temperature of 0, which no state can be cooled to.")
    return 1 / temperatures, f"{where} is read as temperatures, and β is 1/T."


def _named_column(header: Row, rows: list[Row], chosen: str, wanted: Sequence[str]) -> Array:
    names, delimiter = _column_names(header), delimiter_of(header.text)
    if names.count(chosen) > 1 or names.count("site") > 1:
        raise InputError(f"line {header.line}: two columns have the same name. Remove one.")
    if not rows:
        raise InputError(f"line {header.line}: no numbers follow the header.")
    if len(names) == 1 and delimiter == " ":
        return numbers_in(rows, [_only_cell(row, wanted[-1]) for row in rows], sure_of_commas=False)
    table = [cells_of(row, delimiter) for row in rows]
    for row, cells in zip(rows, table, strict=True):
        if len(cells) > len(names):
            raise InputError(
                f"line {row.line}: there are {len(cells)} values under {len(names)} column names. "
                "With decimal commas, separate the columns by semicolons or tabs."
            )
        cells += [""] * (len(names) - len(cells))
    columns = dict(zip(names, map(list, zip(*table, strict=True)), strict=True))
    values = numbers_in(rows, columns[chosen], sure_of_commas=delimiter == ";")
    if "site" in columns:
        return values[_site_order(rows, numbers_in(rows, columns["site"], sure_of_commas=False))]
    if name := next((name for name in _POSITIONS if name in columns), None):
        return values[_position_order(rows, numbers_in(rows, columns[name], delimiter == ";"))]
    for place, (name, cells) in enumerate(columns.items()):
        doubt = (
            f"line {header.line}: the column {shown(name)} may hold the sites, out of order. "
            "Name it site or position, or remove it."
        )
        if is_quantity(name) or stands_for_beta(name):
            continue
        if _counts_out_of_order(cells):
            raise InputError(doubt)
        if not place and _is_unsorted(cells):  # but so are random couplings
            warnings.warn(f"The table is read in its own order, but on {doubt}", stacklevel=1)
    return values


def _unnamed_column(rows: list[Row], title: Row | None, wanted: str) -> Array:
    if title is not None and _column_names(title) == ["site"]:
        raise InputError(f"line {title.line}: the only column is 'site'. Give one named {wanted}.")
    if len(rows) == 1:
        delimiter = delimiter_of(rows[0].text)
        if delimiter == "," and re.search(r"\d,\d+ +[+-]?\d", rows[0].text):
            delimiter = " "
        cells = cells_of(rows[0], delimiter)
        return numbers_in(rows * len(cells), cells, sure_of_commas=delimiter == ";")
    cells = [_only_cell(row, wanted) for row in rows]
    whole_parts = [cell.split(",")[0] for cell in cells]
    counting = any(whole_parts == [str(n + one) for n in range(len(rows))] for one in (0, 1))
    if counting and "," in cells[0]:
        raise _needs_header(rows[0], wanted)
    return numbers_in(rows, cells, sure_of_commas=False)


def _only_cell(row: Row, wanted: str) -> str:
    cell = row.text.strip(" \t;|").removesuffix(",").strip("\"' ")
    if re.search(r"\d\"?[\s;|]+\"?[+-]?\d|\d\"?,.*[.,]|\.\d*,", cell):
        raise _needs_header(row, wanted)
    return cell


def _needs_header(row: Row, wanted: str) -> InputError:
    return InputError(
        f"line {row.line}: {shown(row.text.strip())} may be more than one column. "
        f"Add a header that names the columns site and {wanted}."
    )


def _plain(cell: str) -> str:
    """A number without its decimal comma or Fortran exponent."""
    return cell.lower().replace(",", ".").replace("d", "e")


def is_number(cell: str) -> bool:
    return bool(_NUMBER.fullmatch(_plain(cell)))


def numbers_in(rows: list[Row], cells: list[str], sure_of_commas: bool) -> Array:
    for row, cell in zip(rows, cells, strict=True):
        if not is_number(cell) or not np.isfinite(float(_plain(cell))):
            found = shown(cell) if cell else "an empty cell"
            raise InputError(f"line {row.line}: {found} is not a finite number. Mend or remove it.")
    with_comma = [(row, cell) for row, cell in zip(rows, cells, strict=True) if "," in cell]
    if with_comma:
        row, cell = with_comma[0]
        grouped = not sure_of_commas and all(_THOUSANDS.fullmatch(c) for _, c in with_comma)
        if grouped or any("." in other for other in cells):
            raise InputError(
                f"line {row.line}: the comma in {shown(cell)} may mark decimals or thousands. "
                "Write decimal points, and no commas."
            )
    return np.array([float(_plain(cell)) for cell in cells])


def _site_order(rows: list[Row], sites: Array) -> Array:
    order = np.argsort(sites, kind="stable")
    expected = np.arange(len(sites)) + (sites.min() >= 1)
    wrong = np.flatnonzero(sites[order] != expected)
    if wrong.size:
        at = order[wrong[0]]
        raise InputError(
            f"line {rows[at].line}: site {sites[at]:g} stands where site {expected[wrong[0]]} is "
            "due. List each site once, counting from 0 or from 1."
        )
    return order


def _position_order(rows: list[Row], positions: Array) -> Array:
    order = np.argsort(positions, kind="stable")
    if (repeated := order[1:][np.diff(positions[order]) == 0]).size:
        at = repeated[0]
        raise InputError(f"line {rows[at].line}: the position {positions[at]:g} stands twice.")
    return order


def _is_unsorted(cells: list[str]) -> bool:
    """Whether these are numbers that all differ and do not rise, as shuffled positions would be."""
    if not all(map(is_number, cells)):
        return False
    values = [float(_plain(cell)) for cell in cells]
    return len(set(values)) == len(values) and values != sorted(values)


def _counts_out_of_order(cells: list[str]) -> bool:
    if not all(re.fullmatch(r"[0-9]{1,9}", cell) for cell in cells):
        return False
    values = [int(cell) for cell in cells]
    return values != sorted(values) == list(range(min(values), min(values) + len(values)))
