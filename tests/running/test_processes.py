"""Real processes: signals, kills and a Dask cluster on loopback."""

import os
import signal
import sys
import threading

import pytest
import xarray as xr

import mpsltpq as lt
from validation.long_runs import Command, killed_and_resumed, study_text, wait_for

pytestmark = [
    pytest.mark.filterwarnings("ignore::mpsltpq.errors.AccuracyWarning"),
    pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX signals"),
]


@pytest.mark.slow
def test_a_run_killed_at_random_and_during_a_write_resumes_to_the_same_result(tmp_path):
    """`validation.long_runs` does this 20 times for each method."""
    outcome = killed_and_resumed(tmp_path, "mps", kills=4)
    assert (outcome.identical, outcome.kills, outcome.litter) == (True, 4, [])
    assert outcome.during_writes > 0


@pytest.mark.slow
@pytest.mark.parametrize(
    ("number", "workers"),
    [pytest.param(signal.SIGTERM, 1, marks=pytest.mark.slow), (signal.SIGINT, 2)],
)
def test_a_signal_saves_and_says_how_to_go_on_and_a_second_run_is_refused(
    number, workers, tmp_path
):
    (tmp_path / "study.toml").write_text(study_text("mps", stop=100_000))
    work = tmp_path / "study.nc.checkpoint"
    with Command(tmp_path, f"--workers={workers}", "--interval=0.2") as first:
        wait_for(lambda: list(work.glob("*.npz")))
        if workers == 1:
            with Command(tmp_path) as second:
                code, errors = second.finish()
            assert (code, errors.split(".checkpoint")[0]) == (
                2,
                "Error: Another run is using study.nc",
            )
        first.signal_group(number)
        code, errors = first.finish()
    assert code == 128 + number
    assert errors.splitlines() == [
        f"The work so far is saved in {work.name}.",
        "Stopped. Run the same command again to go on.",
    ]


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::mpsltpq.AccuracyWarning")
def test_ctrl_c_inside_a_compiled_kernel_is_no_numerical_error():
    """A run spends much of its time in the kernels, so some of these signals arrive there."""
    options = {"method": lt.MPS(max_bond=8), "samples": 2, "seed": 1, "workers": 1, "paired": False}
    lt.relax(lt.models.dm_ising(10), 1, [1], **options)
    for _ in range(20):
        with pytest.raises(KeyboardInterrupt):
            threading.Timer(0.1, signal.raise_signal, [signal.SIGINT]).start()
            lt.relax(lt.models.dm_ising(10), 1, [3000], **options)


@pytest.mark.slow
def test_a_dask_cluster_that_loses_a_worker_gives_the_serial_result(tmp_path):
    distributed = pytest.importorskip("distributed")
    (tmp_path / "study.toml").write_text(study_text("mps"))
    with Command(tmp_path, "--workers=1", "--output=serial.nc") as serial:
        assert serial.finish()[0] == 0
    options = {"host": "127.0.0.1", "dashboard_address": None, "threads_per_worker": 1}
    with (
        distributed.LocalCluster(n_workers=2, **options) as cluster,
        cluster.get_client() as client,
    ):
        pids = client.run(os.getpid)
        with Command(tmp_path, f"--scheduler={cluster.scheduler_address}", "--interval=0.1") as run:
            wait_for(lambda: list(tmp_path.glob("*.checkpoint/*.npz")))
            busy = wait_for(
                lambda: [worker for worker, tasks in client.processing().items() if tasks]
            )
            os.kill(pids[busy[0]], signal.SIGKILL)
            assert not (tmp_path / "study.nc").exists()
            assert run.finish()[0] == 0
    xr.testing.assert_identical(lt.load(tmp_path / "study.nc"), lt.load(tmp_path / "serial.nc"))
