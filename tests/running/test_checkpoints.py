"""Stopping and going on, in Python."""

import errno
import json
import os
import shutil
import signal
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from multiprocessing import get_context
from pathlib import Path

import filelock
import numpy as np
import pytest
import xarray as xr

import mpsltpq as lt
from mpsltpq.files.study_file import plan_study
from mpsltpq.running import loop
from mpsltpq.running.loop import execute
from mpsltpq.running.store import Store
from tests.pace import one_slow

pytestmark = pytest.mark.filterwarnings("ignore::mpsltpq.errors.AccuracyWarning")

CHAIN, BETA = lt.models.xxz(6, delta=0.5), np.linspace(0.2, 0.8, 6)
SPIN = {"beta_potentials": {"spin": 0.3}}
METHODS = [
    lt.MPS(max_bond=6),
    lt.MPS(max_bond=6, precision="single"),
    lt.Dense(),
    lt.Ensemble(max_bond=16),
]
STUDIES = {
    "relax": lambda **options: lt.relax(CHAIN, BETA, [0.5, 3], **SPIN, **options),
    "green_kubo": lambda **options: lt.green_kubo(CHAIN, 0.5, [1], **SPIN, **options),
    "equation_of_state": lambda **options: lt.equation_of_state(
        CHAIN, [0.4, -0.2], beta_potentials={"spin": [0.3, 0]}, **options
    ),
    "entropy_production": lambda **options: lt.entropy_production(
        lt.models.dm_ising(4), BETA[:4], [1], **options
    ),
    "fluctuation_theorem": lambda **options: lt.fluctuation_theorem(
        CHAIN, BETA, 0.5, 1, [1], **options
    ),
    "cross_validate": lambda **options: lt.cross_validate(
        lt.models.dm_ising(14), 0.1, [0.1], **options
    ),
}
SERIAL = {"samples": 4, "seed": 1, "workers": 1}


def relax(times=(0, 1), **options):
    """One file for each sample."""
    alone = {"paired": False, "method": lt.MPS(companion=False)}
    return lt.relax(CHAIN, BETA, times, **SERIAL | alone | options)


@pytest.fixture
def steps(monkeypatch):
    """Counts the steps that samples take, and presses Ctrl-C when `limit` is reached."""

    class Steps:
        count, limit = 0, None

    def counted(*arguments, walk=loop.walk):
        for place in walk(*arguments):
            Steps.count += 1
            yield place
            if Steps.limit is not None and Steps.count >= Steps.limit:
                raise KeyboardInterrupt

    monkeypatch.setattr(loop, "walk", counted)
    return Steps


@pytest.mark.quick_cases(2, 3)
@pytest.mark.parametrize(
    ("study", "method"),
    [("relax", method) for method in METHODS]
    + [(study, METHODS[0]) for study in list(STUDIES)[1:-1]]
    + [("green_kubo", METHODS[-1]), ("cross_validate", lt.MPS(max_bond=16, initial_bond=1))],
    ids=str,
)
def test_stopping_again_and_again_changes_nothing_and_repeats_nothing(
    study, method, steps, tmp_path
):
    whole = STUDIES[study](method=method, **SERIAL)
    total, steps.count, stops = steps.count, 0, 0
    while True:
        steps.limit = steps.count + max(1, total // 3)
        try:
            resumed = STUDIES[study](method=method, checkpoint=tmp_path / "work", **SERIAL)
            break
        except KeyboardInterrupt as stopped:
            assert "goes on from" in stopped.__notes__[0]
            stops += 1
    xr.testing.assert_identical(resumed, whole)
    assert steps.count == total
    assert stops >= 2


def test_more_samples_compute_only_the_new_ones_and_the_drawn_seed_is_kept(steps, tmp_path):
    first = relax(seed=None, checkpoint=tmp_path)
    each, steps.count = steps.count / 4, 0
    more = relax(seed=None, samples=6, checkpoint=tmp_path)
    assert steps.count == 2 * each
    xr.testing.assert_identical(more, relax(seed=first.attrs["seed"], samples=6))


@pytest.mark.quick_cases(1)
@pytest.mark.parametrize("method", [METHODS[0], *METHODS[2:]], ids=repr)
def test_later_times_go_on_from_kept_states(method, steps, tmp_path):
    whole = relax([0, 1, 2, 4], method=method)
    total, steps.count = steps.count, 0
    options = {"method": method, "checkpoint": lt.Checkpoint(tmp_path, keep_states=True)}
    early = relax([0, 1], **options)
    xr.testing.assert_identical(relax([0, 1, 2, 4], **options), whole)
    xr.testing.assert_identical(relax([0, 1], **options), early)
    assert steps.count == total


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir() if path.name != "lock"}


