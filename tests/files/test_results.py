import json
import os
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import mpsltpq as lt
from mpsltpq.files.study_file import plan_study
from mpsltpq.running.loop import execute
from mpsltpq.uncertainty.variables import estimate_of
from tests.exact import PAPER, paper_beta


def small_run(method=None, seed=1):
    return computed(method, seed).copy(deep=True)


@cache
def computed(method, seed):
    terms = PAPER | {"S+ S-": 0.1j, "S- S+": -0.1j, "Y": np.linspace(0, 0.1, 5)}
    return lt.relax(
        lt.Chain(5, terms), paper_beta(5), [0, 1], method=method, samples=2, seed=seed, workers=1
    )


@pytest.mark.quick_cases(1, 2)
@pytest.mark.parametrize("method", [lt.MPS(), lt.Dense(recipe="paper"), lt.Ensemble()], ids=repr)
def test_a_result_comes_back_whole_and_holds_all_that_reruns_it(method, tmp_path):
    run, path = small_run(method, seed=None), tmp_path / "résultat 1.nc"
    lt.save(run, path)
    xr.testing.assert_identical(lt.load(path), run)
    with xr.open_dataset(path) as plain:
        xr.testing.assert_identical(plain, run)
    again = execute(
        plan_study(json.loads(lt.load(path).attrs["settings"]) | {"workers": 1}, tmp_path)
    )
    xr.testing.assert_identical(again, run)


@pytest.mark.slow
def test_nothing_saved_is_replaced_unasked(tmp_path):
    path, notes, run = tmp_path / "run.nc", tmp_path / "notes.txt", small_run()
    lt.save(run, path)
    lt.save(run, path)
    notes.write_text("mine")
    for other, target, message in (
        (small_run(seed=2), path, "another study: its seed differs"),
        (small_run(lt.MPS(cutoff=0)), path, r"its method\.cutoff differs"),
        (run.isel(time=[0]), path, "holds more of this study"),
        (run, notes, "not a result of this study"),
        (run, tmp_path / "missing" / "run.nc", "does not exist"),
        (run, tmp_path, "is a folder"),
    ):
        with pytest.raises(lt.InputError, match=message):
            lt.save(other, target)
    xr.testing.assert_identical(lt.load(path), run)
    assert notes.read_text() == "mine"
    lt.save(small_run(seed=2), path, overwrite=True)
    assert lt.load(path).attrs["seed"] == 2


def test_a_full_disk_leaves_the_old_file_and_no_litter(tmp_path, monkeypatch):
    path, run = tmp_path / "run.nc", small_run()
    lt.save(run, path)

    def full(descriptor):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(lt.InputError, match="unchanged: No space left"):
        lt.save(small_run(seed=2), path, overwrite=True)
    xr.testing.assert_identical(lt.load(path), run)
    assert list(tmp_path.iterdir()) == [path]


def test_what_is_not_a_readable_result_is_named(tmp_path):
    lt.save(small_run(), tmp_path / "good.nc")
    (tmp_path / "cut.nc").write_bytes((tmp_path / "good.nc").read_bytes()[:3000])
    xr.Dataset({"x": 1}).to_netcdf(tmp_path / "other.nc", engine="h5netcdf")
    lt.save(small_run().assign_attrs(format_version=99), tmp_path / "new.nc")
    for name, message in (
        ("cut", "damaged"),
        ("other", "not a result"),
        ("new", "Upgrade"),
        ("no", "not exist"),
    ):
        with pytest.raises(lt.InputError, match=f"{name}.nc.*{message}"):
            lt.load(tmp_path / f"{name}.nc")


def test_a_file_of_format_1_opens():
    run = lt.load(Path(__file__).parent / "data" / "relax_format_1.nc")
    assert run.attrs["format_version"] == 1
    assert run["trusted"].dtype == bool
    np.testing.assert_allclose(estimate_of(run, "energy").error, run["energy_error"], atol=1e-14)
    again = execute(plan_study(json.loads(run.attrs["settings"]), Path(), workers=1))
    for name in ("sample_energy", "twin_sample_current", "sample_log_z", "equilibrium_energy"):
        np.testing.assert_allclose(run[name], again[name], atol=1e-5)


def test_a_path_that_ends_in_csv_gets_a_table(tmp_path):
    run = lt.relax(lt.models.dm_ising(4), 1, [0, 1], method=lt.Ensemble())
    lt.save(run, tmp_path / "run.CSV")
    table = pd.read_csv(tmp_path / "run.CSV", converters={"energy": float})
    assert table["energy"].tolist() == run["energy"].values.ravel().tolist()
    with pytest.raises(lt.InputError, match="a table cannot be matched"):
        lt.save(run, tmp_path / "run.CSV")
