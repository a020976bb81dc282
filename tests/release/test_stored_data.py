"""Files that the first release wrote open, go on and merge."""

import json
import shutil
from functools import cache
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pytest
import xarray as xr

import mpsltpq as lt
from tests.release.programs import ANALYSES, BETA, METHODS, STUDIES, TIMES, long_chain, long_run
from tests.release.surface import command, documented

pytestmark = pytest.mark.filterwarnings("ignore::mpsltpq.errors.AccuracyWarning")
FOLDER = Path(__file__).parent / "format_1"


def stored(name):
    return lt.load(FOLDER / f"{name}.nc")


@cache
def fresh(name):
    return STUDIES[name]() if name in STUDIES else ANALYSES[name](stored)


def assert_gives(result, old):
    """Every variable and attribute is still there. Two machines agree to about 1e-7."""
    assert documented(old.attrs) - {"uncertainty"} <= set(result.attrs)
    unknown = [
        name for name in old.data_vars if "uncertainty" in old.attrs and "_uncertainty" in name
    ]
    for name in documented(old.drop_vars(unknown).variables):
        values = old.variables[name]
        assert result[name].dims == values.dims, name
        if (
            name == "trusted" and "energy_trusted" in result
        ):  # nothing is, whose uncertainty is unknown
            values = values & result["energy_uncertainty"].notnull().values.all()
        if name == "truncation_error":  # a short chain's equilibrium no longer adds to it
            least = 0 if result.attrs["method"] == "Dense()" else values / 3
            values = np.minimum(values, result[name].variable).clip(least)
        xr.testing.assert_allclose(result[name].variable, values, atol=1e-6, rtol=1e-4)


@pytest.mark.quick_cases(1, 14)
@pytest.mark.parametrize("name", [*STUDIES, *ANALYSES])
def test_a_result_opens_whole_and_is_shown_and_drawn(name, tmp_path, monkeypatch):
    path, drawn = FOLDER / f"{name}.nc", []
    with xr.open_dataset(path, engine="h5netcdf") as raw:
        loaded = lt.load(path)
        added = [name for name in loaded.data_vars if name not in raw]
        assert added
        assert all(name.endswith("_uncertainty") and loaded[name].isnull().all() for name in added)
        assert loaded.attrs.pop("uncertainty").startswith("unknown")
        xr.testing.assert_identical(loaded.drop_vars(added), raw)
        code, printed = command("show", path)
        assert "The uncertainty is unknown" in printed
        assert (code, printed.split(":")[0]) == (0, raw.attrs["study"])
    assert command("show", path, "--csv")[1].count("\n") > 1
    monkeypatch.setattr(
        plt, "savefig", lambda path, **options: (drawn.extend(plt.gcf().axes), path.touch())
    )
    assert command("plot", path, "-o", tmp_path / "picture.png")[0] == 0
    assert len(drawn) >= 2
    assert all(ax.has_data() for ax in drawn)


@pytest.mark.quick_cases(1, 12)
@pytest.mark.parametrize("name", [*STUDIES, *ANALYSES])
def test_a_released_program_gives_what_it_gave(name):
    assert_gives(fresh(name), stored(name))


@pytest.mark.quick_cases(0, 2, 4)
@pytest.mark.parametrize("kept", [False, True])
@pytest.mark.parametrize("method", METHODS)
def test_a_half_done_checkpoint_goes_on_without_starting_a_sample_again(
    method, kept, tmp_path, begun
):
    work = shutil.copytree(FOLDER / f"checkpoint_{method}{'_kept' * kept}", tmp_path / "work")
    saved, checkpoint = {p.stem for p in work.glob("*.npz")}, lt.Checkpoint(work, keep_states=kept)
    assert_gives(long_run(method, checkpoint=checkpoint), stored(f"long_run_{method}"))
    if kept:
        later = long_run(method, [0, 1, 2, 3], checkpoint=checkpoint)
    assert not saved & set(begun)
    if kept:
        expected = long_run(method, [0, 1, 2, 3])["spin"]
        np.testing.assert_allclose(later["spin"], expected, atol=1e-6)


@pytest.mark.slow
def test_a_result_is_extended_with_more_samples(tmp_path, begun):
    shutil.copy(FOLDER / "relax.nc", tmp_path / "study.nc")
    (tmp_path / "study.toml").write_text(
        f"samples = 6\nbeta = {BETA}\ntimes = {TIMES}\n"
        'chain = { model = "dm_ising", sites = 6, cyclic = true }'
    )
    assert command("run", tmp_path / "study.toml", "--workers", 1)[0] == 0
    assert [name for name in begun if name.startswith("relax-")] == ["relax-4", "relax-5"]
    assert_gives(lt.load(tmp_path / "study.nc"), STUDIES["relax"](samples=6))


def test_an_old_shard_merges_with_a_new_one():
    merged = lt.merge([FOLDER / "relax_shard.nc", STUDIES["relax"](shard="2/2")])
    assert_gives(merged, stored("relax"))
    assert (
        merged["energy_uncertainty"].isnull().all()
    )  # only its old sample 0 would have companions
    assert json.loads(merged.attrs["settings"])["samples"] == 4


def test_a_long_chain_keeps_its_global_weights_unasked(tmp_path, begun):
    work = shutil.copytree(FOLDER / "checkpoint_long_chain", tmp_path / "work")
    assert_gives(resumed := long_chain(checkpoint=work), stored("long_chain"))
    assert [name for name in begun if name.startswith("relax-")] == ["relax-2", "relax-3"]
    assert json.loads(resumed.attrs["settings"])["weights"] == "global"
    with pytest.raises(lt.InputError, match="weights"):
        long_chain(checkpoint=work, weights="local")


@pytest.mark.slow
def test_a_long_chains_old_shard_merges_with_a_new_one():
    old = FOLDER / "long_chain_shard.nc"
    assert_gives(lt.merge([old, long_chain(shard="2/2", weights="global")]), stored("long_chain"))
    with pytest.warns(lt.AccuracyWarning, match="pair"):
        mixed = lt.merge([old, long_chain(shard="2/2")])
    plain = long_chain(weights="global", paired=False)
    np.testing.assert_allclose(mixed["current"], plain["current"], atol=1e-6)


@pytest.mark.slow
def test_a_long_chains_old_result_is_extended(tmp_path, begun):
    shutil.copy(FOLDER / "long_chain.nc", tmp_path / "study.nc")
    (tmp_path / "study.toml").write_text(
        'samples = 5\ntimes = [0, 1]\nbeta = { profile = "step", left = 0.5, right = 2 }\n'
        'chain = { sites = 26, terms = { "Z Z" = 0.25, X = 0.25 } }\n'
        'method = { name = "mps", max_bond = 8 }'
    )
    assert command("run", tmp_path / "study.toml", "--workers", 1)[0] == 0
    assert [name for name in begun if name.startswith("relax-")] == ["relax-4"]
    assert_gives(lt.load(tmp_path / "study.nc"), long_chain(5, weights="global"))
