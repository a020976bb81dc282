"""Files that the release 249503f wrote open, go on and merge."""

import re
import shutil
from functools import cache
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

import mpsltpq as lt
from tests.inside import raw
from tests.release.programs_249503f import ANALYSES, SHARDED, STUDIES
from tests.release.surface import documented

pytestmark = pytest.mark.filterwarnings("ignore::mpsltpq.errors.AccuracyWarning")
FOLDER = Path(__file__).parent / "249503f"
CHECKPOINTS = sorted(path.name.partition(".")[0] for path in FOLDER.glob("*.tar.xz"))
# Today the mean of their control variates is traced exactly.
TRACED_NOW = ("drive_dense",)


@cache
def stored(name):
    return lt.load(FOLDER / f"{name}.nc")


def assert_gives(result, old, exact=None):
    """Every name that the manual shows is still there, and every value.

    An estimate of an error may have been bettered. It may be far smaller or larger only where the
    gap from the `exact` result bears that out.
    """
    assert documented(old.attrs) <= set(result.attrs)
    for name in documented(old.variables):
        values = old.variables[name]
        assert result[name].dims == values.dims, name
        if name.endswith("_uncertainty"):
            own, theirs = (each[name].fillna(0).max().item() for each in (result, old))
            stem, least, most = name.removesuffix("_uncertainty"), theirs / 2, 4 * theirs
            if exact is not None:
                error = abs(raw(result, stem) - exact[stem]).fillna(0).max().item()
                least, most = min(least, error), max(most, 3 * error)
            assert least - 1e-9 <= own <= most + 1e-6, name
        elif values.dtype.kind in "UO" and name != "point_settings":
            np.testing.assert_array_equal(result[name], values)
        elif not name.endswith(("_shift", "truncation_error", "trusted", "point_settings")):
            xr.testing.assert_allclose(raw(result, name).variable, values, atol=1e-6, rtol=1e-4)


def as_if_long(monkeypatch):
    """On a longer chain the trace is too dear, and the saved work of a search matters."""
    monkeypatch.setattr("mpsltpq.methods.exact.solver.ExactSolver.seconds_for", lambda *_: 1e9)


def assert_betters(result, old):
    """Each value is within twice its old ±. An error that is gone leaves no shift."""
    names = {name for name in documented(old.variables) if not name.endswith("_shift")}
    assert names <= set(result.variables)
    for name in (name for name in names if f"{name}_uncertainty" in old):
        stated = old[f"{name}_uncertainty"].max()
        assert abs(result[name] - old[name]).max() <= 2 * stated + 1e-12, name
        assert result[f"{name}_uncertainty"].max() <= 1.1 * stated + 1e-12, name


@pytest.mark.quick_cases(1, 2, 21)
@pytest.mark.parametrize("checkpoint", CHECKPOINTS)
def test_a_half_done_checkpoint_goes_on_from_where_it_stopped(
    checkpoint, tmp_path, begun, monkeypatch
):
    name = checkpoint.removesuffix("_late")
    if name == "search":
        as_if_long(monkeypatch)
    shutil.unpack_archive(FOLDER / f"{checkpoint}.checkpoint.tar.xz", tmp_path, filter="data")
    saved = [re.sub(r"(\w+)_steady", r"steady_\1", path.stem) for path in tmp_path.glob("*.npz")]
    result = STUDIES[name](checkpoint=tmp_path, workers=1)
    is_ensemble = "Ensemble" in result.attrs.get("method", "")
    if is_ensemble and name != "steady_state":  # its run at a smaller bond was saved within it
        saved += [each.replace("-", "_rough-") for each in saved]
    assert not set(saved) & set(begun)
    if name in ("search", "scan"):  # the first has two runs saved, and the second one point of 3
        assert begun.count("relax-0") == {"search": 0, "scan": 2}[name]
    if name in TRACED_NOW:
        assert_betters(result, stored(name))
    else:
        is_cut = is_ensemble and name not in ("scan", "search")
        assert_gives(result, stored(name), STUDIES[name](method=lt.Exact()) if is_cut else None)


@pytest.mark.parametrize("name", ["ring", "baths_mps", "steady_state", "correlations", "scan"])
def test_a_result_opens_whole(name):
    with xr.open_dataset(FOLDER / f"{name}.nc", engine="h5netcdf") as file:
        xr.testing.assert_identical(stored(name), file)


@pytest.mark.parametrize("name", ANALYSES)
def test_an_analysis_of_an_old_result_gives_what_it_gave(name):
    assert_gives(ANALYSES[name](stored), stored(name))


@pytest.mark.quick_cases(2, 3)
@pytest.mark.parametrize("name", SHARDED)
def test_an_old_shard_merges_with_a_new_one(name):
    shards = [stored(f"{name}_shard"), STUDIES[name](shard="2/2")]
    assert_gives(lt.merge(shards), stored(name))
