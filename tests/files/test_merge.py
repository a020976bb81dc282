import pytest
import xarray as xr

import mpsltpq as lt
from mpsltpq.uncertainty.estimate import weighted_mean
from tests.running.test_checkpoints import SERIAL, STUDIES, relax

pytestmark = pytest.mark.filterwarnings("ignore::mpsltpq.errors.AccuracyWarning")


@pytest.mark.quick_cases(4)
@pytest.mark.parametrize("study", list(STUDIES)[:-1])
def test_merged_shards_are_the_serial_result(study, tmp_path):
    options = SERIAL | {"method": lt.Dense() if study != "relax" else lt.MPS()}
    shards = {}
    for k in (1, 2, 3):
        shards[k] = STUDIES[study](shard=(k, 3), **options)
    lt.save(shards[1], tmp_path / "first.nc")  # it holds the samples that have companions
    merged = lt.merge([shards[3], tmp_path / "first.nc", shards[2]])
    xr.testing.assert_identical(merged, STUDIES[study](**options))


def test_runs_with_other_seeds_pool_their_samples_and_can_be_merged_again(tmp_path):
    runs = [relax(seed=seed, samples=seed + 1) for seed in (1, 2, 3)]
    lt.save(lt.merge(runs[:2]), tmp_path / "two.nc")
    merged, pooled = (
        lt.merge([tmp_path / "two.nc", runs[2]]),
        xr.concat(
            [run[["sample_spin", "sample_log_z"]] for run in runs],
            "sample",
            coords="minimal",
            compat="equals",
        ),
    )
    expected = weighted_mean(pooled["sample_spin"].values, pooled["sample_log_z"].values)
    assert merged.attrs["samples"] == 9
    assert merged["spin"].values == pytest.approx(expected.value)
    assert merged["spin_error"].values == pytest.approx(expected.error)


def test_what_would_give_a_wrong_average_is_refused_with_the_reason():
    whole, shards = relax(), [relax(shard=(k, 3)) for k in (1, 2, 3)]
    for results, message in (
        ([whole, relax(samples=6)], "result 1 and result 2 share sample 0 of seed 1"),
        ([whole, relax([0, 2], seed=2)], "their times differs"),
        ([whole, relax(seed=2, method=lt.MPS(max_bond=32))], r"their method\.max_bond differs"),
        (shards[::2], "1 of the 4 samples.*sample 1, of shard 2/3"),
        ([*shards[:2], shards[2].isel(time=[0])], "result 3 has lost"),
        ([relax(method=lt.Ensemble())] * 2, "no samples"),
        ([lt.coarse_grain(whole, width=2)], "cannot be merged"),
        (whole, "takes a list"),
        ([], "no results"),
    ):
        with pytest.raises(lt.InputError, match=message):
            lt.merge(results)
