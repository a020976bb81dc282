"""Pictures of correlations and of their spectra."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import xarray as xr
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm, PowerNorm
from numpy.typing import ArrayLike

from ..checks import numbers
from ..records.attributes import in_label_order, require_result
from ..records.text import plus_minus
from ._drawing import (
    COOL,
    WARM,
    WITHHELD,
    curve,
    hatch_untrusted,
    ordered_colours,
    part_of,
    profiles,
    shade_untrusted,
)
from ._layout import for_print, key, panels

# The light cone is coloured down to this share of its peak, and a spectrum is shown down to this.
_FAINTEST, _FAINTEST_IN_SPECTRUM = 1e-3, 3e-3


@for_print
def correlations(
    run: xr.Dataset, *, times: ArrayLike | None = None, axes: Sequence[Axes] | None = None
) -> list[Axes]:
    """Draw the light cone, the real part along the chain and both parts in time, on three axes.

    `times` chooses the curves along the chain. The curves in time are at the site nearest `origin`.
    """
    require_result("run", run := in_label_order(run), "correlations", correlation=("time", "site"))
    cone_ax, chain_ax, time_ax = drawn = panels(axes, 3, run)
    sizes = np.abs(run["correlation"].values)
    peak = sizes.max(where=np.isfinite(sizes), initial=0) or 1
    shown, norm = np.maximum(sizes, _FAINTEST * peak), LogNorm(_FAINTEST * peak, peak)
    colours = colormaps["inferno"].with_extremes(bad=WITHHELD)
    mesh = cone_ax.pcolormesh(
        run["site"], run["time"], shown, norm=norm, cmap=colours, rasterized=True
    )
    cone_ax.figure.colorbar(mesh, ax=cone_ax, label="$|C(n, t)|$", extend="min")
    hatch_untrusted(cone_ax, run, "correlation")

    real, imaginary = (part_of(run, f, "correlation") for f in (np.real, np.imag))
    profiles(chain_ax, real, "correlation", "Re $C(n, t)$", times)
    site = run["site"].sel(site=run.attrs["origin"], method="nearest").item()
    for part, colour, label in ((real, COOL, "real part"), (imaginary, WARM, "imaginary part")):
        curve(time_ax, part.sel(site=site), "correlation", "time", color=colour, label=label)
    shade_untrusted(time_ax, run, "correlation")
    time_ax.set(xlabel="time $t$", ylabel=f"$C(n, t)$ at $n$ = {site}")
    key(time_ax)
    return drawn


@for_print
def structure_factor(
    spectrum: xr.Dataset, *, momenta: ArrayLike | None = None, axes: Sequence[Axes] | None = None
) -> list[Axes]:
    """Draw S(q, ω) as a colour map, and cuts through it with their bands, on two axes.

    The cuts are at the values of q nearest to `momenta`, by default π/4, π/2 and π.
    """
    name = "structure_factor"
    require_result("spectrum", spectrum, name, structure_factor=("momentum", "frequency"))
    map_ax, cut_ax = drawn = panels(axes, 2, spectrum)
    spectrum = _with_weight(spectrum.sortby(["momentum", "frequency"]), name)
    values = spectrum[name].values.T.clip(0)
    norm = PowerNorm(0.5, vmin=0, vmax=values.max())
    mesh = map_ax.pcolormesh(
        spectrum["momentum"] / np.pi,
        spectrum["frequency"],
        values,
        norm=norm,
        cmap="inferno",
        rasterized=True,
    )
    map_ax.figure.colorbar(mesh, ax=map_ax, label="$S(q, ω)$")
    map_ax.set(xlabel="momentum $q / π$", ylabel="frequency $ω$")

    wanted = np.pi * np.array([0.25, 0.5, 1]) if momenta is None else numbers("momenta", momenta)
    nearest = np.unique(spectrum["momentum"].sel(momentum=np.ravel(wanted), method="nearest"))
    for momentum, colour in zip(nearest, ordered_colours(len(nearest)), strict=True):
        cut, label = spectrum.sel(momentum=momentum), f"$q$ = {momentum / np.pi:.2g} π"
        curve(cut_ax, cut, name, "frequency", color=colour, label=label)
    cut_ax.set(xlabel="frequency $ω$", ylabel="$S(q, ω)$")
    _state_resolution(cut_ax, spectrum)
    key(cut_ax)
    return drawn


@for_print
def optical_conductivity(spectrum: xr.Dataset, *, axes: Sequence[Axes] | None = None) -> list[Axes]:
    """Draw the conductivity against frequency, on one axis. At β = 0 it draws L(ω)."""
    require_result("spectrum", spectrum, "optical_conductivity", conductivity=("frequency",))
    [ax] = drawn = panels(axes, 1, spectrum)
    name, label = "conductivity", f"{spectrum.attrs['charge']} conductivity"
    if not spectrum["beta"]:
        name, label = "onsager", f"$L(ω)$ of {spectrum.attrs['charge']}"
    curve(ax, _with_weight(spectrum.sortby("frequency"), name), name, "frequency", color=COOL)
    _state_resolution(ax, spectrum)
    if (peak := float(spectrum["drude_part"])) > 0:
        margin = float(plus_minus(spectrum, "drude_part")[0])
        ax.axvline(0, color=WARM, label=f"Drude peak of area {peak:.3g} ± {margin:.1g}")
        key(ax)
    ax.set(xlabel="frequency $ω$", ylabel=label, xlim=(min(0, ax.get_xlim()[0]), None))
    return drawn


def _with_weight(spectrum: xr.Dataset, name: str) -> xr.Dataset:
    """Without the frequencies at either end at which there is nothing to see."""
    sizes = np.abs(spectrum[name].values).reshape(-1, spectrum.sizes["frequency"]).max(axis=0)
    seen = np.flatnonzero(sizes >= _FAINTEST_IN_SPECTRUM * sizes.max())
    return spectrum.isel(frequency=slice(max(seen[0] - 2, 0), seen[-1] + 3))


def _state_resolution(ax: Axes, spectrum: xr.Dataset) -> None:
    remark = ", extrapolated" * ("extrapolated_from" in spectrum.attrs)
    ax.set_title(f"resolution {spectrum.attrs['resolution']:.2g} in $ω${remark}", fontsize="small")
