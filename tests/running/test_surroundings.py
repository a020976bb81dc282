"""Studies inside other people's pools, jobs and file systems. What once hung runs under a limit."""

import os
import subprocess
import sys
import textwrap
from concurrent.futures import Executor, Future
from pathlib import Path

import filelock
import numpy as np
import pytest

import mpsltpq as lt
from mpsltpq.methods.memory import group_limits
from mpsltpq.records import spec as formats
from mpsltpq.running import loop

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="needs fork and control groups")
JOB, SAMPLED = (lt.models.dm_ising(4), 1, [0, 1]), {"method": lt.Dense(), "samples": 2, "seed": 1}
PREAMBLE = """
import multiprocessing, os, signal, time, warnings
from concurrent.futures import ProcessPoolExecutor
import psutil
import mpsltpq as lt
warnings.simplefilter("error", UserWarning)
forking = multiprocessing.get_context("fork")

def energy(_=0, **options):
    options = {"method": lt.Dense(), "samples": 2, "seed": 1, "workers": 2} | options
    return lt.relax(lt.models.dm_ising(4), 1, [0, 1], **options)["energy"].sum().item()
"""


def output_of(script, **environment):
    done = subprocess.run(
        [sys.executable, "-c", PREAMBLE + textwrap.dedent(script)],
        capture_output=True,
        text=True,
        timeout=100,
        env=os.environ | environment,
        cwd=Path(lt.__file__).parents[1],
    )
    assert done.returncode == 0, done.stderr
    return done.stdout.strip()


@pytest.mark.slow
def test_studies_run_inside_pools_and_after_an_idle_worker_has_died():
    script = """
    first = energy()
    with ProcessPoolExecutor(1, forking) as pool:
        assert pool.submit(energy).result() == first
    with forking.Pool(1) as pool:
        assert pool.map(energy, [0]) == [first]
    [idle, *_] = [p for p in psutil.Process().children() if "LokyProcess" in " ".join(p.cmdline())]
    idle.kill()
    time.sleep(0.5)
    print(energy() == first)
    """
    assert output_of(script) == "True"


@pytest.mark.slow
def test_a_killed_worker_of_the_users_executor_gives_the_error_at_once():
    script = """
    import threading
    def kill_one():
        while len(children := multiprocessing.active_children()) < 2:
            time.sleep(0.05)
        time.sleep(0.3)
        os.kill(children[0].pid, signal.SIGKILL)
    threading.Thread(target=kill_one).start()
    try:
        with ProcessPoolExecutor(2, forking) as pool:
            lt.relax(lt.models.dm_ising(10), 1, [1e6], method=lt.Dense(), samples=2, executor=pool)
    except lt.NumericalError as error:
        print(error)
    """
    assert "A worker process died" in output_of(script)


@pytest.mark.slow
def test_a_worker_that_grows_is_not_replaced():
    script = """
    from mpsltpq.running.processes import local_pool
    def grow(megabytes):
        os.held = b"1" * (megabytes << 20)
        time.sleep(1.2 * bool(megabytes))
        return os.getpid()
    with local_pool(1) as pool:
        print(len({pool.submit(grow, size).result() for size in (0, 400, 0)}))
    """
    assert output_of(script) == "1"


@pytest.mark.slow
def test_a_limit_on_the_address_space_is_heeded():
    script = """
    import resource
    resource.setrlimit(resource.RLIMIT_AS, (5 << 30, resource.getrlimit(resource.RLIMIT_AS)[1]))
    try:
        lt.prepare(lt.models.dm_ising(26), 1, method=lt.Dense())
    except lt.InputError as error:
        print(error)
    """
    assert "Dense on 26 sites would need about 6 GiB" in output_of(script, OMP_NUM_THREADS="1")


