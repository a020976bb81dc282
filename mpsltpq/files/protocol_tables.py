"""The tables of a study file for a state, a drive and baths."""

import io
from pathlib import Path

import numpy as np

from ..checks import shown
from ..errors import InputError
from ..model import states
from ..model.protocols.baths import Bath, HeatBath
from ..model.protocols.drive import Drive
from ..model.protocols.starts import OwnState
from ..model.terms import with_complex_numbers
from ..paths import path_from, read_input
from .keys import lower_keys, name_among, require_keys


def state_from(value: object, sites: int, folder: Path) -> object:
    table = lower_keys({"name": value} if isinstance(value, str) else value, "[state]")
    if set(table) == {"fingerprint"}:  # a result's record, which is enough to merge by
        return OwnState((), table)
    if set(table) == {"file"}:
        return _vector(path_from(folder, table["file"]), sites)
    if "name" not in table:
        raise InputError(f"[state] needs a name, of {', '.join(states.__all__)}, or only a file.")
    build = getattr(
        states, name := name_among("The state's name", table.pop("name"), states.__all__)
    )
    require_keys(table, "[state]", build, supplied=["sites"])
    return build(**table) if name == "product" else build(sites)


def _vector(path: Path, sites: int) -> object:
    try:
        vector = np.load(io.BytesIO(read_input(path)), allow_pickle=False)
    except (ValueError, OSError, EOFError) as error:
        if isinstance(error, InputError):
            raise
        vector = None
    if not isinstance(vector, np.ndarray) or vector.size <= sites:
        raise InputError(f"{path} must hold the whole state vector, saved with numpy.save.")
    return vector


def drive_from(value: object) -> Drive:
    require_keys(table := lower_keys(value, "[drive]"), "[drive]", Drive)
    if isinstance(amplitude := table["amplitude"], dict):
        amplitude = lower_keys(amplitude, "The drive's amplitude")
        if isinstance(amplitude.get("shape"), str):
            amplitude["shape"] = amplitude["shape"].strip().lower()
    return Drive(with_complex_numbers(table["terms"]), amplitude)


def baths_from(value: object) -> list[Bath | HeatBath]:
    if not isinstance(tables := [value] if isinstance(value, dict) else value, list):
        raise InputError(f"Each bath is a table under [[baths]], not {shown(value)}.")
    found: list[Bath | HeatBath] = []
    for table in (lower_keys(each, "[[baths]]") for each in tables):
        kind = HeatBath if {"end", "beta", "temperature"} & set(table) else Bath
        require_keys(table, "[[baths]]", kind)
        for key in ("end", "sites"):
            if isinstance(table.get(key), str):
                table[key] = table[key].strip().lower()
        found.append(kind(**table))
    return found
