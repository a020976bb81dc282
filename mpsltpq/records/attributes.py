"""Writing and reading what a result records about itself."""

import json
from typing import Any

from ..arrays import PAIRS, Result
from ..errors import InputError
from ..methods.settings import DEFAULT_TOLERANCE
from ..model.chain import from_settings, system_of
from ..model.system import System
from .migrations import upgraded_settings
from .spec import plain

# What each point of a scan was run with, as JSON. A mean over several chains is marked there.
POINT_SETTINGS, DISORDERED = "point_settings", "disordered"
# The observable that a chain of atoms has without being asked.
POPULATION = "population"
_COEFFICIENTS = ("plateau_conductivity", "conductivity")


def settings_of(result: Result) -> dict[str, Any]:
    return upgraded_settings(json.loads(result.attrs["settings"]))


def system_of_result(result: Result) -> System:
    return system_of(from_settings(measured_chain(result)))


def measured_chain(result: Result) -> dict[str, Any]:
    """The settings of the chain whose densities a result holds."""
    settings = settings_of(result)
    first = settings.get("runs", [settings])[0]
    quench = first.get("quench", first["chain"])
    return first["chain"] if "gates" in quench else quench


def protocol_of(result: Result) -> dict[str, Any]:
    """The settings that set a run, or the source of an analysis, apart from plain relaxation."""
    settings = first_settings(result)
    own = {"state": settings["beta"]} if isinstance(settings.get("beta"), dict) else {}
    return own | {key: settings[key] for key in ("quench", "drive", "baths") if key in settings}


def observables_in(result: Result) -> list[str]:
    names = dict.fromkeys([*first_settings(result).get("observables", ()), POPULATION])
    charges = measured_chain(result).get("charges", ())
    return [
        name for name in names if name in result and name not in [*charges, *correlators_in(result)]
    ]


def correlators_in(result: Result) -> list[str]:
    return [name for name in first_settings(result).get("correlators", ()) if name in result]


def first_settings(result: Result) -> dict[str, Any]:
    """Those of the study, behind any analyses."""
    settings = settings_of(result)
    while "run" in settings:
        settings = settings["run"]
    return settings


def charges_in(result: Result) -> list[str]:
    """The charges, besides the energy, whose densities a result holds."""
    return [name for name in measured_chain(result).get("charges", ()) if name in result]


def scanned_axes(scan: Result) -> list[str]:
    """Those that it still has."""
    return [axis for axis in settings_of(scan)["axes"] if axis in scan.dims]


def shown_variable(scan: Result) -> str | None:
    """What a scan was most likely run for: a transport coefficient, or else its first variable."""
    numeric = [str(name) for name, each in scan.data_vars.items() if each.dtype.kind in "iufc"]
    numeric = [name for name in numeric if name != "realisations"]
    single = [name for name in numeric if set(scan[name].dims) == set(scanned_axes(scan))]
    preferred = [name for name in _COEFFICIENTS if name in single]
    return next(iter(preferred + numeric), None)


def dims_of(result: object, name: str) -> tuple[str, ...]:
    """The dimensions of a variable, or none if this is no dataset that has it."""
    held = getattr(result, "variables", {})
    return tuple(held[name].dims) if name in held else ()


def require_result(name: str, result: object, study: str, **dims: tuple[str, ...]) -> None:
    """Refuse anything but a result of `study` that still has these variables, over these dims."""
    attrs = getattr(result, "attrs", {})
    held = getattr(result, "variables", {})
    if "settings" not in attrs or not all(variable in held for variable in dims):
        kind = f"one of {attrs['study']}" if "study" in attrs else f"a {type(result).__name__}"
        raise InputError(f"{name} must be a result of {study}, not {kind}.")
    if attrs.get("study") == "scan" and study not in ("scan", "a study or an analysis"):
        raise InputError(
            f"{name} is a scan. Select one of its points with sel, or give scan an average."
        )
    for variable, needed in dims.items():
        if held[variable].dims != needed:
            raise InputError(
                f"{name} must have {variable} over ({', '.join(needed)}), as {study} gives."
            )


def _as_point(scan: Result) -> Result:
    """One point of a scan, or its mean, with the attributes of its own study."""
    if POINT_SETTINGS not in scan or scan[POINT_SETTINGS].ndim or not scan[POINT_SETTINGS].item():
        return scan
    settings = json.loads(text := scan[POINT_SETTINGS].item())
    point = scan.drop_vars([POINT_SETTINGS, "computed", "realisations"], errors="ignore")
    point = point.assign_attrs(study=settings["study"], settings=text)
    tolerance = first_settings(point)["method"].get("tolerance") or DEFAULT_TOLERANCE
    system = system_of_result(point)
    point.attrs.setdefault("allowed_error", tolerance * system.energy.size)
    point.attrs.setdefault("chain", repr(system))
    point.attrs.setdefault("method", first_settings(point)["method"]["name"])
    if "realisations" in scan:
        point.attrs["effective_samples"] = float(scan["realisations"])
    elif any(
        point[name].any()
        for name in point.data_vars
        if str(name).endswith("_error") and "truncation" not in str(name)
    ):
        point.attrs["effective_samples"] = 1.0  # a scan keeps no samples, so their noise is unknown
    return point


def is_disorder_mean(result: Result) -> bool:
    return DISORDERED in first_settings(result)


def in_label_order(result: Any) -> Any:
    """With its sites and times rising, and its dimensions and attributes as a study gives them.

    Whatever is not a dataset is left for `require_result` to refuse.
    """
    if not hasattr(result, "data_vars"):
        return result
    result = _as_point(result) if result.attrs.get("study") == "scan" else result
    unsorted = [
        dim
        for dim in PAIRS
        if dim in result.indexes and not result.indexes[dim].is_monotonic_increasing
    ]
    result = result.sortby(unsorted) if unsorted else result
    leading = [
        dim for dim in ("run", "sample", "sample__checked", "time", "beta") if dim in result.dims
    ]
    trailing = [dim for dim in ("site", "other_site", "charge", "force") if dim in result.dims]
    return result.transpose(*leading, ..., *trailing)


def derived_attributes(study: str, source: Result, **arguments: Any) -> dict[str, Any]:
    """The attributes of an analysis of `source`. A dataset is recorded by its settings."""
    settings = {"study": study, "chain": measured_chain(source), "run": settings_of(source)}
    for name, value in arguments.items():
        settings[name] = settings_of(value) if hasattr(value, "attrs") else value
    return source.attrs | {"study": study, "settings": json.dumps(settings, default=plain)}
