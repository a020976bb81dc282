"""A circuit has no energy. Zeros hold its place inside a study, and results leave them out."""

import re
from collections.abc import Sequence

from ..arrays import Result

_OF_ENERGY = re.compile(
    r"(twin_|dense_|state_|equilibrium_|signal_)?(sample_(_[a-z]+_)?)?(_ring_)?(first_)?"
    r"(energy|current)(_error|_uncertainty|_trusted|_[a-z]+_shift|_replicas|_gap|_sigmas)?"
)


def is_of_energy(name: object) -> bool:
    return bool(_OF_ENERGY.fullmatch(str(name)))


def without_energy(result: Result, names: Sequence[str]) -> Result:
    """`names` are of all densities, with the energy's place first."""
    result = result.drop_vars([name for name in result.data_vars if is_of_energy(name)])
    result.attrs = {key: each for key, each in result.attrs.items() if not is_of_energy(key)}
    whole = (dim for dim in ("charge", "force") if result.sizes.get(dim) == len(names))
    return result.isel(dict.fromkeys(whole, slice(1, None)))
