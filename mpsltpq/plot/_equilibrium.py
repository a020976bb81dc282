"""Pictures of thermodynamics: the studies in equilibrium, and the second law."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import xarray as xr
from matplotlib.axes import Axes

from ..checks import one_of
from ..records.attributes import dims_of, require_result
from ..records.text import plus_minus
from ..uncertainty.variables import trust_of
from ._drawing import COOL, WARM, curve, ordered_colours, part_of, profiles, shade_untrusted, spread
from ._layout import for_print, key, panels

_VARIED = ("temperature", "field")
_SYMBOLS = {
    "temperature": "$T$",
    "field": "$h$",
    "energy": "$e$",
    "entropy": "$s$",
    "heat_capacity": "$C$",
    "susceptibility": "$χ$",
    "magnetization": "$M$",
}


@for_print
def equation_of_state(table: xr.Dataset, *, axes: Sequence[Axes] | None = None) -> list[Axes]:
    """Draw energy, heat capacity and entropy against β, on three axes. Crosses are not trusted.

    A table over potentials gets a curve for each of up to five of their values.
    """
    others = dims_of(table, "heat_capacity")[1:]
    require_result("table", table, "equation_of_state", heat_capacity=("beta", *others))
    drawn, table = panels(axes, 3, table), table.sortby(["beta", *others])
    places = list(np.ndindex(*(table.sizes[dim] for dim in others)))
    for index, colour in spread(len(places)):
        line = table.isel(dict(zip(others, places[index], strict=True)))
        label = ", ".join(f"{_potential(dim)} = {float(line[dim]):.3g}" for dim in others)
        for ax, name in zip(drawn, ("energy", "heat_capacity", "entropy"), strict=True):
            curve(ax, line, name, "beta", color=colour if others else COOL, label=label)
            doubtful = line.isel(beta=~trust_of(line, name))
            ax.plot(doubtful["beta"], doubtful[name], "x", color="0.3")
            ax.set(xlabel="inverse temperature $β$", ylabel=f"{name.replace('_', ' ')} per site")
    if not table["trusted"].all():
        drawn[0].plot([], [], "x", color="0.3", label="not trusted")
    if others or not table["trusted"].all():
        key(drawn[0])
    return drawn


@for_print
def thermodynamics(
    table: xr.Dataset, *, against: str | None = None, axes: Sequence[Axes] | None = None
) -> list[Axes]:
    """Draw χ, C and M on three axes, `against` "temperature" or "field". Crosses are not trusted.

    By default that is the longer of the two, and up to five values of the other get a curve. Where
    there is no magnetisation, the entropy takes its place, and without Sz the energy that of χ.
    """
    require_result("table", table, "thermodynamics", free_energy=dims_of(table, "free_energy"))
    table = table.expand_dims([dim for dim in _VARIED if dim not in table.dims]).sortby(
        list(_VARIED)
    )
    longer = max(_VARIED, key=lambda dim: table.sizes[dim])
    along = longer if against is None else one_of("against", against, _VARIED)
    [other] = set(_VARIED) - {along}
    names = ["susceptibility" if "susceptibility" in table else "energy", "heat_capacity"]
    names.append("magnetization" if table.attrs.get("signal_magnetization") else "entropy")
    drawn, is_several = panels(axes, 3, table), table.sizes[other] > 1
    for index, colour in spread(table.sizes[other]):
        line = table.isel({other: index})
        label = f"{_SYMBOLS[other]} = {float(line[other]):.3g} {_unit(line[other])}".strip()
        for ax, name in zip(drawn, names, strict=True):
            curve(ax, line, name, along, color=colour if is_several else COOL, label=label)
            doubtful = line.isel({along: ~trust_of(line, name)})
            ax.plot(doubtful[along], doubtful[name], "x", color="0.3")
            ax.set(xlabel=_labelled(line[along]), ylabel=_labelled(line[name]))
    if not table["trusted"].all():
        drawn[0].plot([], [], "x", color="0.3", label="not trusted")
    key(drawn[0])
    return drawn


def _unit(values: xr.DataArray) -> str:
    """Only a laboratory's is worth the room."""
    unit = values.attrs.get("units", "")
    return "" if unit in ("1", "k_B") or "couplings" in unit else unit.replace("μ_B", "$μ_B$")


def _labelled(values: xr.DataArray) -> str:
    name, unit = str(values.name), _unit(values)
    return f"{name.replace('_', ' ')} {_SYMBOLS[name]}" + (f" in {unit}" if unit else "")


