"""The commands. Each imports what it needs when it runs, so that --help answers at once."""

import io
import sys
import warnings
from pathlib import Path
from typing import Annotated

import typer

from ..errors import InputError, NumericalError
from ..version import __version__

app = typer.Typer(
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)

ResultFile = Annotated[Path, typer.Argument(help="A result file.", show_default=False)]
Workers = Annotated[int | None, typer.Option(help="The number of cores to use. [default: all]")]


def _print_version(wanted: bool) -> None:
    if wanted:
        print(f"mpsltpq {__version__}")
        raise typer.Exit


@app.callback()
def mpsltpq(
    version: Annotated[
        bool, typer.Option("--version", callback=_print_version, help="Print the version.")
    ] = False,
) -> None:
    """Quantum hydrodynamics on long chains, from local thermal pure quantum states."""


@app.command()
def run(
    study: Annotated[Path, typer.Argument(help="A study file, in TOML.", show_default=False)],
    output: Annotated[
        Path | None, typer.Option("--output", "-o", help="The result file. [default: STUDY.nc]")
    ] = None,
    overwrite: Annotated[
        bool, typer.Option("--overwrite", help="Replace a file that holds something else.")
    ] = False,
    workers: Workers = None,
) -> None:
    """Run a study file, save the result and print a summary."""
    from ..files.paths import require_file, require_writable
    from ..files.results import require_free, save
    from ..files.study_file import read_study
    from .summary import summary

    require_file(study)
    output = output or study.with_suffix(".nc")
    require_writable(output)
    plan = read_study(study, workers)
    if output.exists() and output.samefile(study):
        raise InputError(f"{output} is the study file itself. Choose another output.")
    require_free(output, plan.attrs, overwrite)
    result = plan.run()
    save(result, output, overwrite=overwrite)
    print(f"{summary(result)}\nSaved {output}")
    if not result.get("passed", True):
        raise typer.Exit(1)


@app.command()
def show(result: ResultFile) -> None:
    """Print a summary of a result file."""
    from ..files.results import load
    from .summary import summary

    print(summary(load(result)))


@app.command()
def plot(
    result: ResultFile,
    output: Annotated[
        Path | None,
        typer.Option("--output", "-o", help="The picture: png, pdf or svg. [default: RESULT.png]"),
    ] = None,
) -> None:
    """Draw a result file."""
    from .picture import write_picture

    output = output or result.parent / f"{result.stem}.png"
    write_picture(result, output)
    print(f"Saved {output}")


@app.command()
def validate(
    quick: Annotated[bool, typer.Option("--quick", help="Two sizes and shorter times.")] = False,
    max_bond: Annotated[int, typer.Option(help="The bond dimension to check.")] = 64,
    seed: Annotated[int, typer.Option(help="The seed of the random states.")] = 1,
    workers: Workers = None,
) -> None:
    """Check MPS against dense vectors on the paper's chain. Exit with 1 if a check fails."""
    from .validation import print_validation

    if not print_validation(quick, max_bond, seed, workers):
        raise typer.Exit(1)


def main() -> None:
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")
    warnings.formatwarning = lambda message, *details, **named: f"Warning: {message}\n"
    try:
        app(prog_name="mpsltpq")
    except (InputError, NumericalError, MemoryError) as error:
        print(f"Error: {str(error) or 'out of memory.'}", file=sys.stderr)
        sys.exit(2 if isinstance(error, InputError) else 1)