@pytest.mark.parametrize(
    "line, file",
    [
        ("0::/slurm/job/step", "slurm/job/memory.max"),
        ("4:memory:/a/b", "memory/a/memory.limit_in_bytes"),
    ],
)
def test_the_limit_of_a_group_above_our_own_is_found(line, file, tmp_path):
    for path, text in (("proc/self/cgroup", line), (f"sys/fs/cgroup/{file}", "2147483648\n")):
        (tmp_path / path).parent.mkdir(parents=True)
        (tmp_path / path).write_text(text)
    (tmp_path / "sys/fs/cgroup/memory.max").write_text("max\n")
    assert set(group_limits(tmp_path)) == {2**31}


@pytest.mark.slow
def test_a_damaged_cache_of_compiled_code_is_done_without(tmp_path):
    script = """
    method = lt.MPS(max_bond=4, companion=False)
    print(lt.prepare(lt.models.dm_ising(48), 1, method=method, seed=1).evolve(2).energy().sum())
    """
    first = output_of(script, NUMBA_CACHE_DIR=str(tmp_path))
    files = list(tmp_path.rglob("*.nb?"))
    assert files
    for file in files:
        file.write_bytes(file.read_bytes()[:20])
    assert output_of(script, NUMBA_CACHE_DIR=str(tmp_path)) == first


def test_a_limit_on_threads_holds_unless_workers_is_given(monkeypatch):
    asked, using_cores = [], loop.using_cores
    monkeypatch.setattr("mpsltpq.running.processes.available_cores", lambda: 8)
    monkeypatch.setattr(loop, "using_cores", lambda n: asked.append(n) or using_cores(1))
    monkeypatch.setenv("OMP_NUM_THREADS", "1")
    for count in (None, 4):
        lt.relax(*JOB, method=lt.Ensemble(), workers=count)
    assert asked == [1, 4]


def test_an_executor_that_drops_its_work_says_how_to_go_on():
    class Lost(Executor):
        def submit(self, *work):
            (future := Future()).cancel()
            return future

    with pytest.raises(lt.NumericalError, match=r"loses its Dask scheduler\. Start it again"):
        lt.relax(*JOB, executor=Lost(), **SAMPLED)


def test_a_lock_left_by_another_machine_is_named_and_can_be_removed(tmp_path, monkeypatch):
    monkeypatch.setattr("mpsltpq.running.store.FileLock", filelock.SoftFileLock)
    options = SAMPLED | {"checkpoint": tmp_path, "workers": 1}
    (tmp_path / "lock").write_text("4321\nanother-machine\n")
    with pytest.raises(lt.InputError, match="Another run is using") as refusal:
        lt.relax(*JOB, **options)
    assert not list(tmp_path.glob("*.npz"))
    Path(str(refusal.value).rpartition("remove ")[2].removesuffix(".")).unlink()
    lt.relax(*JOB, **options)
    assert len(list(tmp_path.glob("*.npz"))) == 2


def test_every_version_that_had_a_hand_in_a_result_is_recorded(tmp_path, monkeypatch):
    options = SAMPLED | {"checkpoint": tmp_path, "workers": 1}
    with monkeypatch.context() as patch:
        patch.setattr(formats, "__version__", "0.0.7")
        lt.relax(*JOB, **options)
    listed = lt.relax(*JOB, **options | {"samples": 3}).attrs["versions"].split("; ")
    assert listed == [f"mpsltpq {v} with NumPy {np.__version__}" for v in ("0.0.7", lt.__version__)]


def test_saving_keeps_the_mode_and_syncs_the_folder_after_the_new_name(tmp_path, monkeypatch):
    run, path, synced = lt.relax(*JOB, workers=1, **SAMPLED), tmp_path / "run.nc", []
    path.touch(0o600)
    monkeypatch.setattr(
        os, "fsync", lambda file: synced.append((os.fstat(file).st_ino, path.stat().st_size))
    )
    lt.save(run, path)
    assert path.stat().st_mode & 0o777 == 0o600
    assert synced[-1] == (tmp_path.stat().st_ino, path.stat().st_size)
