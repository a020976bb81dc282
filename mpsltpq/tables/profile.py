"""Tables of one number for each site, and the names that their columns go by."""

import re
import warnings
from pathlib import Path
from typing import Any

import numpy as np

from ..arrays import Array
from ..checks import MOST_SITES, shown
from ..errors import InputError
from ..paths import read_input
from .cells import Table, array_in, counted_by, is_number, reading, table_in

_MOST_CELLS = 50 * MOST_SITES
_POSITIONS = ("x", "z", "r", "position", "pos", "coordinate", "distance", "length")
# As in T, kT, k_B T / J, Temp., T_n, T0 and local temperature.
_T = r"(local|initial)?(kb?)?(t|temp\.?|temperatures?)[0in]?(/\w{1,3})?"
_TEMPERATURE = re.compile(rf"{_T}|(t=)?(1/beta|beta\^?1)")
_BETA = re.compile(rf"(1/|inv\.?|inverse){_T}|\w{{1,3}}/{_T}|beta\w?|{_T}\^1")
_OTHER_UNITS = re.compile(
    r"([(\[/]|\bin\b)[\s\W]*([mμnu]?K|kelvins?|[CF]|deg\w*|celsius|fahrenheit)\b", re.IGNORECASE
)
_UNIT = re.compile(
    r"|-|#|index|sites?|none|a\.? ?u\.?|arb\.?( units)?|dimensionless|units?( of)?( \S+)?"
    r"|(1 ?/ ?)?(j|[mμnu]?k|m?ev|energy|kelvins?|\W\s*[cf])(\^?-1| ?/ ?k_?b)?",
    re.IGNORECASE,
)
_STARTS_AS_DATA = re.compile(r"[+-]?([.,]?\d|(nan|inf|infinity|n/a)\b)|#", re.IGNORECASE)
_SPEAKS_OF_TEMPERATURE = re.compile(r"(?i:\btemp)|\b(k_?B?)?T\b")


def read_profile(path: Path, key: str) -> Array:
    """The values for a key such as "beta", "final_temperature" or "potentials.spin".

    They come from a `.npy` file, from one column or row of numbers, or from a named column.
    """
    content = read_input(path)
    array = array_in(content, path)
    if array is not None:
        return array.squeeze()
    table = table_in(content, path, MOST_SITES, _MOST_CELLS)
    with reading(path):
        header = _header(table)
        values, remark = _named_column(table, *header, key) if header else _only_column(table, key)
    if remark:
        warnings.warn(f"{path}, {remark}", stacklevel=1)
    return values


def _name(written: str) -> str:
    """One form for all spellings of a column's name: "βμ" is "betamu", and "1/T" is "beta"."""
    name = re.sub(r"\(-1\)", "1", written.lower())
    name = re.sub(r"\([^()]*\)|\[[^][]*\]|[\s_*·$\\{}-]", "", name)
    name = name.replace("β", "beta").replace("μ", "mu")
    own = name.removeprefix("final")
    if _TEMPERATURE.fullmatch(own):
        return name.removesuffix(own) + "temperature"
    if _BETA.fullmatch(own):
        return name.removesuffix(own) + "beta"
    return "site" if name == "sites" else name


def _is_quantity(name: str) -> bool:
    return bool(re.fullmatch(r"(final)?(beta|temperature)|\w*mu", name))


def _columns_for(key: str) -> list[str]:
    """Those that serve a key, the most specific first."""
    keyword, _, charge = key.partition(".")
    own = keyword.removeprefix("final_").replace("potentials", "mu")
    names = [f"{charge}_{own}", own] if charge else ["beta", "temperature"]
    return [f"final_{name}" for name in names if keyword.startswith("final_")] + names


def _header(table: Table) -> tuple[int, list[str]] | None:
    """The last line before the numbers that names a profile, and its cells. Comments count."""
    found, end = None, np.inf
    for line, *cells in table.cells.head(100).itertuples():
        has_numbers = [is_number(cell) for cell in cells if cell]
        if any(has_numbers) if found else all(has_numbers):
            end = line
            break
        if any(_is_quantity(_name(cell)) for cell in cells):
            found = line, cells
    for line, text in reversed(table.comments.items()) if not found else ():
        text = text.strip(" #%!/\t")
        cells = (
            [text] if table.cells.shape[1] == 1 else re.split(r"\s*[,;\t]\s*|\s+(?![(\[])", text)
        )
        names = [_name(cell) for cell in cells]
        known = all(name in ("site", "n", *_POSITIONS) or _is_quantity(name) for name in names)
        if line < end and known and any(map(_is_quantity, names)):
            return line, cells
    return found


