"""A result file's picture, written to a file."""

from pathlib import Path

import matplotlib.pyplot as plt

from .. import plot
from ..checks import one_of
from ..errors import InputError
from ..files.paths import replacing, require_writable
from ..files.results import load

# Every other study has a plot of its own name.
_PLOTS = {
    "relax": "relaxation",
    "cross_validate": "relaxation",
    "coarse_grain": "relaxation",
    "solve_hydrodynamics": "hydrodynamics",
}


def write_picture(result_file: Path, picture: Path) -> None:
    result = load(result_file)
    kind = one_of("The picture's ending", picture.suffix.lower(), (".png", ".pdf", ".svg"))
    require_writable(picture)
    if picture.exists() and picture.samefile(result_file):
        raise InputError(f"{picture} is the result file itself. Choose another output.")
    plt.switch_backend("agg")
    study = result.attrs["study"]
    getattr(plot, _PLOTS.get(study, study))(result)
    with replacing(picture) as scratch:
        plt.savefig(scratch, format=kind[1:], dpi=130)
    plt.close()
