"""The points of a scan as one dataset, and its average over realisations."""

import json
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr

from ..errors import InputError
from ..records.attributes import DISORDERED, POINT_SETTINGS
from ..records.migrations import versions_of
from ..records.spec import FORMAT_VERSION, versions
from ..uncertainty.estimate import widening
from ..uncertainty.flags import flagged
from ..uncertainty.variables import computed, is_shift, raw_name, trust_name, uncertain_variables
from ..version import __version__

DONE = "computed"
_POINT, _ROUNDING = "point_of_scan", 1e-12


def joined(results: Sequence[xr.Dataset | None], labels: Mapping[str, Sequence[Any]]) -> xr.Dataset:
    """`results` run over the grid of `labels`, with the last fastest. A missing one is None."""
    present = [each for each in results if each is not None]
    for name in {
        name for each in present for name in labels if name in each.dims or name in each.data_vars
    }:
        raise InputError(f"The results have a {name!r} of their own. Scan over another name.")
    points = _on_one_grid([each.drop_vars(labels, errors="ignore") for each in present])
    for each in points:
        if "settings" in each.attrs:
            each[POINT_SETTINGS] = each.attrs["settings"]
    held = {str(name) for each in points for name in each.data_vars}
    for each in points:  # one from an earlier release may lack a flag that the others have
        lacking = [name for name in uncertain_variables(each) if trust_name(name) not in each]
        each.update(flagged(each, [name for name in lacking if trust_name(name) in held]))
    raw = sorted(name for name in held if raw_name(name) in held)
    for each in points:
        each.update({raw_name(name): computed(each, name) for name in raw if name in each})
    kinds = {name: each[name].dtype.kind for each in points for name in each.data_vars}
    shifts = {name for each in points for name in each.data_vars if is_shift(each, str(name))}
    # A point that holds its state exactly has no shift from truncation.
    zeros = {name: each[name].dims for each in points for name in shifts if name in each}
    for each in points:
        for shift, dims in zeros.items():
            if shift not in each and set(dims) <= set(each.dims):
                each[shift] = (dims, np.zeros([each.sizes[dim] for dim in dims]))
    blanks = {
        name: {"b": False, "U": "", "O": ""}[kind] for name, kind in kinds.items() if kind in "bUO"
    }
    how: dict[str, Any] = {"data_vars": "all", "coords": "different", "compat": "equals"}
    flat = xr.concat(
        points, _POINT, join="outer", fill_value=blanks, combine_attrs="drop_conflicts", **how
    )
    done = np.array([each is not None for each in results])
    flat = flat.assign_coords({_POINT: np.flatnonzero(done)})
    flat = flat.reindex({_POINT: np.arange(len(done))}, fill_value=blanks).assign(
        {DONE: (_POINT, done)}
    )
    shape = [len(values) for values in labels.values()]
    grid = xr.DataArray(np.arange(len(done)).reshape(shape), dict(labels), list(labels))
    result = flat.isel({_POINT: grid}).drop_vars(_POINT)
    earlier = (versions_of(each.attrs) for each in present if "settings" in each.attrs)
    own = {"format_version": FORMAT_VERSION, "mpsltpq_version": __version__, "study": "scan"}
    scanned = {"scanned": flat.attrs["study"]} if "study" in flat.attrs else {}
    result.attrs = flat.attrs | own | scanned | {"versions": versions(*earlier)}
    return result


def _on_one_grid(points: list[xr.Dataset]) -> list[xr.Dataset]:
    """Labels that differ by rounding are the same. Spectra of any resolution share a grid."""
    for dim in {dim for each in points for dim in each.indexes if each[dim].dtype.kind == "f"}:
        held = {i: each[dim].values for i, each in enumerate(points) if dim in each.indexes}
        labels = np.unique(np.concatenate(list(held.values())))
        rounding = _ROUNDING * np.abs(labels).max(initial=0)
        labels = labels[np.diff(labels, prepend=-np.inf) > rounding]
        is_spectrum = dim == "frequency" and all("resolution" in points[i].attrs for i in held)
        if is_spectrum and any(len(labels) > len(own) > 3 for own in held.values()):
            grid = max(held.values(), key=len)
            for own in held.values():
                grid = grid[(own[0] - rounding <= grid) & (grid <= own[-1] + rounding)]
            at_the_edges = {"fill_value": "extrapolate"}
            for i in held:
                points[i] = points[i].interp({dim: grid}, "cubic", kwargs=at_the_edges)
        else:
            for i, own in held.items():
                nearest = labels[np.searchsorted(labels, own, "right") - 1]
                points[i] = points[i].assign_coords({dim: nearest})
    return points


