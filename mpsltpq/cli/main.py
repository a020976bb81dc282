"""The commands. Each imports what it needs when it runs, so that --help answers at once."""

import io
import sys
import warnings
from importlib.resources import files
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
Overwrite = Annotated[
    bool, typer.Option("--overwrite", help="Replace what is saved, even if it is something else.")
]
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
    overwrite: Overwrite = False,
    workers: Workers = None,
    dry_run: Annotated[
        bool, typer.Option("--dry-run", help="Check the study, and print its memory and time.")
    ] = False,
    shard: Annotated[
        str | None, typer.Option(metavar="K/N", help="Run the Kth of N parts of the samples.")
    ] = None,
    scheduler: Annotated[
        str | None, typer.Option(metavar="ADDRESS", help="Run on this Dask scheduler.")
    ] = None,
    keep_states: Annotated[
        bool, typer.Option("--keep-states", help="Keep the last states, to add later times.")
    ] = False,
    interval: Annotated[
        float, typer.Option(metavar="SECONDS", help="The time between saves of a sample under way.")
    ] = 60,
    accuracy: Annotated[
        float | None,
        typer.Option(metavar="SHARE", help="Choose the settings for this uncertainty: 0.01 is 1%."),
    ] = None,
    time_limit: Annotated[
        float | None,
        typer.Option(metavar="SECONDS", help="The most that --accuracy may take. [default: 3600]"),
    ] = None,
) -> None:
    """Run a study file, save the result and print a summary.

    Work is saved in OUTPUT.checkpoint as it goes, and the same command goes on from there.
    """
    from .running import run_study

    overrides = {"workers": workers, "shard": shard, "accuracy": accuracy, "time_limit": time_limit}
    saving = {"interval": interval, "keep_states": keep_states}
    if not run_study(
        study, output, overrides, saving, overwrite=overwrite, scheduler=scheduler, dry_run=dry_run
    ):
        raise typer.Exit(1)


@app.command()
def merge(
    results: Annotated[list[Path], typer.Argument(help="Result files.", show_default=False)],
    output: Annotated[Path, typer.Option("--output", "-o", help="The merged result file.")],
    overwrite: Overwrite = False,
) -> None:
    """Join the shards of a study, or its runs with other seeds."""
    from ..files import merge as merging
    from ..files.results import save
    from ..paths import require_writable
    from .summary import summary

    require_writable(output)
    result = merging.merge(results)
    save(result, output, overwrite=overwrite)
    print(f"{summary(result)}\nSaved {output}")


@app.command()
def show(
    result: ResultFile,
    csv: Annotated[bool, typer.Option("--csv", help="Print all of it, as a tidy table.")] = False,
) -> None:
    """Print a summary of a result file, and its error budget."""
    from ..files.results import write_csv
    from ..records.netcdf import load
    from .summary import budget_table, summary

    if not csv:
        print(f"{summary(saved := load(result))}\n\n{budget_table(saved)}")
        return
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(encoding="utf-8")
    write_csv(load(result), sys.stdout)


@app.command()
def plot(
    result: ResultFile,
    output: Annotated[
        Path | None,
        typer.Option("--output", "-o", help="A png, pdf, svg or moving gif. [default: RESULT.png]"),
    ] = None,
    charge: Annotated[
        str | None, typer.Option(metavar="NAME", help="Draw this charge in place of the energy.")
    ] = None,
    overlay: Annotated[
        Path | None,
        typer.Option(metavar="RESULT", help="Lay a noise-free run of the same job over it."),
    ] = None,
    variable: Annotated[
        str | None,
        typer.Option(metavar="NAME", help="Draw this observable, or variable of a scan."),
    ] = None,
    column: Annotated[
        bool, typer.Option("--column", help="Stack the panels to fit one column of a journal.")
    ] = False,
) -> None:
    """Draw a result file."""
    from .picture import write_picture

    print(f"Saved {write_picture(result, output, charge, overlay, variable, column)}")


@app.command()
def example(
    name: Annotated[
        str | None, typer.Argument(help="Leave it out for a list.", show_default=False)
    ] = None,
) -> None:
    """Print a study file to start from: mpsltpq example heat_step > step.toml"""
    print(_example_text(name))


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


def _example_text(name: str | None) -> str:
    """The text of one example, or without a name a list of them all with their first lines."""
    from ..checks import one_of

    entries = sorted((files("mpsltpq") / "examples").iterdir(), key=lambda entry: entry.name)
    texts = {
        entry.name.removesuffix(".toml"): entry.read_text(encoding="utf-8")
        for entry in entries
        if entry.name.endswith(".toml")
    }
    if name is not None:
        return texts[one_of("The example", name.lower().removesuffix(".toml"), texts)].rstrip()
    return "\n".join(
        f"{name:20}{text.splitlines()[0].lstrip('# ')}" for name, text in texts.items()
    )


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
