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
# A state that is only cooled now has another smaller bond, and a steady one a margin on its step.
MEASURED_ANEW = ("equation_of_state", "weak_profile", "steady_state")


@cache
def stored(name):
    return lt.load(FOLDER / f"{name}.nc")


def assert_gives(result, old, exact=None):
    """Every name that the manual shows is still there, and every value.

    An estimate of an error may have been bettered. It may be far smaller only if it still covers
    the gap from the `exact` result.
    """
    assert documented(old.attrs) <= set(result.attrs)
    for name in documented(old.variables):
        values = old.variables[name]
        assert result[name].dims == values.dims, name
        if name.endswith("_uncertainty"):
            own, theirs = (each[name].fillna(0).max().item() for each in (result, old))
            stem = name.removesuffix("_uncertainty")
            least = theirs / 2 if exact is None else abs(raw(result, stem) - exact[stem]).max()
            assert least - 1e-9 <= own <= 4 * theirs + 1e-6, name
        elif values.dtype.kind in "UO" and name != "point_settings":
            np.testing.assert_array_equal(result[name], values)
        elif not name.endswith(("_shift", "truncation_error", "trusted", "point_settings")):
            xr.testing.assert_allclose(raw(result, name).variable, values, atol=1e-6, rtol=1e-4)


@pytest.mark.quick_cases(1, 2, 21)
@pytest.mark.parametrize("checkpoint", CHECKPOINTS)
def test_a_half_done_checkpoint_goes_on_from_where_it_stopped(checkpoint, tmp_path, begun):
    name = checkpoint.removesuffix("_late")
    shutil.unpack_archive(FOLDER / f"{checkpoint}.checkpoint.tar.xz", tmp_path, filter="data")
    saved = [re.sub(r"(\w+)_steady", r"steady_\1", path.stem) for path in tmp_path.glob("*.npz")]
    assert_gives(result := STUDIES[name](checkpoint=tmp_path, workers=1), stored(name))
    is_ensemble = "Ensemble" in result.attrs.get("method", "")
    if is_ensemble and name != "steady_state":  # its run at a smaller bond was saved within it
        saved += [each.replace("-", "_rough-") for each in saved]
    assert not set(saved) & set(begun)
    if name in ("search", "scan"):  # the first has two runs saved, and the second one point of 3
        assert begun.count("relax-0") == {"search": 0, "scan": 2}[name]
    if checkpoint == "ring_late":  # its bond is cramped, so all of the saved gap counts now
        stated, old = result["energy_uncertainty"], stored(name)["energy_uncertainty"]
        assert (old <= stated).all() and (stated <= 2 * old).all()
    elif is_ensemble and name not in MEASURED_ANEW:
        for each in {"energy_uncertainty", "correlation_uncertainty"} & set(result):
            np.testing.assert_allclose(result[each], stored(name)[each], rtol=0.1, atol=1e-6)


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
