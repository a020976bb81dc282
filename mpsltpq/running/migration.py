"""The samples of a checkpoint of format 1, as format 2 holds them.

Results and pure states are the same in both. But a state of `Ensemble` held its run at half the
bond within it, as `run1`, and kept that run's values beside its own, as `_rough_...`.
"""

import re

import numpy as np

from ..arrays import Arrays, nested, within
from ..uncertainty.variants import FILLS_BOND


def in_format_2(stem: str, arrays: Arrays) -> dict[str, Arrays]:
    """The files that take the place of this one, by their stems. None if it can stay as it is."""
    values = within("values", arrays)
    name, number = re.sub(r"^(rough|coarse)_steady", r"steady_\1", stem).split("-")
    is_embedded = "_rough_truncation_error" in values or "state0/run1/owed" in arrays
    if name.startswith("steady") and "_ring_energy" not in values:
        values |= {f"_ring_{key}": each for key, each in values.items()}  # no gap was measured
    files = {}
    if is_embedded:
        rough = {k.removeprefix("_rough_"): v for k, v in values.items() if k.startswith("_rough_")}
        rough |= {key: values[key] for key in {FILLS_BOND} & set(values)}
        files[f"{name}_rough-{number}"] = _run(arrays, rough, 1)
    if is_embedded or name.startswith("steady") or "state0/run0/owed" in arrays:
        own = {key: each for key, each in values.items() if not key.startswith("_rough_")}
        files[f"{name}-{number}"] = _run(arrays, own, 0)
    return files


def _run(arrays: Arrays, values: Arrays, run: int) -> Arrays:
    found = {"place": arrays["place"]} | nested("values", values)
    for index in range(arrays["place"][2]):
        old = within(f"state{index}", arrays)
        if not (train := within(f"run{run}", old)):  # it has been migrated already
            return arrays
        state = train | {key: old[key] for key in ("time", "log_z", "log_trace", "mean_densities")}
        state |= {"log_z": old.get("rough_log_z", np.array(np.nan))} if run else {}
        found |= nested(f"state{index}", state)
    return found