@pytest.mark.quick_cases(2)
@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"seed": 2}, "another study: its seed differs"),
        ({"method": lt.MPS(max_bond=32)}, r"its method\.max_bond differs"),
        ({"times": [0, 2]}, "its times differs"),
        ({"shard": "1/2"}, "its shard differs"),
        ({"times": [0, 1, 2]}, "without their states"),
    ],
)
def test_the_checkpoint_of_another_study_is_refused_and_left_whole(options, message, tmp_path):
    relax(checkpoint=tmp_path)
    before = contents(tmp_path)
    with pytest.raises(lt.InputError, match=message):
        relax(checkpoint=tmp_path, **options)
    assert contents(tmp_path) == before


def test_another_machines_rounding_is_the_same_study(steps, tmp_path):
    lt.relax(CHAIN, BETA, [0, 1], paired=False, checkpoint=tmp_path, **SERIAL)
    steps.count = 0
    lt.relax(CHAIN, np.nextafter(BETA, 1), [0, 1], paired=False, checkpoint=tmp_path, **SERIAL)
    assert steps.count == 0


@pytest.mark.slow
def test_damage_anywhere_in_a_file_is_named_before_any_work_or_is_harmless(steps, tmp_path):
    whole, rng, path = (
        relax(checkpoint=tmp_path),
        np.random.default_rng(0),
        tmp_path / "relax-2.npz",
    )
    good, steps.count, refused = path.read_bytes(), 0, 0
    for place in rng.integers(len(good), size=20):
        for bad in (good[:place], good[:place] + bytes([good[place] ^ 16]) + good[place + 1 :]):
            path.write_bytes(bad)
            try:
                xr.testing.assert_identical(relax(checkpoint=tmp_path), whole)
            except lt.InputError as error:
                assert "relax-2.npz is damaged" in str(error)
                refused += 1
    assert (refused > 25, steps.count) == (True, 0)
    path.unlink()
    xr.testing.assert_identical(relax(checkpoint=tmp_path), whole)
    (tmp_path / "study.json").write_text('{"format_ver')
    with pytest.raises(lt.InputError, match=r"study\.json is missing or damaged"):
        relax(checkpoint=tmp_path)


def test_a_full_disk_stops_the_run_and_spares_what_is_saved(tmp_path, monkeypatch):
    relax(checkpoint=tmp_path)
    before = contents(tmp_path)

    def full(descriptor):
        raise OSError(28, "No space left on device")

    with monkeypatch.context() as patch:
        patch.setattr(os, "fsync", full)
        with pytest.raises(
            lt.InputError, match=r"relax-4\.npz could not be written.*No space left"
        ):
            relax(samples=6, checkpoint=tmp_path)
    assert contents(tmp_path) == before
    xr.testing.assert_identical(relax(samples=6, checkpoint=tmp_path), relax(samples=6))


def test_a_folder_in_use_or_with_other_files_is_refused(tmp_path):
    with (
        Store(lt.Checkpoint(tmp_path / "busy")),
        pytest.raises(lt.InputError, match="Another run"),
    ):
        relax(checkpoint=tmp_path / "busy")
    (tmp_path / "notes.txt").write_text("mine")
    for folder, message in (
        ("", "other files"),
        ("notes.txt", "cannot be"),
        ("no/such", "cannot be"),
    ):
        with pytest.raises(lt.InputError, match=message):
            relax(checkpoint=tmp_path / folder)
    assert sorted(os.listdir(tmp_path)) == ["busy", "notes.txt"]


@pytest.mark.slow
@one_slow("kind", "threads", "processes")
def test_an_executor_gives_the_serial_result_while_it_hands_states_back_and_forth(kind, tmp_path):
    pool = (
        ThreadPoolExecutor(2) if kind == "threads" else ProcessPoolExecutor(1, get_context("spawn"))
    )
    with pool:
        for number, method in enumerate(METHODS):
            saving = lt.Checkpoint(tmp_path / str(number), interval=1e-9)
            options = {"method": method, "samples": 2, "seed": 1}
            sliced = STUDIES["relax"](executor=pool, checkpoint=saving, **options)
            xr.testing.assert_identical(sliced, STUDIES["relax"](workers=1, **options))


