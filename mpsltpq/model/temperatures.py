"""Temperatures in place of β."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from ..arrays import Array
from ..checks import by_site, numbers
from ..errors import InputError

TEMPERATURE_FOR = {
    "beta": "temperature",
    "betas": "temperatures",
    "final_beta": "final_temperature",
}


def as_beta(name: str, temperature: Any) -> Array:
    """An infinite temperature is β = 0."""
    read = numbers if name.endswith("s") else by_site
    try:
        infinite = np.isinf(temperature)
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
        if (temperature := found.pop(name, None)) is None:
            continue
        if found.get(beta) is not None:
            raise InputError(
                f"Both {beta} and {name} are given. Keep one. With {name}, give the arguments that "
                "follow the chain by name, as in times=[0, 1]."
            )
        found[beta] = as_beta(name, temperature)
    return found
