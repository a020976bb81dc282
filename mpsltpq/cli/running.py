"""`mpsltpq run`: from a study file to a result file, with a checkpoint beside it."""

import math
import signal
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from ..errors import InputError
from ..files.results import require_extension, result_at, save
from ..files.study_file import read_study
from ..methods.memory import size_in_words
from ..paths import as_path, remove_litter, require_file, require_writable
from ..records.attributes import settings_of
from ..records.settings import first_difference, without_choices
from ..running.checkpoints import Checkpoint, Folder, opened
from ..running.plan import Plan
from ..running.processes import usable_cores
from ..running.search import Search
from ..scanning.grid import Scan
from ..signals import handling_stops
from .summary import summary

_SECONDS_TO_CONNECT = 30
# A second signal this soon after the first does not cut the saving short.
_SECONDS_TO_SAVE = 5
_UNITS = {"days": 86400, "hours": 3600, "minutes": 60, "seconds": 1}


def run_study(
    study: Path,
    output: Path | None,
    overrides: dict[str, Any],
    saving: dict[str, Any],
    *,
    overwrite: bool,
    scheduler: str | None,
    dry_run: bool,
) -> bool:
    """Return whether the result passed its own checks, if it has any."""
    require_file(study)
    require_writable(output or study.with_suffix(".nc"))
    with _stopping_on_signals():
        plan = read_study(study, **overrides)
        shard = plan.sampling.shard if isinstance(plan, Plan) else None
        shard = plan.shard if isinstance(plan, Scan) else shard
        output = output or study.with_suffix(".{}-of-{}.nc".format(*shard) if shard else ".nc")
        if output.exists() and output.samefile(study):
            raise InputError(f"{output} is the study file itself. Choose another output.")
        checkpoint = Checkpoint(f"{output}.checkpoint", **saving)
        if dry_run:
            print(forecast(plan))
            return True
        if isinstance(plan, Plan):
            with opened(checkpoint) as folder:
                try:
                    result = _resumed(plan, folder, output, overwrite, scheduler)
                finally:
                    folder.remove_if_empty()
        elif isinstance(plan, Search):
            result = _searched(plan, checkpoint, output, overwrite, scheduler)
        elif isinstance(plan, Scan):
            result = _scanned(plan, checkpoint, output, overwrite, scheduler)
        else:
            save(result := plan, output, overwrite=overwrite)
    print(f"{summary(result)}\nSaved {output}")
    return bool(np.all(result.get("passed", True)))


def _resumed(
    plan: Plan, folder: Folder, output: Path, overwrite: bool, scheduler: str | None
) -> xr.Dataset:
    """Compute only what neither the checkpoint nor the result file has."""
    remove_litter(output)
    saved = result_at(output, overwrite)
    plan = plan.following(None if saved is None else settings_of(saved))
    plan = plan.following(folder.settings(or_none=overwrite), in_its_order=True)
    wanted = plan.settings
    if plan.sampling.target_error is not None:
        wanted["samples"] = plan.sampling.max_samples
    if saved is not None:
        require_extension(output, settings_of(saved), wanted)
        if not first_difference(settings_of(saved), wanted):
            print(f"{output} holds this study already. --overwrite runs it again.", file=sys.stderr)
            return saved
    folder.claim(plan.settings, overwrite)
    if folder.holds_samples:
        print(f"Going on from {folder.path}.", file=sys.stderr)
    try:
        with _executor(scheduler) as executor:
            plan = replace(plan, sampling=replace(plan.sampling, executor=executor))
            result = plan.completed(folder, saved)
        save(result, output, overwrite=overwrite)
    except BaseException:
        if folder.holds_samples:
            print(f"The work so far is saved in {folder.path}.", file=sys.stderr)
        raise
    plan.discard_from(folder, result)
    return result


def _searched(
    search: Search, checkpoint: Checkpoint, output: Path, overwrite: bool, scheduler: str | None
) -> xr.Dataset:
    """A saved result of the same physics gives way only to a more accurate one."""
    saved, folder = result_at(output, overwrite), as_path(checkpoint.folder)
    if saved is not None:
        physics = [without_choices(each) for each in (settings_of(saved), search.plan.settings)]
        require_extension(output, *physics)
        if "accuracy" not in saved.attrs:
            raise InputError(f"{output} was run at settings of its own. Give --overwrite, or -o.")
        if saved.attrs["accuracy_reached"] <= search.accuracy and not first_difference(*physics):
            print(f"{output} holds this study already. --overwrite runs it again.", file=sys.stderr)
            return saved
    for part in _parts_of(folder) if overwrite else ():
        with opened(replace(checkpoint, folder=part)) as held:
            held.empty_unless_for(search.plan.settings)
    with _executor(scheduler) as executor:
        sampling = replace(search.plan.sampling, checkpoint=checkpoint, executor=executor)
        result = replace(search, plan=replace(search.plan, sampling=sampling)).run()
    if saved is not None and not first_difference(*physics):
        result = min(result, saved, key=lambda each: each.attrs["accuracy_reached"])
    save(result, output, overwrite=True)
    # A search that fell short keeps its work, for one with more time.
    if result.attrs["accuracy_reached"] <= search.accuracy and not checkpoint.keep_states:
        for part in _parts_of(folder):
            with opened(replace(checkpoint, folder=part)) as held:
                held.remove()
        with suppress(OSError):
            folder.rmdir()
    return result


def _scanned(
    scan: Scan, checkpoint: Checkpoint, output: Path, overwrite: bool, scheduler: str | None
) -> xr.Dataset:
    """The checkpoint stays, so that a wider scan computes only its new points."""
    if (saved := result_at(output, overwrite)) is not None:
        old, new = settings_of(saved), scan.settings
        narrower = all(
            set(values) <= set(new["axes"].get(name, ()))
            for name, values in old.get("axes", {}).items()
        )
        require_extension(output, old | {"axes": new["axes"]} if narrower else old, new)
    with _executor(scheduler) as executor:
        result = replace(scan, checkpoint=checkpoint, executor=executor).run(overwrite)
    save(result, output, overwrite=True)
    return result


def _parts_of(folder: Path) -> list[Path]:
    return [path.parent for path in folder.glob("*/study.json")]


@contextmanager
def _stopping_on_signals() -> Iterator[None]:
    last_number, last_time = int(signal.SIGINT), -math.inf

    def stop(number: int) -> None:
        nonlocal last_number, last_time
        if time.monotonic() - last_time > _SECONDS_TO_SAVE:
            last_number, last_time = number, time.monotonic()
            raise KeyboardInterrupt

    try:
        with handling_stops(stop):
            yield
    except KeyboardInterrupt:
        print("Stopped. Run the same command again to go on.", file=sys.stderr)
        sys.exit(128 + last_number)


@contextmanager
def _executor(scheduler: str | None) -> Iterator[Any]:
    if scheduler is None:
        yield None
        return
    try:
        from distributed import Client
    except ImportError:
        raise InputError(
            "--scheduler needs Dask. Install it with: pip install 'dask[distributed]'"
        ) from None
    try:
        client = Client(scheduler, timeout=_SECONDS_TO_CONNECT, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(f"No Dask scheduler answers at {scheduler}: {error}") from None
    with client:
        yield client.get_executor(pure=False)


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
