"""The names that the columns of a profile table go by."""

import re

_OTHER_SPELLINGS = {"sites": "site", "n": "site"}
_QUANTITY = re.compile(r"(final)?beta|\w*mu")
# As in T, kT, k_B T / J, Temp., T_n, T0 and local temperature.
_TEMPERATURE = r"(local|initial)?(kb?)?(t|temp\.?|temperatures?)[0in]?(/\w{1,3})?"
_INVERSE = rf"(1/|inv\.?|inverse){_TEMPERATURE}|\w{{1,3}}/{_TEMPERATURE}|beta\w|{_TEMPERATURE}\^1"


def column_name(written: str) -> str:
    """One form for all spellings, such as "beta_mu", "Beta Mu" and "βμ"."""
    name = re.sub(r"[\s_*·$\\{}-]", "", written.lower()).replace("β", "beta").replace("μ", "mu")
    return _OTHER_SPELLINGS.get(name, name)


def is_quantity(name: str) -> bool:
    """Whether a column of this name holds a profile, which need not be the one that is wanted."""
    return bool(_QUANTITY.fullmatch(name))


def stands_for_beta(name: str) -> tuple[str, bool] | None:
    """For a name such as T or 1/T: the column that it replaces, and whether it is the inverse."""
    own = name.removeprefix("final")
    column = name.removesuffix(own) + "beta"
    if re.fullmatch(_TEMPERATURE, own):
        return column, True
    return (column, False) if re.fullmatch(_INVERSE, own) else None


def columns_for(key: str) -> tuple[str, ...]:
    """The columns that serve a key such as "beta" or "potentials.spin", the most specific first."""
    keyword, _, charge = key.partition(".")
    own = keyword.removeprefix("final_").replace("potentials", "mu")
    names = (f"{charge}_{own}", own) if charge else (own,)
    return (*(f"final_{name}" for name in names if keyword.startswith("final_")), *names)
