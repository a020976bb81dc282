"""Everything that reads what earlier releases stored. The rest of the package knows today's alone.

| format | how it differs from the next                                                         |
| 1      | no uncertainties. A state of `Ensemble` held its run at half the bond within it        |
| 2      | no `choices`. A circuit's arrays had an energy of zero. A scan saved whole points      |
"""

import json
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ..arrays import Arrays, Result, nested, within
from ..errors import InputError
from .settings import first_difference
from .spec import FORMAT_VERSION, RunSpec

_FIRST_STUDIES = (
    "relax",
    "equation_of_state",
    "green_kubo",
    "entropy_production",
    "fluctuation_theorem",
    "cross_validate",
)
# For the name of a method or a study: each setting that it gained after the first release, with the
# value that the code before it worked by. That need not be today's default.
LATER_SETTINGS: dict[str, dict[str, Any]] = {
    # Convergence runs change no sample, so saved work goes on with the default and only gains them.
    # A state is saved in its own form, dense or in blocks, and goes on in that.
    "mps": {"companion": True, "symmetric": None},
    "ensemble": {"symmetric": None},
    **{study: {"weights": "global"} for study in _FIRST_STUDIES},
}
# Each choice that `resolve` has gained, with the value that the code before it worked by.
_LATER_CHOICES = {"exact_fields": [], "idle_steps": 1, "merged_steps": 1, "settles_without": []}
# It was a copy of `sample_correlation`, so a result that lacks it has lost nothing.
RETIRED_VARIABLES = ("sample_rough_correlation",)


def require_readable(path: Path, version: int) -> None:
    if version > FORMAT_VERSION:
        raise InputError(
            f"{path} has format {version}, and this release reads up to {FORMAT_VERSION}. "
            "Upgrade mpsltpq."
        )


def versions_of(record: Mapping[Any, Any]) -> str:
    """From the attributes of a result or a checkpoint. Format 1 recorded the package's alone."""
    return str(record.get("versions", f"mpsltpq {record.get('mpsltpq_version', 'unknown')}"))


def upgraded_settings(saved: Any) -> Any:
    """Saved settings, and those of their sources, as this release would have written them."""
    if isinstance(saved, list):
        return [upgraded_settings(each) for each in saved]
    if not isinstance(saved, dict):
        return saved
    name = saved.get("study", saved.get("name"))
    missing = LATER_SETTINGS.get(name, {}) if isinstance(name, str) else {}
    completed = {key: upgraded_settings(value) for key, value in saved.items()}
    return completed | {key: value for key, value in missing.items() if key not in saved}


def spec_of_result(result: Result) -> RunSpec:
    settings, choices = (json.loads(result.attrs.get(key, "{}")) for key in ("settings", "choices"))
    return spec_of_record({"settings": settings, "choices": choices})


def spec_of_record(record: Mapping[str, Any], sample: Arrays | None = None) -> RunSpec:
    """Choices that were not recorded follow from the settings, and from any `sample` under way."""
    settings, choices = upgraded_settings(dict(record["settings"])), dict(record.get("choices", {}))
    if not choices and "method" in settings:
        choices = {"cutoff": settings["method"].get("cutoff")}
        if settings["study"] in ("equation_of_state", "correlations", "relax"):
            choices["holds"] = "state"
        if settings["study"] == "relax":
            choices |= {"population": "none", "readings": "every_step"}
        if settings["study"] == "equation_of_state":  # it counts only for a loop of fermions
            choices["is_infinite"] = True
        tensors = len((sample or {}).get("state0/reserved", ()))
        if 0 < tensors < settings["chain"]["sites"]:  # MPOs take one site in each tensor
            choices["stepper"] = "tebd"
    if settings.get("drive") and "idle_steps" not in choices:  # one choice stood for both
        choices |= {"idle_steps": choices.get("merged_steps", 1), "merged_steps": 1}
    if "method" in settings:
        choices = _LATER_CHOICES | choices
    if settings["study"] == "scan" and "axes" not in settings:  # a checkpoint named its function
        settings.pop("function", None)
    return RunSpec(settings, choices)


def upgraded_result(result: Result) -> Result:
    """The uncertainties of format 1 were never measured, so they are NaN."""
    names = [name for name in result.data_vars if f"{name}_error" in result]
    if result.attrs["format_version"] > 1 or any(f"{n}_uncertainty" in result for n in names):
        return result
    unknown = {f"{name}_uncertainty": np.nan * result[f"{name}_error"] for name in names}
    note = "unknown: the release that wrote this measured sampling errors alone. Run it again."
    return result.assign(unknown).assign_attrs(uncertainty=note)


class WholePoint(NamedTuple):
    """What a scan's function returned, with its warnings and the settings of its first study."""

    result: Result
    warned: list[str]
    first_study: dict[str, Any]

    def is_of(self, settings: Mapping[str, Any]) -> bool:
        """Whether a function that begins with this study is the one that was saved."""
        is_drawn = settings["seed"] is None or "seed" not in self.first_study
        drawn = {"seed": settings["seed"]} if is_drawn else {}
        return not first_difference(self.first_study | drawn, settings)


