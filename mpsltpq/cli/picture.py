"""A result file's picture, written to a file."""

import inspect
from pathlib import Path

import matplotlib.pyplot as plt

from .. import plot
from ..checks import one_of
from ..errors import InputError
from ..files.results import load
from ..paths import replacing, require_writable

# Every other study has a plot of its own name.
_PLOTS = {
    "relax": "relaxation",
    "cross_validate": "relaxation",
    "coarse_grain": "relaxation",
    "solve_hydrodynamics": "hydrodynamics",
}


def write_picture(result_file: Path, picture: Path, charge: str | None = None) -> None:
    result = load(result_file)
    kind = one_of("The picture's ending", picture.suffix.lower(), (".png", ".pdf", ".svg"))
    require_writable(picture)
    if picture.exists() and picture.samefile(result_file):
        raise InputError(f"{picture} is the result file itself. Choose another output.")
    plt.switch_backend("agg")
    study = result.attrs["study"]
    name = "onsager" if "thermal_conductivity" in result else _PLOTS.get(study, study)
    draw = getattr(plot, name)
    if charge is not None and "charge" not in inspect.signature(draw).parameters:
        raise InputError(f"The picture of {study} has no charge to choose. Leave out --charge.")
    draw(result, **({} if charge is None else {"charge": charge}))
    with replacing(picture) as scratch:
        plt.savefig(scratch, format=kind[1:], dpi=130)
    plt.close()
