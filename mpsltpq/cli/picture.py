"""A result file's picture, written to a file."""

import inspect
import tempfile
from contextlib import nullcontext
from pathlib import Path
from typing import Any

import matplotlib.pyplot as plt

from .. import plot
from ..checks import one_of
from ..errors import InputError
from ..paths import replacing, require_writable
from ..plot.declared import plot_for
from ..records.netcdf import load

_MARK = "mpsltpq plot"


def write_picture(
    result_file: Path,
    picture: Path | None = None,
    charge: str | None = None,
    overlay: Path | None = None,
    variable: str | None = None,
    column: bool = False,
) -> Path:
    """Without a path, it goes beside the result, where it replaces only a picture of our own."""
    result = load(result_file)
    if picture is None:
        picture = result_file.with_suffix(".png")
        if picture.is_file() and _MARK.encode() not in picture.read_bytes():
            raise InputError(f"{picture} is not a picture of mpsltpq. Give -o, even to replace it.")
    kind = one_of("The picture's ending", picture.suffix.lower(), (".png", ".pdf", ".svg", ".gif"))
    require_writable(picture)
    options = {"charge": charge, "overlay": overlay and load(overlay)}
    options = {key: value for key, value in options.items() if value is not None}
    if picture.exists() and any(map(picture.samefile, [result_file, overlay or result_file])):
        raise InputError(f"{picture} is the result file itself. Choose another output.")
    plt.switch_backend("agg")
    study = result.attrs["study"]
    draw: Any = plot.animation if kind == ".gif" else plot_for(result)
    if variable and study != "scan" and kind != ".gif":
        draw, options["observable"] = plot.observables, variable
    elif variable:
        options["variable"] = variable
    for key in options.keys() - inspect.signature(draw).parameters.keys():
        raise InputError(f"The picture of {study} has no {key} to choose. Leave out --{key}.")
    with plot.one_column() if column else nullcontext():
        drawn = draw(result, **options)
    with replacing(picture) as scratch:
        if kind != ".gif":
            plt.savefig(scratch, format=kind[1:], dpi=200, metadata={"Creator": _MARK})
        else:
            with tempfile.TemporaryDirectory() as folder:  # the writer goes by the file's ending
                drawn.save(film := Path(folder, "film.gif"), writer="pillow", dpi=100)
                scratch.write_bytes(film.read_bytes())
    plt.close()
    return picture