def _potential(dimension: str) -> str:
    charge = dimension.removesuffix("_mu").removesuffix("_beta")
    return f"${'βμ' if dimension.endswith('_beta_mu') else 'μ'}$ of {charge}"


@for_print
def onsager(run: xr.Dataset, *, axes: Sequence[Axes] | None = None) -> list[Axes]:
    """Draw every entry of the correlation matrix and of its integral, on two axes.

    Entries below the diagonal are dashed, and should lie on those above it.
    """
    require_result("run", run, "green_kubo", onsager=("time", "charge", "force"))
    drawn, count = panels(axes, 2, run), run.sizes["charge"]
    pairs = list(zip(*np.triu_indices(count), strict=True))
    for pair, colour in zip(pairs, ordered_colours(len(pairs)), strict=True):
        for a, b in dict.fromkeys([pair, pair[::-1]]):
            entry = run.isel(charge=a, force=b)
            style = {"color": colour, "linestyle": "--" if a > b else "-"}
            label = f"{entry['charge'].item()}, {entry['force'].item()}"
            curve(drawn[0], entry, "onsager_correlation", "time", **style)
            curve(drawn[1], entry, "onsager", "time", label=label, **style)
    for ax, label in zip(
        drawn, ("Re $⟨δJ_a(t) δJ_b(0)⟩ / N$", "Onsager matrix $L_{ab}$"), strict=True
    ):
        shade_untrusted(ax, run, "onsager")
        ax.set(xlabel="time $t$", ylabel=label)
    key(drawn[1])
    return drawn


@for_print
def green_kubo(run: xr.Dataset, *, axes: Sequence[Axes] | None = None) -> list[Axes]:
    """Draw the correlation, and its integral with the plateau, on two axes.

    At β = 0 the conductivity vanishes, so the diffusivity is drawn.
    """
    require_result("run", run, "green_kubo", correlation=("time",))
    correlation_ax, integral_ax = drawn = panels(axes, 2, run)
    name = "conductivity" if run["beta"] else "diffusivity"
    curve(correlation_ax, run, "correlation", "time", color=COOL)
    curve(integral_ax, run, name, "time", color=COOL, label="running integral")
    if run["beta"]:
        curve(integral_ax, run, "smoothed_conductivity", "time", color=WARM, label="smoothed")
    level, error = float(run[f"plateau_{name}"]), float(plus_minus(run, f"plateau_{name}")[0])
    if np.isnan(level):
        integral_ax.set_title("no plateau", fontsize="small")
    else:
        integral_ax.axhline(
            level, color="0.2", linestyle=":", label=f"plateau {level:.3g} ± {error:.1g}"
        )
    for ax, label in zip(
        drawn, ("Re $⟨δJ(t) δJ(0)⟩ / N$", f"{name} ${'κ' if run['beta'] else 'D'}$"), strict=True
    ):
        shade_untrusted(ax, run, "correlation" if ax is correlation_ax else name)
        ax.set(xlabel="time $t$", ylabel=label)
    key(integral_ax)
    return drawn


@for_print
def entropy_production(run: xr.Dataset, *, axes: Sequence[Axes] | None = None) -> list[Axes]:
    """Draw the entropy produced against time, and the matched profiles, on two axes."""
    require_result("run", run, "entropy_production", entropy_production=("time",))
    time_ax, profile_ax = drawn = panels(axes, 2, run)
    curve(time_ax, run, "entropy_production", "time", color=COOL)
    shade_untrusted(time_ax, run, "entropy_production")
    time_ax.set(xlabel="time $t$", ylabel="entropy production $Σ$")
    profiles(profile_ax, run, "matched_beta", "matched $β(n)$")
    return drawn


@for_print
def fluctuation_theorem(run: xr.Dataset, *, axes: Sequence[Axes] | None = None) -> list[Axes]:
    """Draw the real and the imaginary parts of G_F(z) and G_B(i−z), on two axes."""
    require_result("run", run, "fluctuation_theorem", forward=("z",), backward=("z",))
    drawn, run = panels(axes, 2, run), run.sortby("z")
    for ax, part, label in zip(drawn, (np.real, np.imag), ("Re $G$", "Im $G$"), strict=True):
        parts = part_of(run, part, "forward", "backward")
        curve(ax, parts, "forward", "z", color=COOL, label="forward, $G_F(z)$")
        curve(ax, parts, "backward", "z", color=WARM, linestyle="--", label="backward, $G_B(i-z)$")
        ax.set(xlabel="$z$", ylabel=label, title="" if run["trusted"] else "not trusted")
    key(drawn[0])
    return drawn
