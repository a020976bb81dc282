import io
import multiprocessing
import signal
from concurrent.futures import Executor, Future, ProcessPoolExecutor

import matplotlib.pyplot as plt
import numpy as np
import pytest
import xarray as xr

import mpsltpq as lt
from mpsltpq.cli.picture import write_picture
from mpsltpq.cli.running import run_study
from mpsltpq.cli.summary import summary
from mpsltpq.files.results import write_csv
from validation.long_runs import Command, wait_for


def relaxed(sites, delta):
    beta = lt.profiles.step(sites, left=0.5, right=1)
    return lt.relax(lt.models.xxz(sites, delta=delta), beta, [0, 1], method=lt.Ensemble())


def test_a_scan_equals_its_separate_runs_whatever_their_lengths(tmp_path):
    lt.save(lt.scan(relaxed, sites=[3, 4], delta=[0.5, 2], workers=1), tmp_path / "scan.nc")
    scan = lt.load(tmp_path / "scan.nc")
    for sites, delta in [(3, 2), (4, 0.5)]:
        alone, point = (
            relaxed(sites, delta),
            scan.sel(sites=sites, delta=delta, site=slice(sites - 1)),
        )
        for name in (*alone.data_vars, "beta"):
            np.testing.assert_array_equal(point[name], alone[name])
        assert point["point_settings"] == alone.attrs["settings"]
    assert scan["energy"].sel(sites=3, site=3).isnull().all()
    [ax] = lt.plot.scan(scan, variable="current")
    np.testing.assert_array_equal(ax.lines[-1].get_ydata(), relaxed(4, 2)["current"][-1])
    plt.close("all")


@pytest.mark.quick_cases(1)
@pytest.mark.parametrize(
    "where", ["pool", "executor", pytest.param("dask", marks=pytest.mark.slow)]
)
def test_a_lambda_runs_anywhere(where):
    options = {"method": lt.Dense(), "samples": 2}
    job = lambda seed: lt.relax(lt.models.dm_ising(3), 1, [1], seed=seed, **options)  # noqa: E731
    if where == "dask":
        from distributed import Client

        executor = Client(
            n_workers=1, host="127.0.0.1", dashboard_address=None, set_as_default=False
        )
    else:
        executor = ProcessPoolExecutor(1, multiprocessing.get_context("fork"))
    with executor:
        found = lt.scan(
            job, seed=range(3), workers=2, executor=None if where == "pool" else executor
        )
    xr.testing.assert_allclose(found, lt.scan(job, seed=range(3), workers=1))


def test_a_stopped_or_widened_scan_computes_only_what_is_new(tmp_path, begun):
    def energy(x):
        if (tmp_path / "stop").exists() and x == 3:
            raise KeyboardInterrupt
        return lt.relax(lt.Chain(2, {"Z": 1}), x, [0], method=lt.Dense(), samples=1)["energy"]

    options = {"checkpoint": tmp_path / "saved", "workers": 1}
    (tmp_path / "stop").touch()
    with pytest.raises(KeyboardInterrupt):
        lt.scan(energy, x=[1, 2, 3], **options)
    (tmp_path / "stop").unlink()
    first = lt.scan(energy, x=[1, 2], **options)
    wider = lt.scan(energy, x=np.arange(5.0), **options)
    assert len(begun) == 5  # though no seed was given
    np.testing.assert_array_equal(wider["energy"].sel(x=[1, 2]), first["energy"])


@pytest.mark.slow
def test_calls_without_a_seed_stay_independent_and_a_saved_warning_is_given_again(tmp_path, begun):
    def twice(realisation):
        job, options = (lt.models.xxz(8), 1, [0, 4]), {"samples": 2, "paired": False}
        return [lt.relax(*job, method=lt.MPS(max_bond=2), **options)["log_z"].item() for _ in "ab"]

    scans = []
    for _ in range(2):
        with pytest.warns(lt.AccuracyWarning, match="at realisation=0: The result can be trusted"):
            scans.append(lt.scan(twice, realisation=[0, 1], checkpoint=tmp_path, workers=1))
    assert len(np.unique(scans[0]["value"])) == begun.count("relax-0") == 4
    xr.testing.assert_identical(*scans)


def test_a_checkpoint_that_can_keep_nothing_says_so(tmp_path):
    with pytest.warns(UserWarning, match="this function runs none"):
        lt.scan(lambda x: x, x=[1], checkpoint=tmp_path, workers=1)


def test_a_point_that_fails_is_named_and_the_rest_are_kept():
    with pytest.warns(
        lt.AccuracyWarning, match="1 of the 3 points failed.*at x=0, ZeroDivisionError"
    ):
        scan = lt.scan(lambda x, top: top / x, x=[-1, 0, 2], top=4, workers=1)
    np.testing.assert_array_equal(scan["value"], [-4, np.nan, 2])
    assert scan["computed"].values.tolist() == [True, False, True]


def test_the_warning_of_a_point_reaches_the_user():
    with pytest.warns(lt.AccuracyWarning, match="at dt=9: dt=9 is too long"):
        lt.scan(
            lambda dt: lt.prepare(lt.models.xxz(3), 1, method=lt.MPS(dt=dt)).log_z,
            dt=[0.1, 9],
            workers=1,
        )