def test_a_target_error_adds_samples_until_it_is_met_and_runs_each_once(steps):
    run = relax(method=lt.Dense(), target_error={"spin": 0.02})
    count, taken = run.attrs["samples"], steps.count
    assert count > 4
    assert 0.01 < run["spin_error"].max() <= 0.02
    xr.testing.assert_identical(run, relax(method=lt.Dense(), samples=count))
    assert steps.count == 2 * taken
    with pytest.warns(lt.AccuracyWarning, match="not reached: after 10 samples"):
        assert relax(target_error=1e-6, max_samples=10).sizes["sample"] == 10


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"checkpoint": True}, "must be text"),
        ({"executor": 4}, "executor must be"),
        ({"shard": "0/2"}, "Shards count from 1"),
        ({"shard": "1/5"}, "With 4 samples"),
        ({"shard": 2}, "must be K/N"),
        ({"shard": (1, 2), "seed": None}, "Give a seed"),
        ({"shard": (1, 2), "method": lt.Ensemble()}, "no samples"),
        ({"target_error": 0}, "greater than 0"),
        ({"target_error": {"spn": 1}}, "Did you mean 'spin'"),
        ({"target_error": 1, "samples": 1}, "at least 4"),
        ({"max_samples": 100}, "cap for target_error"),
    ],
)
def test_bad_input_is_refused(options, message):
    with pytest.raises(lt.InputError, match=message):
        relax(**options)


@pytest.mark.quick_cases(0, 2, 3)
@pytest.mark.parametrize("name", ["mps", "mps_diagonal_weights", "dense", "ensemble"])
def test_a_checkpoint_of_format_1_goes_on(name, steps, tmp_path):
    shutil.copytree(Path(__file__).parent / "data" / f"{name}_format_1", tmp_path / "work")
    settings = json.loads((tmp_path / "work" / "study.json").read_text())["settings"]
    fresh = execute(plan_study(settings, tmp_path, workers=1))
    total, steps.count = steps.count, 0
    chain, method = lt.Chain(**settings["chain"]), dict(settings["method"])
    method = {"mps": lt.MPS, "dense": lt.Dense, "ensemble": lt.Ensemble}[method.pop("name")](
        **method
    )
    arguments = chain, settings["beta"], settings["times"]
    resumed = lt.relax(
        *arguments, method=method, samples=2, workers=1, checkpoint=tmp_path / "work"
    )
    assert 0 < steps.count < total
    np.testing.assert_allclose(resumed["energy"], fresh["energy"], atol=1e-6)


def test_samples_added_for_early_times_alone_start_again_for_the_later_ones(tmp_path):
    relax([0, 1, 2], samples=2, checkpoint=tmp_path)
    relax([0, 1], checkpoint=tmp_path)
    xr.testing.assert_identical(relax([0, 1, 2], checkpoint=tmp_path), relax([0, 1, 2]))


def test_a_file_system_without_locks_gets_a_warning_and_the_run(tmp_path, monkeypatch):
    def no_locks(self):
        raise OSError(errno.ENOLCK, "No locks available")

    monkeypatch.setattr(filelock.FileLock, "acquire", no_locks)
    with pytest.warns(UserWarning, match="cannot be locked"):
        xr.testing.assert_identical(relax(checkpoint=tmp_path), relax())


def test_ctrl_c_in_the_middle_of_a_write_waits_for_its_end(steps, tmp_path, monkeypatch):
    def interrupted(*arguments, savez=np.savez, **arrays):
        signal.raise_signal(signal.SIGINT)
        savez(*arguments, **arrays)

    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(np, "savez", interrupted)
        relax(checkpoint=tmp_path)
    assert signal.signal(signal.SIGINT, before) is signal.default_int_handler
    assert sorted(contents(tmp_path)) == ["relax-0.npz", "study.json"]
    steps.count = 0
    relax(samples=1, checkpoint=tmp_path)
    assert steps.count == 0


def test_a_file_that_has_lost_one_array_is_damaged(tmp_path):
    relax(checkpoint=tmp_path)
    with np.load(tmp_path / "relax-1.npz") as archive:
        rest = {name: array for name, array in archive.items() if name != "values/spin"}
    np.savez(tmp_path / "relax-1.npz", **rest)
    with pytest.raises(lt.InputError, match="arrays are missing"):
        relax(checkpoint=tmp_path)
