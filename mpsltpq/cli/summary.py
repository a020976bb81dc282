"""A result in a few lines of text."""

import xarray as xr

from ..analysis.error_budget import error_budget
from ..records.declaration import declaration_for


def summary(result: xr.Dataset) -> str:
    attrs = result.attrs
    if attrs["study"] == "scan":
        head = f"scan of {attrs.get('scanned', 'a function')}"
        return "\n".join([head, *declaration_for(result).summary(result)])
    lines = [f"{attrs['study']}: {attrs['chain']}", f"{attrs['method']}, layout {attrs['layout']}"]
    if "quench" in attrs:
        lines.insert(1, f"quenched to {attrs['quench']}")
    if "effective_samples" in attrs and "samples" in attrs:
        drawn = f"seed {attrs['seed']}" if "seed" in attrs else "several seeds"
        drawn += f", shard {attrs['shard']}" if "shard" in attrs else ""
        paired = "paired " if "pairing_strength" in attrs else ""
        width = attrs.get("weight_window")
        where = f" on the worst site, with weights from {width} sites" if width else ""
        lines.append(
            f"{result.sizes.get('sample', attrs['samples'])} {paired}samples, which count as "
            f"{attrs['effective_samples']:.1f}{where}; {drawn}"
        )
    if "caveat" in attrs:
        lines.append(attrs["caveat"])
    if "accuracy" in attrs:
        lines.append(
            f"accuracy {attrs['accuracy']:g} asked, {attrs['accuracy_reached']:.2g} reached"
        )
    if "uncertainty" in attrs:
        lines.append(f"The uncertainty is {attrs['uncertainty']}")
    return "\n".join([*lines, *declaration_for(result).summary(result)])


def budget_table(result: xr.Dataset) -> str:
    if result.attrs["study"] == "scan":
        return "For an error budget, run one point by itself."
    table = error_budget(result).dropna(subset="signal").rename_axis(None)
    table = table.loc[:, (table != 0).any()]
    text = table.to_string(float_format="{:.2g}".format, na_rep="-")
    return f"Error budget, as the largest values over the whole result:\n{text}"
