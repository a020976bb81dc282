"""Checks of single arguments, each with a message that names the argument."""

import difflib
import math
import re
from collections.abc import Collection, Mapping
from numbers import Integral, Real
from typing import Any

import numpy as np

from .arrays import Array
from .errors import InputError

MOST_SITES, MOST_TIMES = 100_000, 1_000_000
# A range takes no memory until it is listed.
_LONGEST_LIST = 10_000_000
TEMPERATURE_FOR = {
    "beta": "temperature",
    "betas": "temperatures",
    "final_beta": "final_temperature",
}


def shown(value: object) -> str:
    """Quote a value in a message, cut short if it is long."""
    text = repr(value.item() if isinstance(value, np.generic) else value)
    text = re.sub(r"\n\s*", " ", text)
    return text if len(text) <= 60 else text[:57] + "..."


def whole_number(name: str, value: object, least: int, most: int | None = None) -> int:
    """Return `value` as an int. A float such as 1e3 counts if it is whole."""
    if isinstance(value, float) and value.is_integer():
        value = int(value)
    if isinstance(value, bool) or not isinstance(value, Integral):
        raise InputError(f"{name} must be a whole number, not {shown(value)}.")
    number = int(value)
    if number < least:
        raise InputError(f"{name} must be at least {least}, not {shown(number)}.")
    if most is not None and number > most:
        raise InputError(f"{name} must be at most {most:,}, not {shown(number)}.")
    return number


def real_number(name: str, value: object) -> float:
    """Return `value` as a finite float."""
    if isinstance(value, np.ndarray) and value.ndim == 0 and not np.ma.is_masked(value):
        value = value.item()
    if isinstance(value, Real) and not isinstance(value, bool):
        try:
            if math.isfinite(value):
                return float(value)
        except OverflowError:
            pass
    raise InputError(f"{name} must be a finite real number, not {shown(value)}.")


def positive_number(name: str, value: object) -> float:
    number = real_number(name, value)
    if number <= 0:
        raise InputError(f"{name} must be greater than 0, not {shown(value)}.")
    return number


def flag(name: str, value: object) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise InputError(f"{name} must be true or false, not {shown(value)}.")
    return bool(value)


def numbers(
    name: str, values: object, *, allow_complex: bool = False, position: str = "position"
) -> Array:
    """Return one finite number, or a flat list of them, as a new array."""
    kind = "number" if allow_complex else "real number"
    wrong_kind = InputError(f"{name} must be a {kind} or a flat list of them, not {shown(values)}.")
    if isinstance(values, range) and values[_LONGEST_LIST:]:
        raise InputError(f"{name} has over {_LONGEST_LIST:,} values, which is too many. Check it.")
    if isinstance(values, np.ma.MaskedArray) and np.ma.is_masked(values):
        place = np.flatnonzero(values.mask)[0]
        raise InputError(f"{name} is masked at {position} {place}. Give a number there.")
    try:
        array = np.array(values)
    except (TypeError, ValueError):
        raise wrong_kind from None
    if array.dtype.kind not in ("iufc" if allow_complex else "iuf") or array.ndim > 1:
        raise wrong_kind
    if isinstance(values, list | tuple) and any(isinstance(value, bool) for value in values):
        raise wrong_kind
    bad = np.flatnonzero(~np.isfinite(array))
    if bad.size:
        where = f" at position {bad[0]}" if array.ndim else ""
        raise InputError(f"{name} is {array.flat[bad[0]]}{where}. Give finite numbers.")
    return array.astype(complex) if np.any(array.imag) else array.real.astype(float)