def averaged(scan: xr.Dataset, axis: str) -> xr.Dataset:
    """The scatter between realisations holds the noise of each, and systematic errors stay."""
    count, done = scan[DONE].sum(axis), scan[DONE]

    def mean(values: xr.DataArray) -> xr.DataArray:
        return values.where(done, 0).sum(axis, skipna=False) / count.where(count > 0)

    beside = {
        f"{name}_{end}" for name in uncertain_variables(scan) for end in ("error", "uncertainty")
    }
    raw = set(map(raw_name, uncertain_variables(scan)))
    found: dict[Any, Any] = {"realisations": count, DONE: done.all(axis)}
    for name, values in scan.data_vars.items():
        if name in beside or name == DONE or values.dtype.kind not in "biufc":
            continue
        if values.dtype.kind == "b":
            found[name] = values.where(done, True).astype(bool).all(axis) & (count > 0)
            continue
        found[name] = mean(values)
        if is_shift(scan, str(name)) or name == "truncation_error" or name in raw:
            continue
        freedom = (count - 1).where(count > 1)
        spread = (mean(abs(values - found[name]) ** 2) * count / freedom) ** 0.5
        error, whole = spread / count**0.5, scan.get(f"{name}_uncertainty", 0 * abs(values))
        lasting = mean((whole**2 - scan.get(f"{name}_error", 0) ** 2).clip(0) ** 0.5)
        wider = error * xr.apply_ufunc(np.vectorize(widening), count)
        found |= {f"{name}_spread": spread, f"{name}_error": error}
        found[f"{name}_uncertainty"] = np.hypot(wider, lasting)
        if {"time", "site"} <= set(values.dims) or name == "onsager_correlation":
            # An analysis of the mean finds the scatter of its own result from these.
            without = found[name] + (found[name] - values).where(done, 0) / freedom
            found[f"{name}_replicas"] = without.drop_vars(axis).rename({axis: "sample"})
    if POINT_SETTINGS in scan:  # those of the first realisation, and whether the chain is the same
        texts = scan[POINT_SETTINGS]
        found[POINT_SETTINGS] = xr.apply_ufunc(
            _of_mean, texts, input_core_dims=[[axis]], vectorize=True, output_dtypes=[object]
        )
    return xr.Dataset(found, attrs=scan.attrs)


def _of_mean(texts: Sequence[str]) -> str:
    settings = [json.loads(text) for text in texts if text]
    if not settings:
        return ""
    chains = {json.dumps([each.get("chain"), each.get("quench")]) for each in settings}
    return json.dumps(settings[0] | ({DISORDERED: True} if len(chains) > 1 else {}))


def merged(shards: Sequence[xr.Dataset]) -> xr.Dataset:
    """All the shards of one scan."""
    settings = [json.loads(each.attrs["settings"]) for each in shards]
    common = [{key: value for key, value in each.items() if key != "shard"} for each in settings]
    if any(each != common[0] for each in common) or any("shard" not in each for each in settings):
        raise InputError("These are not the shards of one scan, so they cannot be merged.")
    count = int(settings[0]["shard"].partition("/")[2])
    if (given := sorted(each["shard"] for each in settings)) != sorted(
        f"{k + 1}/{count}" for k in range(count)
    ):
        raise InputError(f"A merger needs each of the {count} shards once, not {', '.join(given)}.")
    labels = common[0]["axes"]
    results: list[xr.Dataset | None] = []
    for place in np.ndindex(*map(len, labels.values())):
        points = (each.isel(dict(zip(labels, place, strict=True)), drop=True) for each in shards)
        point = next((each.drop_vars(DONE) for each in points if each[DONE]), None)
        if point is not None:
            del point.attrs["settings"]
        results.append(point)
    return finished(joined(results, labels), common[0], shards[0].attrs.get("scanned"))


def finished(
    scan: xr.Dataset, settings: Mapping[str, Any], scanned: str | None = None
) -> xr.Dataset:
    """With its settings, and averaged if it is whole and that was asked for."""
    scan = scan.assign_attrs(
        {"settings": json.dumps(settings)} | ({"scanned": scanned} if scanned else {})
    )
    axis = None if "shard" in settings else settings["average"]
    return averaged(scan, axis) if axis else scan
