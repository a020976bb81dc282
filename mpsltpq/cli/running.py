"""`mpsltpq run`: from a study file to a result file, with a checkpoint beside it."""

import math
import signal
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from ..errors import InputError
from ..files.results import require_extension, result_at, save
from ..files.study_file import read_study
from ..methods.memory import size_in_words
from ..paths import remove_litter, require_file, require_writable
from ..records.migrations import spec_of_result
from ..running.loop import Strategy, drive
from ..running.plan import Plan
from ..running.processes import usable_cores
from ..running.search import Search
from ..running.store import Checkpoint, Store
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
        strategy = read_study(study, **overrides)
        shard = strategy.spec.settings.get("shard") if isinstance(strategy, Strategy) else None
        output = output or study.with_suffix(
            f".{shard.replace('/', '-of-')}.nc" if shard else ".nc"
        )
        if output.exists() and output.samefile(study):
            raise InputError(f"{output} is the study file itself. Choose another output.")
        checkpoint = Checkpoint(f"{output}.checkpoint", **saving)
        if dry_run:
            print(forecast(strategy))
            return True
        if isinstance(strategy, Strategy):
            with Store(checkpoint, overwrite) as store:
                try:
                    result = _completed(strategy, store, output, scheduler)
                finally:
                    store.remove_if_empty()
        else:
            result = strategy
            save(result, output, overwrite=overwrite)
    print(f"{summary(result)}\nSaved {output}")
    return bool(np.all(result.get("passed", True)))


def _completed(strategy: Strategy, store: Store, output: Path, scheduler: str | None) -> xr.Dataset:
    """Compute only what neither the checkpoint nor the result file has, and save it."""
    remove_litter(output)
    saved, is_same = result_at(output, store.overwrite), False
    if not store.overwrite:
        is_one_run = saved is not None and "accuracy" not in saved.attrs
        strategy = strategy.as_begun(spec_of_result(saved) if saved and is_one_run else store.spec)
    if saved is not None:
        strategy = strategy.following(spec_of_result(saved))
        is_search = isinstance(strategy, Search)
        is_same = require_extension(output, saved, strategy.furthest_settings, is_search)
        if is_same and strategy.is_met_by(saved):
            print(f"{output} holds this study already. --overwrite runs it again.", file=sys.stderr)
            return saved

    if store.holds_work and not store.overwrite:
        print(f"Going on from {store.path}.", file=sys.stderr)
    try:
        with _executor(scheduler) as executor:
            resources = replace(strategy.resources, checkpoint=store.checkpoint, executor=executor)
            result = drive(strategy.rounds(store, saved), resources)
        if saved is not None and is_same and isinstance(strategy, Search):
            result = min(result, saved, key=lambda each: each.attrs["accuracy_reached"])
        save(result, output, overwrite=store.overwrite)
    except BaseException:
        if store.holds_work:
            print(f"The work so far is saved in {store.path}.", file=sys.stderr)
        raise
    strategy.tidy(store, result)
    return result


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


def forecast(plan: Strategy | xr.Dataset) -> str:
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
        *plan.spec.described(),
        f"Cores: {usable_cores(plan.resources.workers)}. Processes: {processes}.",
        f"Memory: up to {size_in_words(memory)} of arrays.",
        f"Time: about {duration:g} {unit} on this machine, and less while bonds are not full.",
    ]
    if plan.sampling.target_error is not None:
        lines.append(f"That is for the first {plan.sampling.samples} samples.")
    return "\n".join(lines)
