"""The units of a laboratory."""

from typing import NamedTuple

from scipy import constants

from ...checks import one_of, positive_number
from ...errors import InputError

_JOULES = {"K": constants.k, "meV": constants.milli * constants.eV}
_BOHR_MAGNETON = constants.value("Bohr magneton")  # in J/T
_EMU = constants.erg / 1e-4  # an erg per gauss, in J/T


class Unit(NamedTuple):
    """A value in this unit is `factor` times its plain value, where k_B = g μ_B = 1."""

    factor: float
    name: str


_COUPLINGS = Unit(1.0, "as the couplings")
PLAIN = {
    **dict.fromkeys(("temperature", "field", "energy", "free_energy"), _COUPLINGS),
    **dict.fromkeys(("heat_capacity", "entropy"), Unit(1.0, "k_B")),
    "magnetization": Unit(1.0, "1"),
    "susceptibility": Unit(1.0, "1 / couplings"),
    "correlation_length": Unit(1.0, "sites"),
}


def units_for(units: object, g: object) -> dict[str, Unit]:
    """By the name of each variable, for couplings that are in these `units`."""
    if units is None:
        if g is not None:
            raise InputError('g needs units, such as "K". Without them a field is an energy.')
        return PLAIN
    name, g = one_of("units", units, _JOULES), 2.0 if g is None else positive_number("g", g)
    energy, moment = _JOULES[name], g * _BOHR_MAGNETON
    molar = constants.N_A * (moment / _EMU) ** 2 / (energy / constants.erg)
    return PLAIN | {
        "temperature": Unit(energy / constants.k, "K"),
        "field": Unit(energy / moment, "T"),
        **dict.fromkeys(("energy", "free_energy"), Unit(1.0, name)),
        **dict.fromkeys(("heat_capacity", "entropy"), Unit(constants.R, "J/(mol K)")),
        "magnetization": Unit(g, "μ_B"),
        "susceptibility": Unit(molar, "emu/mol"),
    }