def whole_point(result: Result) -> WholePoint:
    warned = json.loads(result.attrs.pop("warnings_of_point"))
    first = json.loads(result.attrs.pop("first_study_of_point", "{}"))
    first = first or json.loads(result.attrs.get("settings", "{}"))
    return WholePoint(result, warned, upgraded_settings(first))


def upgraded_sample(stem: str, arrays: Arrays, version: int, spec: RunSpec) -> dict[str, Arrays]:
    """The files that take the place of this one, by their stems.

    Each is marked with its format, so that a migration can stop and start again.
    """
    if "format" in arrays:
        return {stem: arrays}
    files = (_in_format_2(stem, arrays) if version < 2 else {}) or {stem: arrays}
    if "gates" in spec.settings["chain"]:
        files = _without_energy(stem, arrays, 1 + len(spec.settings["chain"].get("charges", ())))
    if spec.settings["study"] == "transport":  # a longer run started again, under another name
        files = {re.sub(r"([a-z]_\d+)_\d+-", r"\1-", name): own for name, own in files.items()}
    return {name: _completed(own) for name, own in files.items()}


def _completed(arrays: Arrays) -> Arrays:
    # The `truncation_error` of format 1 already holds the gap between two runs' densities.
    defaults = {"format": np.array(FORMAT_VERSION), "values/_densities": np.array(0.0)}
    for name, values in arrays.items():
        if name.endswith("/discarded"):
            own = {"gains": np.zeros_like(values), "clock": np.array(0.0)}
            defaults |= nested(name.removesuffix("/discarded"), own)
    return defaults | {name.replace("/owed", "/pending"): each for name, each in arrays.items()}


def _without_energy(stem: str, arrays: Arrays, rows: int) -> dict[str, Arrays]:
    """A circuit had so many `rows` of densities, of which the first was an energy of zero."""
    stop, stage, count = arrays["place"].tolist()
    found = {name: values for name, values in arrays.items() if not name.startswith("state")}
    kept = list(range(count))
    perturbs_energy = stem.startswith("kicks") or bool(re.fullmatch(r"state\d+-0", stem))
    if perturbs_energy:  # each row had two perturbed states
        kept = [index for index in kept if index % (2 * rows) >= 2]
    for place, index in enumerate(kept):
        state = within(f"state{index}", arrays)
        if "mean_densities" in state:
            state["mean_densities"] = state["mean_densities"][1:]
        found |= nested(f"state{place}", state)
    found["place"] = np.array([stop, stage, len(kept)])

    for name, values in within("values", arrays).items():
        own = re.sub(r"^(_ring_)?(site_)?", "", name)
        if name == "_densities":
            states = 2 * rows if stem.startswith("kicks") else 1 + stem.startswith("step")
            values = values.reshape(stop, states, rows, values.shape[1] // states // rows)
            values = values[:, 2 * perturbs_energy :, 1:]
            values = values.reshape(stop, np.prod(values.shape[1:]))
        elif own == "susceptibility" or (perturbs_energy and own == "overlap"):
            values = values[1:, 1:]
        elif perturbs_energy and own in ("density", "current"):
            values = values[1:] if own == "density" else values[:, 1:]
        elif perturbs_energy and own == "correlation":
            values = values[:, 1:, 1:] if stem.startswith("kicks") else values[:, :, 1:, 1:]
        found[f"values/{name}"] = values

    # `transport` names a run by the places of its currents, and had runs for the energy alone.
    run = re.fullmatch(r"(state\d+)_([\d_]+)_([a-z].*)", stem)
    if run:
        places = [int(place) - 1 for place in run[2].split("_")]
        stem = "_".join([run[1], *map(str, places), run[3]])
        return {} if places == [-1] else {stem: found}
    return {stem: found}


def _in_format_2(stem: str, arrays: Arrays) -> dict[str, Arrays]:
    """None if the file can stay as it is."""
    values = within("values", arrays)
    name, number = re.sub(r"^(rough|coarse)_steady", r"steady_\1", stem).split("-")
    is_embedded = "_rough_truncation_error" in values or "state0/run1/log_scale" in arrays
    if name.startswith("steady") and "_ring_energy" not in values:
        values |= {f"_ring_{key}": each for key, each in values.items()}  # no gap was measured
    files = {}
    if is_embedded:
        rough = {k.removeprefix("_rough_"): v for k, v in values.items() if k.startswith("_rough_")}
        rough |= {key: values[key] for key in {"_fills_bond"} & set(values)}
        files[f"{name}_rough-{number}"] = _run(arrays, rough, 1)
    if is_embedded or name.startswith("steady") or "state0/run0/log_scale" in arrays:
        own = {key: each for key, each in values.items() if not key.startswith("_rough_")}
        files[f"{name}-{number}"] = _run(arrays, own, 0)
    return files


def _run(arrays: Arrays, values: Arrays, run: int) -> Arrays:
    found = {"place": arrays["place"]} | nested("values", values)
    for index in range(arrays["place"][2]):
        old = within(f"state{index}", arrays)
        if not (mps := within(f"run{run}", old)):  # it has been migrated already
            return arrays
        state = mps | {key: old[key] for key in ("time", "log_z", "log_trace", "mean_densities")}
        state |= {"log_z": old.get("rough_log_z", np.array(np.nan))} if run else {}
        found |= nested(f"state{index}", state)
    return found