def disordered(seed, beta):
    fields = np.random.default_rng(seed).uniform(0, 2, 2)
    return lt.equation_of_state(lt.Chain(2, {"Z": fields}), [beta], method=lt.Ensemble()).squeeze(
        "beta"
    )


def test_an_average_over_disorder_carries_the_spread_between_realisations():
    scan = lt.scan(disordered, beta=[0.7], seed=range(12), average="seed", workers=1).isel(beta=0)
    fields = np.array([np.random.default_rng(seed).uniform(0, 2, 2) for seed in range(12)])
    energies = -(fields * np.tanh(0.7 * fields)).mean(axis=1)
    assert scan["energy"] == pytest.approx(energies.mean())
    assert scan["energy_spread"] == pytest.approx(energies.std(ddof=1))
    assert 1 < scan["energy_uncertainty"] / (energies.std(ddof=1) / 12**0.5) < 1.2
    assert scan["trusted"] and scan["realisations"] == 12


@pytest.mark.parametrize("average", [None, "seed"])
def test_shards_merge_into_the_whole_scan(average):
    grid = {"beta": [0.5, 1], "seed": range(2), "average": average, "workers": 1}
    shards = [lt.scan(disordered, shard=(k, 3), **grid) for k in (1, 2, 3)]
    xr.testing.assert_allclose(
        lt.merge(shards).drop_vars("point_settings", errors="ignore"),
        lt.scan(disordered, **grid).drop_vars("point_settings", errors="ignore"),
    )
    with pytest.raises(lt.InputError, match="each of the 3 shards once"):
        lt.merge(shards[:2])


@pytest.mark.slow
def test_a_study_file_scans_and_is_widened(tmp_path, begun):
    def run(deltas):
        (tmp_path / "study.toml").write_text(
            'times = [0, 1]\nmethod = "ensemble"\n[beta]\nprofile = "step"\nleft = 0.5\nright = 1\n'
            f'[chain]\nmodel = "xxz"\nsites = 3\n[scan]\nchain.delta = {deltas}'
        )
        options = {"overwrite": False, "scheduler": None, "dry_run": False}
        run_study(tmp_path / "study.toml", None, {"workers": 1}, {}, **options)
        return lt.load(tmp_path / "study.nc")

    run([0.5, 1])
    each, scan = len(begun) / 2, run([0.5, 1, 2])
    assert len(begun) == 3 * each
    np.testing.assert_array_equal(scan["current"].sel(delta=2), relaxed(3, 2)["current"])
    assert "3 of 3 points" in summary(scan)
    write_csv(scan, table := io.StringIO())
    assert table.getvalue().startswith("delta,time,site,")
    write_picture(tmp_path / "study.nc", tmp_path / "study.svg")
    with pytest.raises(lt.InputError, match="holds another study"):
        run([0.5, 3])
    with pytest.raises(lt.InputError, match=r"At the point \{'delta': 'x'\}"):
        run('[1, "x"]')


@pytest.mark.parametrize(
    "axes, message",
    [
        ({"sites": [3], "detla": [1]}, "no keyword 'detla'. Did you mean 'delta'"),
        ({"sites": [3, 3.0], "delta": 1}, "no repeats"),
        ({"sites": 3, "delta": 1}, "needs a keyword with a list"),
        ({"sites": [3], "delta": [1], "average": "seed"}, "average cannot be 'seed'"),
        ({"sites": [1], "delta": [1]}, "Every point of the scan failed.*sites must be at least 2"),
    ],
)
def test_a_bad_scan_is_refused(axes, message):
    with pytest.raises(lt.InputError, match=message):
        lt.scan(relaxed, workers=1, **axes)


def test_a_scan_stops_when_its_executor_cancels_a_point():
    class Lost(Executor):
        def submit(self, *work):
            (future := Future()).cancel()
            return future

    with pytest.raises(lt.NumericalError, match="The executor dropped a point"):
        lt.scan(lambda x: x, x=[1, 2], executor=Lost())


@pytest.mark.slow
def test_a_scan_that_is_killed_goes_on_to_the_same_result(tmp_path):
    (tmp_path / "study.toml").write_text(
        "times = [0, 4]\nsamples = 2\nseed = 1\nbeta = [1, 1, 1, 2, 2, 2]\n"
        '[chain]\nmodel = "dm_ising"\nsites = 6\n'
        "[scan]\nchain.gamma = { start = 0.1, stop = 0.3, step = 0.04 }"
    )
    with Command(tmp_path, "--workers=2") as killed:
        wait_for(lambda: list(tmp_path.glob("*.checkpoint/point-*.nc")))
        killed.signal_group(signal.SIGKILL)
        assert killed.finish()[0] == -signal.SIGKILL
    saved = {path: path.stat().st_mtime_ns for path in tmp_path.glob("*.checkpoint/point-*.nc")}
    assert len(saved) < 6
    for options in ([], ["--output=whole.nc"]):
        with Command(tmp_path, *options) as run:
            assert run.finish()[0] == 0
    assert saved == {path: path.stat().st_mtime_ns for path in saved}
    xr.testing.assert_identical(lt.load(tmp_path / "study.nc"), lt.load(tmp_path / "whole.nc"))
