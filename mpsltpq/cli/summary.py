"""A result in a few lines of text."""

from collections.abc import Iterator

import numpy as np
import xarray as xr

_MOST_ROWS = 11


def summary(result: xr.Dataset) -> str:
    attrs = result.attrs
    lines = [f"{attrs['study']}: {attrs['chain']}", f"{attrs['method']}, layout {attrs['layout']}"]
    if "effective_samples" in attrs:
        paired = "paired " if "pairing_strength" in attrs else ""
        lines.append(
            f"{attrs['samples']} {paired}samples, which count as "
            f"{attrs['effective_samples']:.1f}; seed {attrs['seed']}"
        )
    if "caveat" in attrs:
        lines.append(attrs["caveat"])
    body = _BODIES.get(attrs["study"], _relaxation)
    return "\n".join([*lines, *body(result)])


def _relaxation(run: xr.Dataset) -> Iterator[str]:
    run = run if "time" in run.dims else run.expand_dims("time")
    yield f"log Z = {float(run['log_z']):.6g} +- {float(run['log_z_error']):.1g}"
    yield "    time  mean energy  energy range  largest current  error bar  truncation  trusted"
    for index in sorted(set(np.linspace(0, run.sizes["time"] - 1, _MOST_ROWS).round().astype(int))):
        now = run.isel(time=index)
        yield (
            f"{float(now['time']):8g} {now['energy'].values.mean():12.5g} "
            f"{np.ptp(now['energy'].values):13.4g} {np.abs(now['current'].values).max():16.3g} "
            f"{now['energy_error'].values.mean():10.1e} {float(now['truncation_error']):11.1e}  "
            f"{'yes' if now['trusted'] else 'NO'}"
        )
    trusted = run["time"].values[run["trusted"].values]
    yield f"Trusted up to time {trusted[-1]:g}." if len(trusted) else "Not trusted at any time."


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


_BODIES = {"cross_validate": _comparison, "convergence": _convergence}
