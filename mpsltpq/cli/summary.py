"""A result in a few lines of text."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import xarray as xr

from ..sampling.record import charges_in

_MOST_ROWS = 11


def summary(result: xr.Dataset) -> str:
    attrs = result.attrs
    lines = [f"{attrs['study']}: {attrs['chain']}", f"{attrs['method']}, layout {attrs['layout']}"]
    if "effective_samples" in attrs and "samples" in attrs:
        drawn = f"seed {attrs['seed']}" if "seed" in attrs else "several seeds"
        drawn += f", shard {attrs['shard']}" if "shard" in attrs else ""
        paired = "paired " if "pairing_strength" in attrs else ""
        lines.append(
            f"{result.sizes.get('sample', attrs['samples'])} {paired}samples, which count as "
            f"{attrs['effective_samples']:.1f}; {drawn}"
        )
    if "caveat" in attrs:
        lines.append(attrs["caveat"])
    body = _BODIES[attrs["study"]]
    return "\n".join([*lines, *body(result)])


def _table(result: xr.Dataset, along: str, columns: Mapping[str, xr.DataArray]) -> Iterator[str]:
    """A few evenly spread rows."""
    columns = {along: result[along], **columns}
    if "trusted" in result and along in result["trusted"].coords:
        columns["trusted"] = result["trusted"]
    cells = {
        name: [_cell(value, 2 if _is_error(name) else 5) for value in np.ravel(column)]
        for name, column in columns.items()
    }
    count = result[along].size
    widths = [max(len(name), *map(len, column)) for name, column in cells.items()]
    rows = sorted(set(np.linspace(0, count - 1, _MOST_ROWS).round().astype(int)))
    for texts in [list(cells), *([column[row] for column in cells.values()] for row in rows)]:
        yield "  ".join(text.rjust(width) for text, width in zip(texts, widths, strict=True))


def _is_error(name: str) -> bool:
    return "error" in name or name == "truncation"


def _cell(value: Any, digits: int) -> str:
    return ("yes" if value else "NO") if isinstance(value, np.bool_) else f"{value:.{digits}g}"


def _with_errors(result: xr.Dataset, *names: str) -> dict[str, xr.DataArray]:
    shown = [each for name in names for each in (name, f"{name}_error")]
    return {name: result[name] for name in shown if name in names or result[name].any()}


def _value(result: xr.Dataset, name: str) -> str:
    return f"{name} = {float(result[name]):.6g} +- {float(result[f'{name}_error']):.2g}"


def _trust(run: xr.Dataset) -> str:
    trusted = np.ravel(run["time"])[np.ravel(run["trusted"])]
    return f"Trusted up to time {trusted[-1]:g}." if len(trusted) else "Not trusted at any time."


def _extremes(run: xr.Dataset, name: str) -> dict[str, xr.DataArray]:
    values = run[name] if "site" in run[name].dims else run[name].expand_dims("site")
    return {f"lowest {name}": values.min("site"), f"highest {name}": values.max("site")}


def _relaxation(run: xr.Dataset) -> Iterator[str]:
    yield _value(run, "log_z")
    errors = {"error bar": _extremes(run, "energy_error")["highest energy_error"]}
    errors["truncation"] = run["truncation_error"]
    yield from _table(run, "time", _extremes(run, "energy") | _extremes(run, "current") | errors)
    for name in charges_in(run):
        yield from _table(run, "time", _extremes(run, name) | _extremes(run, f"{name}_current"))
    yield _trust(run)


def _equation_of_state(table: xr.Dataset) -> Iterator[str]:
    middle = {dim: table.sizes[dim] // 2 for dim in table["energy"].dims if dim != "beta"}
    table, names = table.isel(middle), ["energy", *charges_in(table), "heat_capacity", "entropy"]
    yield from (f"At {dim} = {float(table[dim]):g}:" for dim in middle)
    yield from _table(table, "beta", _with_errors(table, *names))


def _green_kubo(run: xr.Dataset) -> Iterator[str]:
    yield from _table(run, "time", _with_errors(run, "correlation", "conductivity"))
    yield run.attrs["plateau"]
    if run["plateau_diffusivity"].notnull():
        yield from (_value(run, f"plateau_{name}") for name in ("conductivity", "diffusivity"))
    for name in ("plateau_onsager", "drude_weight"):
        matrix = run[name].fillna(0)
        if matrix.any() and (matrix.size > 1 or name == "drude_weight"):
            for charge, force in np.ndindex(*matrix.shape):
                entry = run.isel(charge=charge, force=force)
                yield f"{entry['charge'].item()}, {entry['force'].item()}: {_value(entry, name)}"


def _entropy_production(run: xr.Dataset) -> Iterator[str]:
    columns = _with_errors(run, "entropy_production") | _extremes(run, "matched_beta")
    yield from _table(run, "time", columns)
    yield _trust(run)


def _fluctuation_theorem(run: xr.Dataset) -> Iterator[str]:
    yield from _table(run, "z", _with_errors(run, "forward", "backward"))
    yield from (_value(run, f"{way}_entropy_production") for way in ("forward", "backward"))
    yield "Trusted." if run["trusted"] else "Not trusted."


def _local_temperature(run: xr.Dataset) -> Iterator[str]:
    yield from _table(run, "time", _extremes(run, "temperature"))


def _fourier_conductivity(run: xr.Dataset) -> Iterator[str]:
    yield from _table(run, "time", _extremes(run, "local_conductivity"))
    yield _value(run, "conductivity")


def _hydrodynamics(heat: xr.Dataset) -> Iterator[str]:
    yield from _table(heat, "time", _extremes(heat, "energy") | _extremes(heat, "quantum_energy"))


COMPARISON_HEADER = (
    "same state: energy  current    log Z   averages in sigma: rms  largest  verdict"
)


def comparison_row(result: xr.Dataset) -> str:
    """The largest gaps of a `cross_validate` result, to stand under `COMPARISON_HEADER`."""
    names = [f"state_{name}_gap" for name in ("energy", "current", "log_z")]
    gaps = [f"{np.abs(result[name].values).max():.1e}" if name in result else "-" for name in names]
    sigmas = np.abs([result["energy_sigmas"].values, result["current_sigmas"].values])
    sigmas = sigmas[np.isfinite(sigmas)] if np.isfinite(sigmas).any() else np.zeros(1)
    return (
        f"{gaps[0]:>18} {gaps[1]:>8} {gaps[2]:>8} {np.sqrt(np.mean(sigmas**2)):24.2f} "
        f"{sigmas.max():8.2f}  {'passed' if result['passed'] else 'FAILED'}"
    )


def _comparison(result: xr.Dataset) -> Iterator[str]:
    yield COMPARISON_HEADER
    yield comparison_row(result)


def _convergence(runs: xr.Dataset) -> Iterator[str]:
    yield "max_bond        dt  largest gap  parts at time"
    for index in range(runs.sizes["run"] - 1):
        run = runs.isel(run=index)
        parts = "never" if run["parts_at"].isnull() else f"{float(run['parts_at']):g}"
        gap = float(run["gap"].max())
        yield f"{int(run['max_bond']):8} {float(run['dt']):9.3g} {gap:12.1e}  {parts}"


_BODIES = {
    "coarse_grain": _relaxation,
    "convergence": _convergence,
    "cross_validate": _comparison,
    "entropy_production": _entropy_production,
    "equation_of_state": _equation_of_state,
    "fluctuation_theorem": _fluctuation_theorem,
    "fourier_conductivity": _fourier_conductivity,
    "green_kubo": _green_kubo,
    "local_temperature": _local_temperature,
    "relax": _relaxation,
    "solve_hydrodynamics": _hydrodynamics,
}
