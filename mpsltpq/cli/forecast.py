"""What `--dry-run` prints."""

import xarray as xr

from ..methods.memory import size_in_words
from ..running.plan import Plan
from ..running.search import Search
from ..running.sharing import usable_cores
from ..studies.scan.grid import Scan

_UNITS = {"days": 86400, "hours": 3600, "minutes": 60, "seconds": 1}


def forecast(plan: Plan | Search | Scan | xr.Dataset) -> str:
    if isinstance(plan, Scan):
        return f"The study file is sound. It scans {len(plan.points):,} points."
    if isinstance(plan, Search):
        limit = f"That is for the first pilot run. The search may take {plan.time_limit:g} seconds."
        return f"{forecast(plan.plan)}\n{limit}"
    if not isinstance(plan, Plan):
        return "The study file is sound. It is an analysis, and takes seconds."
    processes, memory, seconds = plan.forecast()
    unit = next((unit for unit, length in _UNITS.items() if seconds >= 2 * length), "seconds")
    duration, attrs = float(f"{max(2, seconds / _UNITS[unit]):.2g}"), plan.attrs
    lines = [
        f"{attrs['study']}: {attrs['chain']}",
        f"{attrs['method']}, layout {attrs['layout']}",
        f"Cores: {usable_cores(plan.sampling.workers)}. Processes: {processes}.",
        f"Memory: up to {size_in_words(memory)} of arrays.",
        f"Time: about {duration:g} {unit} on this machine, and less while bonds are not full.",
    ]
    if plan.sampling.target_error is not None:
        lines.append(f"That is for the first {plan.sampling.samples} samples.")
    return "\n".join(lines)
