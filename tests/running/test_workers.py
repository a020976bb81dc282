import importlib
import io
import os
import subprocess
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import nbclient
import nbformat
import numpy as np
import pytest
import threadpoolctl
import xarray as xr
from joblib.externals.loky import get_reusable_executor

import mpsltpq as lt
from mpsltpq.model.chain import system_of
from mpsltpq.running.processes import local_pool
from mpsltpq.running.resolve.solvers import solver_for
from mpsltpq.running.tasks import Draw, Task
from mpsltpq.tensor.threads import available_cores, cores
from tests.exact import PAPER, paper_beta
from tests.inside import samples_of
from tests.pace import one_slow

CHAIN = lt.Chain(10, PAPER)


def samples(**options):
    options = {"samples": 4, "seed": 1, "workers": 1, "paired": False} | options
    return lt.relax(CHAIN, paper_beta(10), [0, 1], **options)


@pytest.mark.quick_cases(1)
@pytest.mark.parametrize("method", [lt.MPS(), lt.Dense()], ids=repr)
def test_workers_and_further_samples_leave_each_sample_as_it_was(method):
    four = samples(method=method)["sample_energy"]
    eight = samples(method=method, samples=8, workers=2)["sample_energy"]
    np.testing.assert_allclose(eight[:4], four, atol=1e-13)
    alone = lt.prepare(CHAIN, paper_beta(10), method=method, seed=1).evolve(1).energy()
    np.testing.assert_allclose(alone, four[0, 1], atol=1e-13)


def test_two_seeds_have_no_sample_in_common():
    one, two = (samples(seed=seed, samples=8)["sample_log_z"].values for seed in (1, 2))
    assert len({*one, *two}) == 16


def test_a_seed_is_drawn_and_stored():
    first, second = samples(seed=None), samples(seed=None)
    assert first.attrs["seed"] != second.attrs["seed"]
    assert samples(seed=first.attrs["seed"]).identical(first)


def reported(report, **long_run):
    """What `report(log_z)` gives in the worker of each of four samples."""

    class Reporting(Task):
        name, constants, readings, grid, effort = "report", {}, {"value": ()}, {"time": 1}, 0

        def begin(self, start):
            return {}, (start,)

        def read(self, stop, states):
            return {"value": report(states[0].log_z)}, states

    task = Reporting()
    task.solver = solver_for(lt.Dense(), system_of(CHAIN))
    draws = [Draw(1, number) for number in range(4)]
    return samples_of([task], draws, **{"workers": 2} | long_run)[0]["value"][:, 0]


@pytest.mark.skipif(available_cores() < 2, reason="needs two cores")
def test_two_workers_have_one_thread_each():
    def threads(log_z):
        blas = threadpoolctl.ThreadpoolController().select(user_api="blas").info()
        return max(cores(), *(library["num_threads"] for library in blas))

    assert os.getpid() not in reported(lambda log_z: os.getpid())
    assert list(reported(threads)) == [1] * 4


@pytest.mark.quick_cases(2)
@pytest.mark.parametrize("threads", [False, True])
@pytest.mark.parametrize(
    ("error", "message"), [(lt.NumericalError("It broke."), "It broke"), (OSError(5), "OSError: 5")]
)
def test_a_failing_sample_is_named_and_never_dropped(error, message, threads):
    third = reported(float)[2]

    def failing(log_z):
        if log_z == third:
            raise error
        return log_z

    with ThreadPoolExecutor(2) as pool, pytest.raises(lt.NumericalError) as caught:
        reported(failing, executor=pool if threads else None)
    assert str(caught.value) == f"{message}. This was in sample 2."


@pytest.mark.slow
def test_a_pool_stopped_just_after_a_submission_ends_without_a_traceback(monkeypatch):
    failures, holding = [], threading.Event()
    monkeypatch.setattr(threading, "excepthook", failures.append)

    def hold_the_pools_thread(future):
        holding.set()
        time.sleep(0.2)

    with pytest.raises(KeyboardInterrupt), local_pool(2) as pool:
        pool.submit(time.sleep, 0.2).add_done_callback(hold_the_pools_thread)
        holding.wait()
        last = pool.submit(time.sleep, 600)
        raise KeyboardInterrupt
    assert last.done()
    assert failures == []


@pytest.mark.slow
@one_slow("blas_threads", "2", "1")
def test_a_script_with_no_main_guard_gives_the_same_samples_and_a_quiet_log(tmp_path, blas_threads):
    script = tmp_path / "script.py"
    script.write_text(
        "import mpsltpq as lt\n"
        "beta = lt.profiles.sine(10, mean=1.5, amplitude=0.2)\n"
        "run = lt.relax(lt.models.dm_ising(10), beta, [0, 1], samples=4, seed=1, workers=2)\n"
        "print(run['sample_energy'].values[3, 1, 5])\n"
    )
    env = os.environ | {"OPENBLAS_NUM_THREADS": blas_threads}
    done = subprocess.run(
        [sys.executable, script], capture_output=True, text=True, env=env, check=True
    )
    assert float(done.stdout) == pytest.approx(
        samples()["sample_energy"].values[3, 1, 5], abs=1e-13
    )
    assert done.stderr == ""


@pytest.mark.parametrize(
    ("terminal", "jupyter_imported", "progress", "shown"),
    [
        (True, False, None, True),
        (False, True, None, False),
        (False, False, None, False),
        (False, False, True, True),
        (True, False, False, False),
    ],
)
def test_progress_shows_where_someone_watches(
    terminal, jupyter_imported, progress, shown, monkeypatch
):
    stream = io.StringIO()
    stream.isatty = lambda: terminal
    monkeypatch.setattr(sys, "stderr", stream)
    if jupyter_imported:
        importlib.import_module("ipykernel.ipkernel")
    samples(method=lt.Dense(), progress=progress)
    assert ("relax: 100%" in stream.getvalue()) == shown


@pytest.mark.slow
def test_workers_run_after_another_library_has_taken_the_shared_pool():
    assert get_reusable_executor(2).submit(abs, -1).result() == 1
    xr.testing.assert_allclose(samples(workers=2), samples(workers=1))


@pytest.mark.slow
@pytest.mark.skipif(available_cores() < 2, reason="needs two cores")
def test_a_worker_that_dies_gives_a_clear_error_and_the_next_run_works():
    with pytest.raises(lt.NumericalError, match="worker process died during sample"):
        reported(lambda log_z: os._exit(1))
    assert samples(workers=2).sizes["sample"] == 4


@pytest.mark.slow
def test_a_notebook_runs_workers_and_shows_the_bar_and_the_plot():
    cell = nbformat.v4.new_code_cell(
        "import mpsltpq as lt\n"
        "beta = lt.profiles.sine(10, mean=1.5, amplitude=0.2)\n"
        "run = lt.relax(lt.models.dm_ising(10), beta, [0, 1], samples=4, seed=1, workers=2)\n"
        "lt.plot.relaxation(run)\n"
        "float(run['sample_energy'][3, 1, 5])"
    )
    [cell] = nbclient.execute(nbformat.v4.new_notebook(cells=[cell]), timeout=300).cells
    data = [output.get("data", {"text/plain": output.get("text")}) for output in cell.outputs]
    assert any("relax:" in each["text/plain"] for each in data)
    assert any("image/png" in each for each in data)
    assert not any("Warning" in each["text/plain"] for each in data)
    [value] = [output.data["text/plain"] for output in cell.outputs if "execution_count" in output]
    assert float(value) == pytest.approx(samples()["sample_energy"].values[3, 1, 5], abs=1e-13)