def by_site(name: str, values: Any, *, allow_complex: bool = False) -> Array:
    """As `numbers`, but those of a `DataArray` or a `Series` are put in the order of its labels."""
    array = numbers(name, values, allow_complex=allow_complex, position="site")
    indexes = getattr(values, "indexes", None)
    labels = (
        getattr(values, "index", None) if indexes is None else next(iter(indexes.values()), None)
    )
    if array.ndim == 0 or labels is None or callable(labels):  # a list's index is a method
        return array
    labels = np.asarray(labels)
    if labels.dtype.kind not in "iuf" or not np.isfinite(labels).all():
        raise InputError(
            f"{name} is labelled with {shown(labels[0])} and so on, which are no sites. Label it "
            "with the sites, or give its plain values in their order."
        )
    order = np.argsort(labels)
    if (repeated := np.flatnonzero(np.diff(labels[order]) == 0)).size:
        raise InputError(
            f"{name} has the label {labels[order][repeated[0]]:g} twice. Give it once."
        )
    if indexes is None and values.index.name is None and np.any(np.diff(labels) < 0):
        raise InputError(
            f"{name} has an index that is out of order, which may be its sites or the row numbers "
            "from before it was sorted. Give its .values to keep its order, or call .sort_index()."
        )
    return array[order]


def per_site(name: str, values: object, sites: int, *, allow_complex: bool = False) -> Array:
    """Return one number for each site, from one number or from that many."""
    array = by_site(name, values, allow_complex=allow_complex)
    if array.ndim and len(array) != sites:
        raise InputError(
            f"{name} has {len(array)} values but the chain has {sites} sites. "
            "Give one number, or one for each site."
        )
    return np.broadcast_to(array, sites).copy()


def distinct_numbers(name: str, values: object) -> Array:
    """One number, or a list of them to lay a result out over."""
    array = numbers(name, values)
    if not 0 < array.size <= MOST_TIMES or np.unique(array).size < array.size:
        raise InputError(f"{name} must hold from 1 to {MOST_TIMES:,} values, with no repeats.")
    return array


def suggestion(word: object, known: Collection[str]) -> str:
    """Offer the known word that `word` probably meant, or else all of them."""
    by_lower_case = {name.lower(): name for name in known}
    typed = str(word).lower()[:100]
    close = difflib.get_close_matches(typed, by_lower_case)
    # Swapped letters come first, and then a longer form of the word.
    close.sort(key=lambda name: (sorted(name) != sorted(typed), not typed.startswith(name)))
    if close:
        return f"Did you mean {by_lower_case[close[0]]!r}?"
    return f"Choose from {', '.join(known)}."


def one_of(name: str, value: object, known: Collection[str]) -> str:
    if not isinstance(value, str) or value not in known:
        raise InputError(f"{name} cannot be {shown(value)}. {suggestion(value, known)}")
    return value


def increasing_times(times: object) -> Array:
    values = np.atleast_1d(numbers("times", times))
    if not 0 < len(values) <= MOST_TIMES:
        raise InputError(f"times has {len(values):,} values. Give from 1 to {MOST_TIMES:,}.")
    if values[0] < 0:
        raise InputError(
            f"times starts at {values[0]:g}, before the state is prepared. Start at 0."
        )
    backward = np.flatnonzero(np.diff(values) <= 0)
    if backward.size:
        i = backward[0]
        raise InputError(
            f"times must increase, but {values[i]:g} is followed by {values[i + 1]:g} at "
            f"position {i + 1}. Sort them, and drop repeats."
        )
    return values


def as_beta(name: str, temperature: Any) -> Array:
    """An infinite temperature is β = 0."""
    read = numbers if name.endswith("s") else by_site
    try:
        infinite = np.False_ if isinstance(temperature, range) else np.isinf(temperature)
    except (TypeError, ValueError):
        infinite = np.False_
    if np.any(infinite):  # labelled values keep their labels in both
        with np.errstate(divide="ignore"):
            beta = np.divide(1.0, temperature)
        if not np.isinf(beta).any():
            return read(name, beta)
    elif np.all(np.abs(values := read(name, temperature)) > 1e-300):
        return 1 / values
    raise InputError(f"{name} is 0, which no state can be cooled to. Give a small number.")


def with_betas(given: Mapping[str, Any]) -> dict[str, Any]:
    """The same arguments, with each temperature turned into its β."""
    found = dict(given)
    for beta, name in TEMPERATURE_FOR.items():
        if beta not in found or (temperature := found.pop(name, None)) is None:
            continue
        if found.get(beta) is not None:
            raise InputError(
                f"Both {beta} and {name} are given. Keep one. With {name}, give the arguments that "
                "follow the chain by name, as in times=[0, 1]."
            )
        found[beta] = as_beta(name, temperature)
    return found
