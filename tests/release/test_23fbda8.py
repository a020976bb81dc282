"""Files that the release 23fbda8 wrote open, go on and merge.

It wrote them as `write_249503f.py` does, from the programs in `programs_23fbda8.py`.
"""

import re
import shutil
from functools import cache
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

import mpsltpq as lt
from tests.release.programs_23fbda8 import SCAN_FILE, SHARDED, STUDIES
from tests.release.surface import command, documented
from tests.release.test_249503f import as_if_long, assert_betters, assert_gives

pytestmark = pytest.mark.filterwarnings("ignore::mpsltpq.errors.AccuracyWarning")
FOLDER = Path(__file__).parent / "23fbda8"


@cache
def stored(name):
    return lt.load(FOLDER / f"{name}.nc")


def assert_goes_on(name, result):
    """That release cut a circuit's pure states by a rougher route than today's eigensolver."""
    old = stored(name)
    if name in ("ions_mps", "no_method"):  # today the mean of its control variate is traced exactly
        return assert_betters(result, old)
    if name in ("circuit", "circuit_correlations", "no_method_counting"):
        return assert_gives(result, old, STUDIES[name](method=lt.Exact()))
    if name not in ("circuit_mps", "circuit_quench", "circuit_kubo_mps"):
        return assert_gives(result, old)
    assert documented(old.variables) <= set(result.variables)
    samples = "sample_correlation" if "kubo" in name else "sample_spin"
    allowed = old["truncation_error"].max().item() / 2
    assert allowed < 0.05 * abs(old[samples]).max()
    xr.testing.assert_allclose(result[samples], old[samples], atol=allowed, rtol=0)


@pytest.mark.quick_cases(4, 5, 6)
@pytest.mark.parametrize(
    "name", [pytest.param(n, marks=[pytest.mark.slow] * ("transport" in n)) for n in STUDIES]
)
def test_a_half_done_checkpoint_goes_on_from_where_it_stopped(name, tmp_path, begun, monkeypatch):
    if name == "search":
        as_if_long(monkeypatch)
    shutil.unpack_archive(FOLDER / f"{name}.checkpoint.tar.xz", tmp_path, filter="data")
    saved = [path.stem for path in tmp_path.rglob("*.npz")]
    if "transport" in name:  # a run's name no longer holds its number of steps
        saved = [re.sub(r"_\d+-", "-", stem) for stem in saved]
    result = STUDIES[name](checkpoint=tmp_path)
    if name == "scan":
        assert (
            begun.count("relax-0") == 3 - len(list(tmp_path.glob("point-" + "?" * 24 + ".nc"))) == 2
        )
    elif name in ("search", "convergence"):  # their runs have tasks of the same names
        resumed = len(begun)
        STUDIES[name]()
        assert resumed + len(saved) == len(begun) - resumed
    elif name == "transport_circuit":  # its currents are numbered without the energy now
        saved = [stem.replace("state0_1", "state0_0") for stem in saved if "state0_0" not in stem]
        assert saved and not set(saved) & set(begun)
    else:
        assert saved and not set(saved) & set(begun)
    assert_goes_on(name, result)


@pytest.mark.quick_cases(1, 4)
@pytest.mark.parametrize("name", ["transport", "ions_mps", "circuit_kubo", "counting", "scan"])
def test_a_result_opens_whole_and_is_shown(name):
    with xr.open_dataset(FOLDER / f"{name}.nc", engine="h5netcdf") as raw:
        xr.testing.assert_identical(stored(name), raw)
    assert command("show", FOLDER / f"{name}.nc")[0] == 0


@pytest.mark.quick_cases(1)
@pytest.mark.parametrize("name", [name for name in SHARDED if name != "circuit_kubo_mps"])
def test_an_old_shard_merges_with_a_new_one(name):
    assert_goes_on(name, lt.merge([stored(f"{name}_shard"), STUDIES[name](shard="2/2")]))


def test_a_shard_that_lacks_its_mean_currents_is_not_merged_as_if_they_were_zero():
    with pytest.raises(lt.InputError, match="lost some of its samples' values"):
        lt.merge([stored("circuit_kubo_mps_shard"), STUDIES["circuit_kubo_mps"](shard="2/2")])


@pytest.mark.slow
def test_the_scan_of_a_study_file_is_widened(tmp_path, begun):
    shutil.unpack_archive(FOLDER / "scan_file.tar.xz", tmp_path, filter="data")
    old = lt.load(tmp_path / "scan.nc")
    (tmp_path / "scan.toml").write_text(SCAN_FILE.replace("[0.5, 1]", "[0.5, 1, 2]"))
    assert command("run", tmp_path / "scan.toml", "--workers", 1)[0] == 0
    assert begun.count("relax-0") == 1
    np.testing.assert_array_equal(lt.load(tmp_path / "scan.nc")["spin"][:2], old["spin"])
