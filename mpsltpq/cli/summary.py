"""A result in a few lines of text."""

import xarray as xr

from ..records.declaration import declaration_for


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
    return "\n".join([*lines, *declaration_for(result).summary(result)])