def _named_column(table: Table, line: int, header: list[str], key: str) -> tuple[Array, str]:
    names, where = (
        [_name(cell) for cell in header],
        f"line {line}: {shown(' '.join(header).strip())}",
    )
    wanted = _columns_for(key)
    chosen = next((name for name in map(_name, wanted) if name in names), None)
    if chosen is None:
        listed = " or ".join(name for name in wanted if "temperature" not in name)
        raise InputError(f"{where} has no column named {listed}. Rename the one that is meant.")
    if names.count(chosen) > 1 or names.count("site") > 1:
        raise InputError(f"line {line}: two columns have the same name. Remove one.")

    rows, place = table.cells.loc[line + 1 :], names.index(chosen)
    title = header[place]
    if len(rows) > 1 and all(_UNIT.fullmatch(cell.strip("()[] ")) for cell in rows.iloc[0]):
        title, rows = f"{title} ({rows.iloc[0, place]})", rows.iloc[1:]
    if rows.empty:
        raise InputError(f"line {line}: no numbers follow the header.")
    named = 1 + max(i for i, name in enumerate(names) if name)
    surplus = rows.index[(rows.iloc[:, named:] != "").any(axis=1)]
    if len(surplus) or len(names) > rows.shape[1]:
        raise InputError(
            f"line {[*surplus, line][0]}: there are {rows.shape[1]} values under {named} column "
            "names. With decimal commas, separate the columns by semicolons or tabs."
        )
    order, remark = _site_order(table, rows, names, line)
    values = table.numbers(rows.iloc[:, place])[order]

    if chosen.endswith("temperature"):
        if _OTHER_UNITS.search(title):
            raise InputError(
                f"{where} has temperatures in units of its own, but here k_B = 1. Give them in the "
                "units of the couplings, under the header T."
            )
        if re.match(r"t\b", title):
            raise InputError(f"{where} may hold times or temperatures. Head the column T or beta.")
        if not np.all(np.abs(values) > 1e-300):
            raise InputError(f"{where} has a temperature of 0, which no state can be cooled to.")
        if key.endswith("beta"):
            return 1 / values, f"{where} is read as temperatures, and β is 1/T."
    elif key.endswith("temperature"):
        return np.divide(1, values, out=np.full(len(values), np.inf), where=values != 0), remark
    return values, remark


def _site_order(table: Table, rows: Any, names: list[str], line: int) -> tuple[Array, str]:
    """By a column of sites or of positions, or else as they stand. With any doubt of that."""
    name = next((name for name in ("site", "n", *_POSITIONS) if name in names), None)
    if name:
        column = rows.iloc[:, names.index(name)]
        counts = counted_by(list(column)) if name == "site" else None
        values = table.numbers(column) if counts is None else np.array(counts)
        order = np.argsort(values, kind="stable")
        due = np.arange(len(values)) + (values.min() >= 1)
        if name in _POSITIONS and not np.diff(values[order]).all():
            at = order[1:][np.diff(values[order]) == 0][0]
            raise InputError(f"line {rows.index[at]}: the position {values[at]:g} stands twice.")
        if name not in _POSITIONS and np.any(values[order] != due):
            wrong = np.flatnonzero(values[order] != due)[0]
            raise InputError(
                f"line {rows.index[order[wrong]]}: site {values[order[wrong]]:g} stands where site "
                f"{due[wrong]} is due. List each site once, counting from 0 or from 1."
            )
        return order, ""

    remark = ""
    for place, name in enumerate(names):
        cells = [] if _is_quantity(name) else list(rows.iloc[:, place])
        doubt = (
            f"line {line}: the column {shown(name)} may hold the sites, out of order. Name it site "
            "or position, or remove it."
        )
        counts = counted_by(cells)
        if counts and counts != sorted(counts):
            raise InputError(doubt)
        may_count = not place and all(map(is_number, cells)) and len(set(cells)) == len(rows)
        if may_count and np.any(np.diff(table.numbers(rows.iloc[:, 0])) < 0):
            remark = f"the table is read in its own order, but on {doubt}"  # couplings look alike
    return np.arange(len(rows)), remark


def _only_column(table: Table, key: str) -> tuple[Array, str]:
    """Of numbers that have no header. A title that may have said what they are is refused."""
    wanted = key.partition(".")[0].removeprefix("final_").replace("potentials", "mu")
    texts = {line: " ".join(cells).strip() for line, *cells in table.cells.itertuples()}
    starts = [line for line, text in texts.items() if _STARTS_AS_DATA.match(text)]
    if not starts:
        raise InputError("line 1: no numbers were found. Give one value on each line.")
    titles = {line: text for line, text in texts.items() if line < starts[0]}
    comments = {line: text for line, text in table.comments.items() if line < starts[0]}
    _require_harmless(comments | titles, wanted)

    rows = table.cells.loc[starts[0] :]
    rows = rows.loc[:, (rows != "").any()]
    firsts = [cell.partition(",")[0] for cell in rows.iloc[:, 0]]
    counts = counted_by(firsts) if rows.iloc[:, 0].str.contains(",").all() else None
    is_paired = len(rows) > 1 and counts is not None and counts[0] <= 1 and counts == sorted(counts)
    if min(rows.shape) > 1 or is_paired:
        raise InputError(
            f"line {starts[0]}: {shown(texts[starts[0]])} may be more than one column. Add a "
            f"header that names the columns site and {wanted}."
        )
    values = table.numbers(rows).ravel()
    if not titles:
        return values, ""
    return values, (
        f"line {max(titles)}: {shown(titles[max(titles)])} is taken as a title, and the numbers as "
        f"{wanted}. To be sure, head them {wanted}."
    )


def _require_harmless(titles: dict[int, str], wanted: str) -> None:
    for line, text in titles.items():
        words = text.strip(" \t#%!/`\"',;").split()
        if [_name(word) for word in words] == ["site"]:
            raise InputError(f"line {line}: the only column is 'site'. Give one named {wanted}.")
        speaks_of_beta = re.search(r"beta|β|invers", text, re.IGNORECASE)
        says_other = (
            speaks_of_beta if wanted == "temperature" else _SPEAKS_OF_TEMPERATURE.search(text)
        )
        is_word = (
            len(words) == 1 and words[0][0].isalpha() and not re.match(r"```|\"?sep=", text, re.I)
        )
        if says_other or is_word:
            known = wanted if "mu" in wanted else "beta or 1/T, or T, kT, Temp or temperature"
            raise InputError(
                f"line {line}: {shown(text.strip())} is not understood as a header. Head the "
                f"numbers {known}."
            )
