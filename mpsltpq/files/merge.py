"""Joining the samples of several results of one study."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import replace
from pathlib import Path

import xarray as xr

from ..checks import shown
from ..errors import InputError, warn_inaccurate
from ..paths import FilePath
from ..records.attributes import settings_of
from ..records.declaration import declaration_of, public_function
from ..records.migrations import versions_of
from ..records.netcdf import load
from ..records.settings import first_difference
from ..records.spec import versions
from ..running.plan import Plan
from ..running.samples import draws_of
from ..running.tasks import Draw
from ..scanning.joining import merged
from ..uncertainty.variables import STRENGTH
from .study_file import plan_study

_DRAWN = ("samples", "seed", "shard", "merged")


def merge(results: Iterable[xr.Dataset | FilePath]) -> xr.Dataset:
    """Join all shards of a study, or runs of it with other seeds, and find the averages afresh.

    It also joins the shards of a `scan`.

    The shards of one run give just what that run would. Results that share a sample, or whose
    physics differs, are refused. So is a set with a shard missing, which could bias the average.
    If any result has global weights, so has the merger.

    Args:
        results: Results of one study, or their paths.

    >>> import mpsltpq as lt
    >>> chain, options = lt.models.dm_ising(6), dict(samples=4, seed=1, workers=1)
    >>> shards = [lt.relax(chain, 1, [0], shard=(k, 2), **options) for k in (1, 2)]
    >>> lt.merge(shards).identical(lt.relax(chain, 1, [0], **options))
    True
    """
    sources = _labelled(results)
    if all(result.attrs.get("study") == "scan" for result in sources.values()):
        return merged(list(sources.values()))
    settings = {label: _settings(label, result) for label, result in sources.items()}
    physics = {
        label: {key: value for key, value in each.items() if key not in _DRAWN}
        for label, each in settings.items()
    }
    first, *others = physics
    if len({each["weights"] for each in physics.values()}) > 1:
        physics = _with_global_weights(physics, sources)
    for label in others:
        pair = physics[first], physics[label]
        if (key := first_difference(*pair)) and first_difference(*pair[::-1]):
            raise InputError(f"{first} and {label} are different studies: their {key} differs.")
    counts: dict[int, int] = {}
    for each in settings.values():
        for run in each.get("merged", [each]):
            counts[run["seed"]] = max(run["samples"], counts.get(run["seed"], 0))
    _require_each_once(sources, counts)
    plan = plan_study(physics[first], Path())
    assert isinstance(plan, Plan)  # settings never hold an accuracy
    plan = replace(plan, sampling=replace(plan.sampling, runs=tuple(sorted(counts.items()))))
    known = []
    for label, result in sources.items():
        if not (samples := plan.kept_in(result)):
            raise InputError(f"{label} has lost some of its samples' values. Give it whole.")
        known += samples
    earlier = (versions_of(result.attrs) for result in sources.values())
    return plan.merged(known).assign_attrs(versions=versions(*earlier))


def _with_global_weights(
    physics: dict[str, dict], sources: dict[str, xr.Dataset]
) -> dict[str, dict]:
    """Every result holds these. But local weights give a steep profile other control variates."""
    changes: dict[str, object] = {"weights": "global"}
    if late := [label for label, result in sources.items() if STRENGTH in result]:
        changes["paired"] = False
        warn_inaccurate(
            f"{late[0]} has another control variate than results with global weights, so the "
            'samples are merged unpaired. To keep the pairing, run it with weights="global".'
        )
    return {label: each | changes for label, each in physics.items()}


def _labelled(results: object) -> dict[str, xr.Dataset]:
    if isinstance(results, xr.Dataset | str) or not isinstance(results, Iterable):
        raise InputError(f"merge takes a list of results or paths, not {shown(results)}.")
    sources: dict[str, xr.Dataset] = {}
    for place, each in enumerate(results, start=1):
        if isinstance(each, xr.Dataset):
            sources[f"result {place}"] = each
        elif str(each) in sources:
            raise InputError(f"{each} is given twice.")
        else:
            sources[str(each)] = load(each)
    if not sources:
        raise InputError("merge was given no results.")
    return sources


def _settings(label: str, result: xr.Dataset) -> dict:
    found = declaration_of(public_function(result.attrs.get("study", "")))
    if "settings" not in result.attrs or not (found and found.plan and found.merges):
        raise InputError(f"{label} cannot be merged. Merge the studies, and then analyse them.")
    if "sample_seed" not in result.coords or "sample" not in result.dims:
        raise InputError(f"{label} has no samples to merge.")
    return settings_of(result)


def _require_each_once(sources: dict[str, xr.Dataset], counts: dict[int, int]) -> None:
    owners: dict[Draw, str] = {}
    for label, result in sources.items():
        for draw in draws_of(result):
            if draw in owners:
                raise InputError(
                    f"{owners[draw]} and {label} share sample {draw.number} of seed {draw.seed}, "
                    "which would count twice. Leave one out."
                )
            owners[draw] = label
    for seed, count in counts.items():
        if missing := [n for n in range(count) if (seed, n) not in owners]:
            shards = {
                int(r.attrs["shard"].split("/")[1]) for r in sources.values() if "shard" in r.attrs
            }
            which = "".join(
                f", of shard {missing[0] % n + 1}/{n}" for n in shards if len(shards) == 1
            )
            raise InputError(
                f"{len(missing)} of the {count} samples of seed {seed} are missing. The first is "
                f"sample {missing[0]}{which}. Leaving them out could bias the average: run them."
            )
